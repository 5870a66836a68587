#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/pages.hpp"

namespace heapsmith::span {

/// The system, as `SpanHeap` sees it. Tests put one here that keeps count and fails on demand.
struct SystemPages {
  /// Zeroed pages on `boundary`, a power of two: at `wanted` if that is free, and otherwise anywhere. Or
  /// null.
  static std::byte* map(std::byte* wanted, std::size_t length, std::size_t boundary) noexcept {
    return pages::map_near(wanted, length, boundary);
  }

  /// Addresses far from where the kernel puts other mappings, so that a heap there can go on upwards. They
  /// are as random as the libraries' own.
  static std::byte* open_ground() noexcept {
    constexpr unsigned kGrounds = 16;
    // Not a round distance, or the grounds would share their entries in a slot index.
    constexpr std::uintptr_t kSpacing = (32 * kGiB) + (kGiB / kGrounds);
    static constinit std::atomic<unsigned> heaps{0};
    // A static program has no loader, but has the kernel's own code.
    const std::uintptr_t loader = getauxval(AT_BASE);
    const std::uintptr_t libraries =
        align_down(loader != 0 ? loader : getauxval(AT_SYSINFO_EHDR), kHugePageSize);
    const std::uintptr_t distance = kSpacing * (kGrounds - (heaps++ % kGrounds));
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    return libraries > 2 * distance ? reinterpret_cast<std::byte*>(libraries - distance) : nullptr;
  }

  /// Grows a range, and if `keeping` is above a page, keeps its offset from that boundary. On null it is as
  /// it was.
  static std::byte* remap(std::byte* start, std::size_t length, std::size_t new_length,
                          std::size_t keeping) noexcept {
    return keeping > page_size() ? pages::remap_keeping_huge_pages(start, length, new_length, keeping)
                                 : pages::remap(start, length, new_length);
  }

  static void unmap(std::byte* start, std::size_t length) noexcept { pages::unmap(start, length); }

  static bool advise(std::byte* start, std::size_t length, pages::Advice advice) noexcept {
    return advice == pages::Advice::discard ? pages::discard(start, length)
                                            : pages::advise(start, length, advice);
  }

  static std::size_t most_spare() noexcept { return host::spare_addresses(); }

  /// Each may be two of the kernel's mappings: with huge pages and without.
  static std::size_t most_tracts() noexcept { return host::mapping_allowance() / 2; }
};

}  // namespace heapsmith::span
