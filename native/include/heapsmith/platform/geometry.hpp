#pragma once

// The sizes that the processor and the kernel fix.

#include <sys/auxv.h>

#include <atomic>
#include <cstddef>

#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// The smallest page of any kernel. Tables and policies count in these, while all that is asked of the kernel
/// is in units of `page_size()`.
inline constexpr std::size_t kPageSize = 4 * kKiB;
inline constexpr std::size_t kLargestPageSize = processor::kIsArm ? 64 * kKiB : kPageSize;
inline constexpr std::size_t kCacheLine = 64;

/// Above larger pages, a huge one has 32 or 512 MiB, and is never asked for.
inline constexpr std::size_t kHugePageSize = 2 * kMiB;

/// Linux hands out no higher address, unless it is asked for one.
inline constexpr unsigned kAddressBits = processor::kIsArm ? 48 : 47;

/// Data of different threads is kept this far apart, since processors fetch cache lines in pairs.
inline constexpr std::size_t kThreadSpacing = 128;

#ifdef __x86_64__
constexpr std::size_t page_size() noexcept { return kPageSize; }
#else
/// Each kernel is built for pages of 4, 16 or 64 KiB.
[[gnu::visibility("hidden")]] inline std::size_t page_size() noexcept {
  static constinit std::atomic<std::size_t> known{0};
  const std::size_t size = known.load(std::memory_order_relaxed);
  return size != 0 ? size : known = getauxval(AT_PAGESZ);
}
#endif

}  // namespace heapsmith
