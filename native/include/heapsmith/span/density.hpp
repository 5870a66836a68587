#pragma once

// Evidence that a program fills the memory that it asks for. The first two tests sample the upper half of a
// block: that is its latest growth, and a copy into the block has touched only what lies below.

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <optional>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/residency.hpp"

namespace heapsmith::span {

/// Whether at least half of the sampled page-sized pieces hold anything but zeroes. This is the test
/// for memory whose residency says nothing: huge pages, and blocks of the base allocator.
inline bool mostly_written(const void* block, std::size_t size) noexcept {
  constexpr std::size_t kSamples = 16;
  // Steps of the golden ratio never fall in with a program's own stride, as even steps would.
  constexpr std::uint16_t kGoldenStep = 40503;
  const std::size_t pieces = size / 2 / kPageSize;
  if (pieces == 0) {
    return false;
  }
  const auto* upper_half = static_cast<const unsigned char*>(block) + (size / 2);
  std::size_t written = 0;
  std::uint16_t position = 0;
  for (std::size_t sample = 0; sample < kSamples; ++sample) {
    position += kGoldenStep;
    const unsigned char* piece = upper_half + (((pieces * position) >> 16U) * kPageSize);
    if (piece[0] != 0 || std::memcmp(piece, piece + 1, kPageSize - 1) != 0) {
      ++written;
    }
  }
  return 2 * written >= kSamples;
}

/// Requires a range of whole pages, within `pages::kResidencyWindow`. It need not be mapped any more. Nothing
/// where there is no way to ask.
inline std::optional<std::size_t> resident_bytes(std::byte* start, std::size_t length) noexcept {
  const auto count = pages::count_resident(start, length);
  return count ? std::optional(*count * kPageSize) : std::nullopt;
}

/// Whether at least half of the sampled pages are resident; or where that is slow to tell or cannot be told,
/// written. Requires a page-aligned `start`.
inline bool mostly_resident(std::byte* start, std::size_t size) noexcept {
  // Enough to tell a full block from a sparse one, at a microsecond or two each.
  constexpr std::size_t kMostProbes = 8;
  const std::size_t from = align_down(size / 2, kPageSize);
  const std::size_t span = align_up(size, kPageSize) - from;
  const std::size_t probes = std::clamp<std::size_t>(span / pages::kResidencyWindow, 1, kMostProbes);
  const std::size_t stride = align_down(span / probes, kPageSize);
  const std::size_t window = std::min(stride, pages::kResidencyWindow);
  std::size_t resident = 0;
  for (std::size_t probe = 0; probe < probes; ++probe) {
    const auto count = Filters::has_inherited()
                           ? std::nullopt
                           : pages::count_resident(start + from + (probe * stride), window);
    if (!count) {
      return mostly_written(start, size);
    }
    resident += *count;
  }
  return resident > 0 && 2 * resident * kPageSize >= probes * window;
}

/// Zeroes a range of private memory. Writing zeroes over pages that are not there would fault them all
/// in, so a large range that is mostly absent is discarded instead, in whole huge pages.
inline void zero_sparingly(std::byte* start, std::size_t length) noexcept {
  // Shorter ranges are reused often enough that faulting them in once beats discarding them each time.
  constexpr std::size_t kMostWritten = 16 * kMiB;
  const std::size_t head = std::min(padding_to(start, kHugePageSize), length);
  const std::size_t middle = align_down(length - head, kHugePageSize);
  if (length <= kMostWritten || mostly_resident(start + head, middle) ||
      !pages::discard(start + head, middle)) {
    std::memset(start, 0, length);
    return;
  }
  std::memset(start, 0, head);
  std::memset(start + head + middle, 0, length - head - middle);
}

/// The test for warm memory, which is resident and holds old data whatever its new owner does: a few
/// marks are written where the block has just grown, to see whether the program writes over them.
class Marks {
 public:
  /// Requires that the range, a multiple of pages, holds nothing of the program's yet.
  void plant(std::byte* block, std::size_t from, std::size_t to) noexcept {
    from_ = from;
    stride_ = to > from ? align_down((to - from) / kCount, kPageSize) : 0;
    for (std::size_t mark = 0; mark < kCount && planted(); ++mark) {
      std::memcpy(block + offset_of(mark), &kMark, sizeof kMark);
    }
  }

  [[nodiscard]] bool planted() const noexcept { return stride_ > 0; }

  /// Requires `planted()`.
  [[nodiscard]] bool mostly_overwritten(const std::byte* block) const noexcept {
    std::size_t overwritten = 0;
    for (std::size_t mark = 0; mark < kCount; ++mark) {
      overwritten += std::memcmp(block + offset_of(mark), &kMark, sizeof kMark) != 0 ? 1 : 0;
    }
    return 2 * overwritten >= kCount;
  }

 private:
  static constexpr std::size_t kCount = 4;
  static constexpr std::uint64_t kMark = 0xB7E151628AED2A6BU;

  /// Off the round offsets that a sparse program is likeliest to touch.
  [[nodiscard]] std::size_t offset_of(std::size_t mark) const noexcept {
    return from_ + (mark * stride_) + (stride_ / 3);
  }

  std::size_t from_ = 0;
  std::size_t stride_ = 0;
};

}  // namespace heapsmith::span
