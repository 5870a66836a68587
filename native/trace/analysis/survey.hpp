#pragma once

#include <algorithm>
#include <array>
#include <map>
#include <string>
#include <vector>

#include "../format/source.hpp"
#include "call_tree.hpp"
#include "json.hpp"
#include "mappings.hpp"

namespace heapsmith::trace {

/// What a trace holds, short of following its blocks: the counts, and every note.
class Survey {
 public:
  /// An outline has no stacks.
  explicit Survey(const char* path, std::uint64_t most_events = UINT64_MAX, bool is_outline = false)
      : is_outline_(is_outline) {
    Source reader(path, false);
    header_ = reader.header();
    std::uint32_t thread = 0;
    std::uint64_t switched = 0;
    for (Event event; events_ < most_events &&
                      reader.next(event, [this](const Definition& definition) { define(definition); });) {
      if (event.thread != thread) [[unlikely]] {
        events_of_thread_[std::exchange(thread, event.thread)] += events_ - std::exchange(switched, events_);
      }
      ++events_;
      if (event.kind >= Kind::load) [[unlikely]] {
        accesses_ += accesses(event.kind) ? 1 : 0;
        locks_ += event.kind == Kind::lock ? 1 : 0;
      }
    }
    if (events_ > 0) {
      events_of_thread_[thread] += events_ - switched;
    }
    ending_ = reader.ending();
    end_offset_ = reader.offset();
  }

  [[nodiscard]] const std::vector<Body>& modules() const noexcept { return tree_.modules(); }

  void print(std::ostream& out) const {
    using json::member;
    constexpr std::array<std::string_view, 4> kEndings{"", "complete", "incomplete", "damaged"};
    std::vector<std::array<std::uint64_t, 2>> threads;
    threads.reserve(events_of_thread_.size());
    for (const auto& [thread, events] : events_of_thread_) {
      threads.push_back({thread, events});
    }
    json::object(out, member("process", header_.process), member("fate", static_cast<unsigned>(header_.fate)),
                 member("command", command_), member("events", events_), member("accesses", accesses_),
                 member("locks", locks_), member("threads", threads.empty() ? 0 : threads.back()[0] + 1),
                 member("eventsOfThread", threads),
                 member("ending", kEndings[static_cast<std::size_t>(ending_)]),
                 member("endOffset", end_offset_), member("tree", tree_), member("sites", sites_),
                 member("sampleBytes", sample_bytes_), member("staticBytes", static_bytes_),
                 member("bypass", bypass_.first), member("ahead", bypass_.second),
                 member("snapshot", snapshot_), member("cleanUp", std::min(clean_up_, events_)),
                 member("readings", readings_), member("peakMapped", mappings_.peak()),
                 member("mappings", mappings_), member("mappingChanges", mappings_.changes()),
                 member("start", start_), member("droppedMicroseconds", dropped_us_),
                 member("look", look_.shares), member("lookedAt", look_.reading));
  }

 private:
  /// A reading a second for a month would be too much to pass on, so they are thinned to stay below this.
  static constexpr std::size_t kMostReadings = 8192;

  /// Events so far, microseconds, and the bytes that are resident, resident of files, and mapped.
  using Reading = std::array<std::uint64_t, 5>;

  /// At what is resident. The one at the highest RSS is kept.
  struct Look {
    Reading reading{};
    std::vector<std::uint64_t> shares;
  };

  void take_fact(const Definition& fact) {
    if (fact.is(Fact::start)) {
      start_.assign(fact.numbers.begin() + 1, fact.numbers.end());
    } else if (fact.is(Fact::restart)) {
      dropped_us_ = std::max<std::uint64_t>(fact.number(1), 1);
    } else if (fact.is(Fact::resident) && fact.numbers.size() % 3 == 2 && !readings_.empty()) {
      if (fact.number(1) == 0) {
        is_looking_ = readings_.back()[2] >= look_.reading[2];
        if (is_looking_) {
          look_ = {readings_.back(), {}};
        }
      }
      if (is_looking_) {
        look_.shares.insert(look_.shares.end(), fact.numbers.begin() + 2, fact.numbers.end());
      }
    }
  }

  void define(const Definition& definition) {
    const auto number = [&](std::size_t index) {
      return std::min(definition.number(index), kMaxSize / kKiB);
    };
    switch (definition.kind) {
      case Note::command:
        command_ = definition.texts[0];
        break;
      case Note::define_site:
        sites_.emplace_back(definition);
        break;
      case Note::define_module:
        tree_.define_module(definition);
        break;
      case Note::define_code:
        tree_.define_code(definition);
        break;
      case Note::fact:
        take_fact(definition);
        break;
      case Note::reading:
        add({events_, std::max(number(0), readings_.empty() ? 0 : readings_.back()[1]), number(1) * kKiB,
             number(2) * kKiB, mappings_.bytes()});
        break;
      case Note::mapping:
        mappings_.apply(definition, events_);
        break;
      case Note::setting:
        sample_bytes_ = number(0);
        static_bytes_ = number(1);
        bypass_ = {number(2), std::string(definition.texts[0])};
        snapshot_ = number(3) != 0 ? std::vector{number(4), number(5)} : snapshot_;
        break;
      case Note::clean_up:
        clean_up_ = events_;
        break;
      default:
        if (!is_outline_) {
          tree_.define_stacks(definition);
        }
    }
  }

  /// Of the readings within one gap, the one with the most RSS stays. The first and the newest always do.
  void append(const Reading& reading) {
    if (const std::size_t count = readings_.size();
        count > 2 && readings_[count - 1][1] / gap_ == readings_[count - 2][1] / gap_) {
      readings_[count - 2] = readings_[count - (readings_[count - 1][2] > readings_[count - 2][2] ? 1 : 2)];
      readings_.pop_back();
    }
    readings_.push_back(reading);
  }

  void add(const Reading& reading) {
    append(reading);
    if (readings_.size() > kMostReadings) {
      gap_ = std::max(2 * gap_, 2 * reading[1] / kMostReadings);
      for (const Reading& each : std::exchange(readings_, {})) {
        append(each);
      }
    }
  }

  bool is_outline_;
  Header header_;
  std::string command_;
  std::uint64_t events_ = 0;
  std::uint64_t accesses_ = 0;
  std::uint64_t locks_ = 0;
  std::map<std::uint32_t, std::uint64_t> events_of_thread_;
  Ending ending_ = Ending::unread;
  std::uint64_t end_offset_ = 0;
  CallTree tree_;
  std::vector<Body> sites_;
  std::uint64_t sample_bytes_ = 0;
  std::uint64_t static_bytes_ = 0;
  std::pair<std::uint64_t, std::string> bypass_;
  std::vector<std::uint64_t> snapshot_;
  std::uint64_t clean_up_ = UINT64_MAX;
  std::vector<Reading> readings_;
  std::uint64_t gap_ = 1;
  Mappings mappings_;
  std::vector<std::uint64_t> start_;
  std::uint64_t dropped_us_ = 0;
  Look look_;
  bool is_looking_ = false;
};

}  // namespace heapsmith::trace
