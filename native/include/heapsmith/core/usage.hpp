#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

namespace heapsmith {

/// What a heap has, in bytes.
struct Usage {
  std::size_t live = 0;      ///< in blocks
  std::size_t kept = 0;      ///< free, and held for later blocks
  std::size_t returned = 0;  ///< given back to the system since the start
};

/// What a heap's `tidy` gives back: the free memory that has gone unneeded for its period; all of it; or, and
/// quickly, the surplus that it keeps only while a helper thread will come for it.
enum class Tidying : std::uint8_t { aged, all, surplus };

/// What `tidy` has left for later.
struct Waiting {
  std::size_t bytes = 0;
  std::size_t within_ms = SIZE_MAX;  ///< near a limit: how soon to look again
  std::size_t patience_ms = 0;       ///< above 0 if the program is likely to want its memory within that time
  std::size_t wanted = 0;            ///< how much of it

  /// That of two heaps.
  [[nodiscard]] constexpr Waiting with(const Waiting& other) const noexcept {
    return {bytes + other.bytes, std::min(within_ms, other.within_ms),
            std::max(patience_ms, other.patience_ms), wanted + other.wanted};
  }
};

}  // namespace heapsmith
