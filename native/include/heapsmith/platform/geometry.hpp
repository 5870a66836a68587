#pragma once

// The sizes that the processor and the kernel fix.

#include <cstddef>

#include "heapsmith/platform/align.hpp"

namespace heapsmith {

inline constexpr std::size_t kPageSize = 4 * kKiB;
inline constexpr std::size_t kCacheLine = 64;
inline constexpr std::size_t kHugePageSize = 2 * kMiB;

/// Linux hands out no higher address, unless it is asked for one.
inline constexpr unsigned kAddressBits = 47;

/// Data of different threads is kept this far apart, since processors fetch cache lines in pairs.
inline constexpr std::size_t kThreadSpacing = 128;

}  // namespace heapsmith
