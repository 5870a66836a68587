#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "heapsmith/core/size_classes.hpp"
#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/slot/layout.hpp"

namespace heapsmith::slot {

/// A page for slots of `size` or a little more, which start on many different cache lines of a 4 KiB: by their
/// stride, and since each page starts its first slot at one of several offsets.
constexpr Shape staggered_shape_for(std::size_t size) noexcept {
  // Half of a first-level cache's sets.
  constexpr std::size_t kOffsets = 32;
  // What a slot may take beyond `size`, before a longer page is tried.
  constexpr std::size_t kWasteShare = 12;
  Shape best{};
  for (std::size_t length = kUnit; best.slots == 0 || length <= kLongestShared; length += kUnit) {
    for (std::size_t slots = length / size; slots > 0 && slots + 2 > length / size; --slots) {
      const std::size_t offsets = (kOffsets + slots - 1) / slots;
      const std::size_t lines = (length - ((offsets - 1) * kCacheLine)) / slots / kCacheLine;
      // A stride of `offsets` lines past a multiple of twice that puts each slot's offsets beside the last's.
      const std::size_t stride = slots > 1 ? lines - ((lines + offsets) % (2 * offsets)) : lines;
      if (stride * kCacheLine >= size && stride <= lines && (best.slots == 0 || length * best.slots < best.length * slots)) {
        best = {static_cast<std::uint32_t>(stride * kCacheLine), static_cast<std::uint32_t>(slots),
                static_cast<std::uint32_t>(length), static_cast<std::uint32_t>(offsets)};
      }
    }
    if (best.slots > 0 && best.length <= best.slots * (size + (size / kWasteShare))) {
      break;
    }
  }
  return best;
}

/// As `FineClasses`; but from 4 KiB on, equal arrays that are read side by side do not fight for the same
/// sets of the cache. A few round sizes stand among those, which only aligned requests get.
template <std::size_t Last>
class StaggeredClasses {
  using Fine = FineClasses<Last>;
  /// Longer aligned blocks lose no more than these by being spans.
  using Round = GeometricClasses<kPageSize, 2, 4 * kUnit>;
  static constexpr std::size_t kFirst = Fine::at_least(kPageSize);

  static constexpr auto kAll = [] {
    std::array<Shape, Fine::count + Round::count> all{};
    for (std::size_t index = 0; index < all.size(); ++index) {
      const std::size_t size = index < Fine::count ? Fine::size_of(index) : Round::size_of(index - Fine::count);
      all[index] = index >= kFirst && index < Fine::count ? staggered_shape_for(size) : shape_for(size);
    }
    std::ranges::sort(all, {}, &Shape::size);
    const auto* const end = std::ranges::unique(all, {}, &Shape::size).begin();
    return std::pair{all, static_cast<std::size_t>(end - all.begin())};
  }();

  /// For each fine class: the first that is not round and holds all its sizes, and the one before that.
  static constexpr auto kChoices = [] {
    std::array<std::array<std::uint8_t, 2>, Fine::count + 1> all{};
    std::size_t before = 0;
    std::size_t index = 0;
    for (std::size_t fine = 0; fine < all.size(); ++fine) {
      while (index + 1 < kAll.second && (kAll.first[index].size < Fine::size_of(fine) || (fine >= kFirst && kAll.first[index].offsets == 1))) {
        before = index < kFirst || kAll.first[index].offsets > 1 ? index : before;
        ++index;
      }
      all[fine] = {static_cast<std::uint8_t>(before), static_cast<std::uint8_t>(index)};
    }
    return all;
  }();

 public:
  static constexpr std::size_t count = kAll.second;

  static constexpr Shape shape_of(std::size_t index) noexcept { return kAll.first[index]; }
  static constexpr std::size_t size_of(std::size_t index) noexcept { return shape_of(index).size; }

  static constexpr std::size_t at_least(std::size_t size) noexcept {
    const auto [before, first] = kChoices[Fine::at_least(size)];
    return size <= size_of(before) ? before : first;
  }

  static constexpr std::size_t at_most(std::size_t size) noexcept {
    std::size_t index = at_least(std::min(size, size_of(count - 1)));
    while (size_of(index) > size) {
      --index;
    }
    return index;
  }
};

}  // namespace heapsmith::slot
