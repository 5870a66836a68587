#pragma once

#include "block_table.hpp"
#include "read_ahead.hpp"

namespace heapsmith::trace {

/// Follows each block of a trace, with the `Follower::Block` that `born(event)` gives for it. It then calls
/// `resized(event, block)`, `touched(event, block)` for an access or a lock, and `died(event, block)`; and
/// `passed(event)` after every event. A forked child's trace frees blocks that it never saw: those are
/// counted, and a realloc of one is a birth.
template <class Follower>
class LiveBlocks {
 public:
  using Block = typename Follower::Block;

  explicit LiveBlocks(Follower& follower) : follower_(follower) {}

  /// A trace that is still being written may have more than the `events` that were surveyed.
  [[gnu::noinline, gnu::flatten]] void follow(Source& source, std::uint64_t events = UINT64_MAX) {
    ReadAhead ahead(source, events);
    for (std::span<const Event> batch; !(batch = ahead.next()).empty();) {
      for (const Event& event : batch) {
        take(event);
      }
    }
  }

  [[gnu::always_inline]] void take(const Event& event) {
    apply(event);
    follower_.passed(event);
  }

  [[nodiscard]] BlockTable<Block>& blocks() noexcept { return blocks_; }
  [[nodiscard]] std::uint64_t unknown_frees() const noexcept { return unknown_frees_; }

 private:
  /// A block is still there if its free was missed, as when a plugin has its own `free`.
  [[gnu::always_inline]] std::uint32_t& cleared(const Event& cause, std::uint64_t address) {
    std::uint32_t& entry = blocks_.at(address);
    if (entry != 0) [[unlikely]] {
      end_unseen(cause, address, entry);
    }
    return entry;
  }

  [[gnu::noinline]] void end_unseen(const Event& cause, std::uint64_t address, std::uint32_t& entry) {
    follower_.died(Event{.kind = Kind::free, .thread = cause.thread, .address = address},
                   blocks_.value_of(entry));
    blocks_.erase(entry);
  }

  [[gnu::always_inline]] void add(const Event& event) {
    std::uint32_t& entry = cleared(event, event.address);
    blocks_.add(entry, follower_.born(event));
  }

  [[gnu::noinline]] void resize(const Event& event, std::uint32_t number) {
    if (number == 0) {
      add({Kind::malloc, 0, event.thread, event.stack, event.site, event.other, event.size, 0});
    } else {
      cleared(event, event.other) = number;
      follower_.resized(event, blocks_.value_of(number));
    }
  }

  [[gnu::always_inline]] void apply(const Event& event) {
    if (allocates(event.kind)) {
      add(event);
    } else if (std::uint32_t& entry = blocks_.at(event.address); event.kind == Kind::realloc) {
      resize(event, std::exchange(entry, 0));
    } else if (entry == 0) [[unlikely]] {
      unknown_frees_ += frees(event.kind) ? 1 : 0;
    } else if (frees(event.kind)) {
      follower_.died(event, blocks_.value_of(entry));
      blocks_.erase(entry);
    } else {
      follower_.touched(event, blocks_.value_of(entry));
    }
  }

  Follower& follower_;
  BlockTable<Block> blocks_;
  std::uint64_t unknown_frees_ = 0;
};

}  // namespace heapsmith::trace
