#pragma once

#include <algorithm>
#include <array>
#include <functional>
#include <new>
#include <queue>
#include <span>
#include <unordered_set>
#include <vector>

#include "../format/writer.hpp"
#include "member.hpp"

namespace heapsmith::trace {

/// Writes the traces of several processes as one, in the order of their readings. Each process becomes a
/// thread, with addresses of its own.
///
/// A forked process's trace lacks the blocks that it inherited, so each block counts once, for its maker. It
/// lasts until the maker frees it. If the maker ends first, as a daemon's parent does, it passes to the
/// heirs.
class Weaver {
 public:
  /// Each has that many of the high bits of an address.
  static constexpr unsigned kAddressBits = 48;
  static constexpr std::size_t kMostMembers = std::size_t{1} << (64 - kAddressBits);

  /// Requires that a parent comes before its children.
  Weaver(std::span<Member> members, Writer& writer) : members_(members), writer_(&writer) {
    for (std::size_t number = members.size(); number-- > 0;) {
      Member& member = members[number];
      member.number = number;
      member.last_heir_ends = std::max(member.last_heir_ends, member.end);
      if (member.parent != nullptr) {
        member.parent->last_heir_ends = std::max(member.parent->last_heir_ends, member.last_heir_ends);
      }
      end_ = std::max(end_, member.end);
      turns_.emplace(member.start, false, number);
    }
  }

  void run() {
    while (!turns_.empty()) {
      const auto [time, is_last, number] = turns_.top();
      turns_.pop();
      now_ = std::max(now_, time);
      is_last ? let_go(members_[number]) : advance(members_[number]);
    }
    const std::array<std::uint64_t, 6> settings{members_[0].sample_bytes,
                                                static_bytes_,
                                                0,
                                                is_snapshot_ ? 1U : 0U,
                                                snapshot_[0] - std::min(snapshot_[0], repeated_bytes_),
                                                snapshot_[1]};
    writer_->write(Definition{Note::setting, settings, {}});
    writer_->finish(true);
  }

 private:
  using Turn = std::tuple<std::uint64_t, bool, std::size_t>;

  static std::uint64_t place_of(const Member& member, std::uint64_t address) noexcept {
    return address ^ (member.number << kAddressBits);
  }

  static std::uint64_t first_page_of(const Member& member) noexcept {
    return place_of(member, 0) / kPageSize;
  }

  /// Until its next reading that is still to come, or its end.
  void advance(Member& member) {
    if (!member.running) {
      member.running = std::make_unique<Member::Running>();
      member.running->source.emplace(member.path.c_str());
    }
    Member::Running& running = *member.running;
    for (;;) {
      for (; !running.notes.empty(); running.notes.pop_front()) {
        const Definition note{running.notes.front().kind, running.notes.front().numbers, {}};
        if (note.kind == Note::reading && member.start + note.number(0) > now_) {
          turns_.emplace(member.start + note.number(0), false, member.number);
          return;
        }
        play(member, note);
      }
      if (running.event) {
        play(member, *running.event);
        running.event.reset();
      }
      if (!running.source) {
        end(member);
        return;
      }
      if (!running.source->next(running.event.emplace(),
                                [&](const Definition& note) { take(member, note); })) {
        running.event.reset();
        running.source.reset();
      }
    }
  }

  void take(Member& member, const Definition& note) {
    Member::Running& running = *member.running;
    if (!running.book.note(note)) {
      throw std::bad_alloc();
    }
    if (note.kind == Note::define_site) {
      writer_->write(note);
      running.sites.push_back(++sites_);
    } else if (note.kind >= Note::reading && note.kind != Note::define_code) {
      running.notes.push_back({note.kind, {note.numbers.begin(), note.numbers.end()}});
    }
  }

  std::uint32_t stack_of(const Member& member, std::uint64_t stack) {
    const std::optional<std::uint32_t> copy = member.running->book.copy(stack, book_, *writer_);
    return copy ? *copy : throw std::bad_alloc();
  }

  void play(Member& member, const Definition& note) {
    if (note.kind == Note::reading) {
      // What a fork has inherited is its parent's.
      const std::uint64_t own = note.number(1) - std::min(note.number(1), note.number(2));
      member.inherited_kib = member.inherited_kib.value_or(member.parent != nullptr ? own : 0);
      files_kib_ = std::max(files_kib_, note.number(2));
      write_reading(member, own - std::min(own, member.inherited_kib.value_or(0)));
    } else if (note.kind == Note::mapping) {
      const std::array<std::uint64_t, 4> numbers{note.number(0), note.number(1) + first_page_of(member),
                                                 note.number(2), stack_of(member, note.number(3))};
      writer_->write(Definition{Note::mapping, numbers, {}});
    } else if (note.kind == Note::setting) {
      member.sample_bytes = note.number(0);
      static_bytes_ += member.parent == nullptr ? note.number(1) : 0;
      is_snapshot_ = is_snapshot_ || note.number(3) != 0;
      snapshot_ = {snapshot_[0] + note.number(4), snapshot_[1] + note.number(5)};
    } else if (note.is(Fact::resident)) {
      take_look(member, note);
    }
    member.is_cleaning_up = member.is_cleaning_up || note.kind == Note::clean_up;
    member.maker = note.is(Fact::maker) ? note.number(1) : member.maker;
  }

  /// Files are mostly the same in every process, so they count once.
  void write_reading(Member& member, std::uint64_t own_kib) {
    own_kib_ += own_kib - std::exchange(member.own_kib, own_kib);
    writer_->write(Definition{Note::reading, std::array{now_, own_kib_ + files_kib_, files_kib_}, {}});
  }

