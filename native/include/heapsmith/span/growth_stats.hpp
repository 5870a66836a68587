#pragma once

#include <atomic>
#include <cstdint>

#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith::span {

class Counter {
 public:
  void add(std::uint64_t amount = 1) noexcept { value_.fetch_add(amount, std::memory_order_relaxed); }
  [[nodiscard]] std::uint64_t value() const noexcept { return value_.load(std::memory_order_relaxed); }

 private:
  std::atomic<std::uint64_t> value_{0};
};

/// The calling thread's share of two counts, from which the monitor tells what one call did.
struct ThreadStats {
  std::uint64_t remaps;
  std::uint64_t bytes_copied;
};

inline HEAPSMITH_THREAD_LOCAL ThreadStats thread_stats{};

/// What became of the large blocks. Only slow paths count, so counting is always on.
struct GrowthStats {
  Counter mapped;            ///< blocks that were given a place in a mapping
  Counter cache_hits;        ///< places that came wholly from warm memory
  Counter moves;             ///< blocks that were copied to a new place
  Counter bytes_copied;      ///< by those moves
  Counter remaps;            ///< growth by `mremap`
  Counter in_place;          ///< growth into the room ahead, with no `mremap`
  Counter bytes_not_copied;  ///< what a copying `realloc` would have moved at each of those two
  Counter huge;              ///< blocks that proved dense and were given huge pages
  Counter room_ahead;        ///< times that the allocation counter gave a small block room

  void count_move(std::uint64_t bytes) noexcept {
    moves.add();
    bytes_copied.add(bytes);
    thread_stats.bytes_copied += bytes;
  }

  /// Calls `visit(name, value)` for each count.
  template <class Visit>
  void for_each(Visit visit) const {
    visit("mapped", mapped.value());
    visit("cache_hits", cache_hits.value());
    visit("moves", moves.value());
    visit("bytes_copied", bytes_copied.value());
    visit("remaps", remaps.value());
    visit("in_place", in_place.value());
    visit("bytes_not_copied", bytes_not_copied.value());
    visit("huge", huge.value());
    visit("room_ahead", room_ahead.value());
  }
};

}  // namespace heapsmith::span
