#pragma once

// How much of its memory a program has touched, and how to write to it without touching more.

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <optional>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/residency.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// Requires a `length` from 1 to a page.
inline bool is_zero(const std::byte* start, std::size_t length) noexcept {
  // Never written, so it takes no memory.
  alignas(kCacheLine) static constinit std::array<std::byte, kPageSize> zeroes{};
  return start[0] == std::byte{0} && std::memcmp(start, zeroes.data(), length) == 0;
}

/// The share of some pages that hold anything but zeroes. This is the test for a block that is being resized,
/// where residency says nothing. Requires whole pages.
inline Share written_share(const std::byte* start, std::size_t length) noexcept {
  constexpr std::size_t kSamples = 16;
  // Steps of the golden ratio never fall in with a program's own stride, as even steps would.
  constexpr std::uint16_t kGoldenStep = 40503;
  std::size_t written = 0;
  std::uint16_t position = 0;
  for (std::size_t sample = 0; sample < kSamples; ++sample) {
    position += kGoldenStep;
    written += is_zero(start + (((length / kPageSize * position) >> 16U) * kPageSize), kPageSize) ? 0 : 1;
  }
  return static_cast<Share>(kWhole * written / kSamples);
}

/// Of a range of whole pages, which need not be mapped any more: all of a short one, or windows that are
/// spread over it. Nothing where there is no way to ask.
inline std::optional<Share> resident_share(std::byte* start, std::size_t length) noexcept {
  // Enough to tell a full block from a sparse one, at a microsecond or two each.
  constexpr std::size_t kMostWindows = 8;
  const std::size_t stride = std::max(align_down(length / kMostWindows, kPageSize), pages::kResidencyWindow);
  std::size_t resident = 0;
  std::size_t seen = 0;
  for (std::size_t offset = align_down((stride - pages::kResidencyWindow) / 2, kPageSize); offset < length;
       offset += stride) {
    const std::size_t window = std::min(length - offset, pages::kResidencyWindow);
    const auto count = pages::count_resident(start + offset, window);
    if (!count) {
      return std::nullopt;
    }
    resident += *count * kPageSize;
    seen += window;
  }
  return static_cast<Share>(kWhole * resident / std::max(seen, kPageSize));
}

/// Calls `write(offset, length)` for each run of the range's pages that hold anything but zeroes. Reading a
/// page that is not there does not bring it into memory.
template <class Write>
void for_each_written_run(const std::byte* start, std::size_t length, Write write) noexcept {
  std::size_t from = 0;
  for (std::size_t offset = 0; offset < length;) {
    const std::size_t next = std::min(offset + 1 + padding_to(start + offset + 1, kPageSize), length);
    if (is_zero(start + offset, next - offset)) {
      if (from < offset) {
        write(from, offset - from);
      }
      from = next;
    }
    offset = next;
  }
  if (from < length) {
    write(from, length - from);
  }
}

/// As `memset` with 0, but it makes no page resident.
[[gnu::noinline]] inline void zero_sparingly(std::byte* start, std::size_t length) noexcept {
  for_each_written_run(start, length,
                       [=](std::size_t offset, std::size_t run) { std::memset(start + offset, 0, run); });
}

/// As `memcpy`, to a target that is all zeroes past its first `dirty` bytes. Pages that would get only zeroes
/// stay untouched.
[[gnu::noinline]] inline void copy_sparingly(void* target, const void* source, std::size_t length,
                                             std::size_t dirty) noexcept {
  auto* to = static_cast<std::byte*>(target);
  const auto* from = static_cast<const std::byte*>(source);
  std::size_t done = 0;
  const auto clear_up_to = [&](std::size_t end) {
    if (done < std::min(end, dirty)) {
      zero_sparingly(to + done, std::min(end, dirty) - done);
    }
  };
  for_each_written_run(from, length, [&](std::size_t offset, std::size_t run) {
    clear_up_to(offset);
    std::memcpy(to + offset, from + offset, run);
    done = offset + run;
  });
  clear_up_to(length);
}

}  // namespace heapsmith::span