  /// A look of the service has the last one of each process.
  void take_look(Member& member, const Definition& note) {
    member.resident.resize(note.number(1) == 0 ? 0 : member.resident.size());
    for (std::size_t index = 2; index + 3 <= note.numbers.size(); index += 3) {
      const std::uint64_t key = note.numbers[index];
      member.resident.insert(member.resident.end(),
                             {(2 * std::uint64_t{stack_of(member, key / 2)}) + (key % 2),
                              note.numbers[index + 1], note.numbers[index + 2]});
    }
    if (own_kib_ < kib_at_look_) {
      return;
    }
    kib_at_look_ = own_kib_;
    std::uint64_t part = 0;
    for (const Member& each : members_) {
      for (std::size_t index = 0; index < each.resident.size(); index += 3) {
        const std::array numbers{number_of(Fact::resident), part++, each.resident[index],
                                 each.resident[index + 1], each.resident[index + 2]};
        writer_->write(Definition{Note::fact, numbers, {}});
      }
    }
  }

  void play(Member& member, Event event) {
    if (allocates(event.kind) && is_repeated(member, event)) {
      return;
    }
    if (!allocates(event.kind) && !take_out(member, event)) {
      event.kind = event.kind == Kind::realloc ? Kind::malloc : Kind::note;
      event.address = event.other;
    }
    if (event.kind <= Kind::realloc) {
      member.add(event.kind == Kind::realloc ? event.other : event.address, event.size);
      event.stack = stack_of(member, event.stack);
    }
    ++member.events;
    if (frees(event.kind) && member.is_cleaning_up) {
      event = {.kind = Kind::abandon, .address = event.address, .size = 1};
    }
    if (event.kind != Kind::note) {
      event.site = member.running->sites[event.site];
      write(member, event);
    }
  }

  /// In snapshots, each process has the samples that it has inherited.
  bool is_repeated(const Member& member, const Event& event) {
    if (member.maker == 0 ||
        samples_.insert(Stack::hash_within(Stack::hash_within(member.maker, event.address), event.size))
            .second) {
      return false;
    }
    repeated_bytes_ += member.bytes_of(event.size);
    return true;
  }

  /// False if the event is on no block of that process's own.
  bool take_out(Member& member, const Event& event) {
    std::uint32_t& entry = member.running->blocks.at(event.address);
    const bool is_own = entry != 0;
    if (frees(event.kind) || event.kind == Kind::realloc) {
      is_own ? member.remove(entry) : free_inherited(member, event.address);
    }
    return is_own;
  }

  void free_inherited(const Member& heir, std::uint64_t address) {
    address -= address >= kFirstCarried + kInherited ? kInherited : 0;
    for (const Member* child = &heir; child->parent != nullptr && child->parent->running;
         child = child->parent) {
      Member& maker = *child->parent;
      std::uint32_t& entry = maker.running->blocks.at(address);
      if (entry == 0 || maker.running->blocks.value_of(entry).birth >= child->parent_events) {
        continue;
      }
      if (maker.exit == Member::Exit::they_stay || heir.end <= maker.end) {
        return;
      }
      maker.running->blocks.value_of(entry).freed_by_heir = 1;
      if (maker.has_ended) {
        maker.remove(entry);
        write(maker, {.kind = Kind::free, .address = address});
      }
      return;
    }
  }

  void write(const Member& member, Event event) {
    event.thread = static_cast<std::uint32_t>(member.number);
    event.address = place_of(member, event.address);
    event.other = event.kind == Kind::realloc ? place_of(member, event.other) : event.other;
    writer_->write(event);
  }

  template <class Chosen>
  void free_each(Member& member, Chosen chosen) {
    std::vector<std::uint64_t> addresses;
    member.running->blocks.for_each([&](std::uint64_t address, const Member::Block& block) {
      if (chosen(block)) {
        addresses.push_back(address);
      }
    });
    for (const std::uint64_t address : addresses) {
      member.remove(member.running->blocks.at(address));
      write(member, {.kind = Kind::free, .address = address});
    }
  }

  void end(Member& member) {
    member.has_ended = true;
    free_each(member, [](const Member::Block& block) { return block.freed_by_heir != 0; });
    turns_.emplace(member.last_heir_ends, true, member.number);
  }

  /// What is there at the very end stays, as it does in the trace of one process.
  void let_go(Member& member) {
    if (member.exit == Member::Exit::they_go) {
      free_each(member, [](const Member::Block&) { return true; });
    }
    if (member.exit != Member::Exit::they_stay && member.last_heir_ends < end_) {
      member.running->blocks.for_each([&](std::uint64_t address, const Member::Block&) {
        write(member, {.kind = Kind::abandon, .address = address});
      });
      const std::array<std::uint64_t, 4> everything{static_cast<std::uint64_t>(Change::unmap),
                                                    first_page_of(member),
                                                    (std::uint64_t{1} << kAddressBits) / kPageSize, 0};
      writer_->write(Definition{Note::mapping, everything, {}});
      member.resident.clear();
      write_reading(member, 0);
    }
    member.running.reset();
  }

  std::span<Member> members_;
  Writer* writer_;
  std::priority_queue<Turn, std::vector<Turn>, std::greater<>> turns_;
  StackBook book_;
  std::unordered_set<std::uint64_t> samples_;
  std::uint32_t sites_ = 0;
  std::uint64_t now_ = 0;
  std::uint64_t end_ = 0;
  std::uint64_t own_kib_ = 0;
  std::uint64_t files_kib_ = 0;
  std::uint64_t kib_at_look_ = 0;
  std::uint64_t static_bytes_ = 0;
  bool is_snapshot_ = false;
  std::array<std::uint64_t, 2> snapshot_{};
  std::uint64_t repeated_bytes_ = 0;
};

}  // namespace heapsmith::trace
