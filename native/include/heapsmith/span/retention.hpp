#pragma once

#include <cstddef>
#include <cstdint>

#include "heapsmith/platform/geometry.hpp"

namespace heapsmith {

/// The settings of a `RetainingHeap`.
struct Retention {
  /// Memory that is needed less often than this costs little to fault in again.
  std::size_t warm_ms = 1000;
  /// Kept once nothing is live. The gaps between live blocks may add half of those, up to three times as
  /// much.
  std::size_t most_kept = 256 * kMiB;
  /// A program that comes back for its memory within this time is waited for, even past `warm_ms`.
  std::size_t longest_warm_ms = 0;
  /// Never aged: the rest of one huge page, which a program that grows slowly is still filling.
  std::size_t least_kept = kHugePageSize;
  /// When too much is kept, at least this much goes, so that a run of small frees makes few system calls.
  std::size_t least_released = 0;
  /// Free memory goes at once where it would take the heap past this size.
  std::size_t soft_limit = SIZE_MAX;
};

/// Reads one of the three that `RetainingHeap::adjust` may be changing.
[[gnu::always_inline]] inline std::size_t latest(const std::size_t& setting) noexcept {
  return __atomic_load_n(&setting, __ATOMIC_RELAXED);
}

}  // namespace heapsmith
