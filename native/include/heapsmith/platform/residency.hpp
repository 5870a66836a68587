#pragma once

// How much of a range is in memory. Ranges are in units of `kPageSize`, and need not be mapped any more.

#include <fcntl.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>

#include "heapsmith/platform/errand.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/pages.hpp"

namespace heapsmith::pages {

/// The most that one count may cover.
inline constexpr std::size_t kResidencyWindow = 256 * kPageSize;

namespace detail {

/// In pieces, so that it fits on the caller's stack.
[[gnu::noinline]] inline std::optional<std::size_t> count_by_call(std::byte* start,
                                                                  std::size_t length) noexcept {
  constexpr std::size_t kPagesInPiece = 128;
  std::size_t count = 0;
  for (std::size_t offset = 0; offset < length; offset += kPagesInPiece * kPageSize) {
    std::array<unsigned char, kPagesInPiece> flags{};
    if (extra_call(SYS_mincore, start + offset, std::min(length - offset, kPagesInPiece * kPageSize),
                   flags.data()) != 0) {
      return std::nullopt;
    }
    count += static_cast<std::size_t>(
        std::ranges::count_if(flags, [](unsigned char flag) { return (flag & 1U) != 0; }));
  }
  return count;
}

/// A process can no longer read this file once it has changed its user.
inline std::optional<std::size_t> count_by_file(void* start, std::size_t length) noexcept {
  const long file = host::may_open_files()
                        ? system_call(SYS_openat, AT_FDCWD, "/proc/self/pagemap", O_RDONLY | O_CLOEXEC)
                        : -1;
  if (file < 0) {
    return std::nullopt;
  }
  std::array<std::uint64_t, kResidencyWindow / kPageSize> entries{};
  const std::size_t bytes = length / page_size() * sizeof entries[0];
  const long got = system_call(SYS_pread64, file, entries.data(), bytes,
                               address_of(start) / page_size() * sizeof entries[0]);
  system_call(SYS_close, file);
  if (got != static_cast<long>(bytes)) {
    return std::nullopt;
  }
  return std::ranges::count_if(entries, [](std::uint64_t entry) { return entry >> 63U != 0; });
}

[[gnu::noinline]] inline std::optional<std::size_t> count_on_errand(void* start,
                                                                    std::size_t length) noexcept {
  std::optional<std::size_t> pages;
  Errand::run([&] { pages = count_by_file(start, length); });
  return pages;
}

/// systemd's usual filter for services kills a process that calls `mincore`, so under any filter this reads a
/// file instead, which is slower.
[[gnu::always_inline]] inline std::optional<std::size_t> count(void* start, std::size_t length) noexcept {
  return Filters::has_inherited() ? count_on_errand(start, length)
                                  : count_by_call(static_cast<std::byte*>(start), length);
}

[[gnu::noinline]] inline bool counting_works() noexcept {
  enum class Verdict : std::uint8_t { untried, works, lies };
  static constinit std::atomic<Verdict> verdict{Verdict::untried};
  if (std::byte* page = verdict == Verdict::untried && Filters::allow_extras() ? map_table(page_size())
                                                                               : nullptr) [[unlikely]] {
    if (const auto resident = count(page, page_size())) {
      verdict = *resident == 0 ? Verdict::works : Verdict::lies;
    }
    unmap_table(page, page_size());
  }
  return verdict == Verdict::works;
}

}  // namespace detail

/// In units of `kPageSize`; nothing if the kernel will not say, or says that a page which was never touched
/// is resident, as gVisor does.
inline std::optional<std::size_t> count_resident(void* start, std::size_t length) noexcept {
  if (!detail::counting_works()) {
    return std::nullopt;
  }
  if (page_size() == kPageSize) {
    return detail::count(start, length);
  }
  // By the share of the larger pages that it reaches into.
  const std::size_t before = address_of(start) % page_size();
  const std::size_t whole = align_up(before + length, page_size());
  const auto count = detail::count(static_cast<std::byte*>(start) - before, whole);
  return count ? std::optional(std::min(*count * page_size(), whole) * (length / kPageSize) / whole) : count;
}

/// For a caller with little stack to spare. False too where the kernel may not be asked.
[[gnu::always_inline]] inline bool is_surely_absent(void* page) noexcept {
  unsigned char flags = 0;
  return !Filters::has_inherited() && extra_call(SYS_mincore, page, kPageSize, &flags) == 0 &&
         (flags & 1U) == 0;
}

}  // namespace heapsmith::pages
