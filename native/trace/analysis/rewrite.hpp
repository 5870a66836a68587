#pragma once

// Traces made from traces.

#include <ostream>
#include <random>
#include <unordered_map>

#include "../format/writer.hpp"
#include "../replay/script.hpp"
#include "json.hpp"
#include "locks.hpp"

namespace heapsmith::trace {

inline std::unordered_set<std::uint64_t> long_lived_for(const char* path, std::uint64_t events,
                                                        const LockRule& rule) {
  if (rule.kind != LockRule::coarse || rule.threshold <= 0) {
    return {};
  }
  Source reader(path);
  return find_long_lived(reader, events, rule.threshold);
}

/// Copies a trace of `events` events to a `Writer` or a `TextWriter`, with the locks of a rule.
template <class Sink>
void copy_trace(const char* path, std::uint64_t events, const LockRule& rule, Sink& sink) {
  Source reader(path);
  const auto define = [&](const Definition& definition) { sink.write(definition); };
  if (rule.kind == LockRule::recorded) {
    for (Event event; reader.next(event, define);) {
      sink.write(event);
    }
  } else {
    LockInference locks(rule, long_lived_for(path, events, rule),
                        [&](const Event& event, std::uint32_t) { sink.write(event); });
    LiveBlocks blocks(locks);
    for (Event event; reader.next(event, define);) {
      blocks.take(event);
    }
    locks.end_round([] { return false; });
  }
  sink.finish(reader.ending() == Ending::complete);
}

struct Rounds {
  std::uint64_t count = 1;
  double freed_share = 0;  ///< of the live blocks, between rounds
};

/// Writes the script that replay reads, and prints what replay must know in advance.
inline void write_script(const char* path, std::uint64_t events, const LockRule& rule, Rounds rounds,
                         const char* script_path, std::ostream& out, bool keep_threads = false) {
  Writer script(script_path);
  std::uint64_t calls = 0;
  std::uint64_t locks = 0;
  std::unordered_map<std::uint32_t, std::uint32_t> threads;
  const auto number_of = [&](std::uint32_t thread) {
    return threads.try_emplace(thread, static_cast<std::uint32_t>(threads.size())).first->second;
  };
  LockInference inference(
      rule, long_lived_for(path, events, rule),
      [&](const Event& event, std::uint32_t slot) {
        if (!accesses(event.kind)) {
          const std::uint64_t address = script_address(slot);
          const std::uint32_t thread = keep_threads ? number_of(event.thread) : 0;
          const Kind kind = event.kind == Kind::abandon ? Kind::free : event.kind;
          script.write(Event{kind, event.alignment_bits, thread, 0, 0, address, event.size, address});
          ++(kind < Kind::lock ? calls : locks);
        }
      },
      keep_threads ? kThreadedBatch : 0);
  std::mt19937_64 random(1);  // every allocator gets the same script
  for (std::uint64_t round = 1; round <= rounds.count; ++round) {
    Source reader(path);
    LiveBlocks(inference).follow(reader);
    inference.end_round(
        [&] { return round < rounds.count && std::bernoulli_distribution(rounds.freed_share)(random); });
  }
  script.finish(true);
  json::object(out, json::member("calls", calls), json::member("locks", locks / 2),
               json::member("threads", threads.size()), json::member("peakBlocks", inference.peak_blocks()),
               json::member("peakBytes", inference.peak_bytes()));
}

}  // namespace heapsmith::trace
