#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <utility>

#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith::span {

class Counter {
 public:
  constexpr Counter() noexcept = default;
  Counter(const Counter& other) noexcept : value_(other.value()) {}
  Counter& operator=(const Counter&) = delete;
  ~Counter() = default;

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
    for (const auto& [name, counter] : counters()) {
      visit(name, (this->*counter).value());
    }
  }

  void add(const GrowthStats& other) noexcept {
    for (const auto& [name, counter] : counters()) {
      (this->*counter).add((other.*counter).value());
    }
  }

 private:
  static constexpr std::array<std::pair<const char*, Counter GrowthStats::*>, 9> counters() noexcept {
    return {{{"mapped", &GrowthStats::mapped},
             {"cache_hits", &GrowthStats::cache_hits},
             {"moves", &GrowthStats::moves},
             {"bytes_copied", &GrowthStats::bytes_copied},
             {"remaps", &GrowthStats::remaps},
             {"in_place", &GrowthStats::in_place},
             {"bytes_not_copied", &GrowthStats::bytes_not_copied},
             {"huge", &GrowthStats::huge},
             {"room_ahead", &GrowthStats::room_ahead}}};
  }
};

}  // namespace heapsmith::span
