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

/// A page for slots of about `size`, which start on many different cache lines of a 4 KiB: by their stride,
/// and since each page starts its first slot at one of several offsets. It is the shortest that will do,
/// since one live slot keeps all of it from other classes.
constexpr Shape staggered_shape_for(std::size_t size) noexcept {
  // Half of a first-level cache's sets.
  constexpr std::size_t kOffsets = 32;
  // Programs ask for powers of two so often that those must fit.
  const std::size_t least = is_power_of_two(size) ? size : size - (size / 20);
  const std::size_t most = size + (size / (is_power_of_two(size) ? 12 : 16));
  Shape best{};
  for (std::size_t length = kUnit;
       best.slots == 0 || (length <= kLongestShared && best.length > best.slots * most); length += kUnit) {
    for (std::size_t slots = length / least; slots > 0 && slots + 2 > length / least; --slots) {
      const std::size_t offsets = (kOffsets + slots - 1) / slots;
      const std::size_t lines = (length - ((offsets - 1) * kCacheLine)) / slots / kCacheLine;
      // An odd number of lines comes to every set in turn.
      const std::size_t stride = (lines - (slots > 1 && lines % 2 == 0 ? 1 : 0)) * kCacheLine;
      if (stride >= least && (best.slots == 0 || length * best.slots < best.length * slots)) {
        best = {static_cast<std::uint32_t>(stride), static_cast<std::uint32_t>(slots),
                static_cast<std::uint32_t>(length), static_cast<std::uint32_t>(offsets)};
      }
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
      const std::size_t size =
          index < Fine::count ? Fine::size_of(index) : Round::size_of(index - Fine::count);
      all[index] = index >= kFirst && index < Fine::count ? staggered_shape_for(size) : shape_for(size);
    }
    std::ranges::sort(all, {}, &Shape::size);
    const auto* const end = std::ranges::unique(all, {}, &Shape::size).begin();
    return std::pair{all, static_cast<std::size_t>(end - all.begin())};
  }();

  /// Sizes from 4 KiB on fall into steps, none of which has more than two classes.
  using Steps = GeometricClasses<kPageSize, 5, 2 * Last>;

  /// The first that is not round and holds `size`; or the last.
  static constexpr std::size_t first_for(std::size_t size) noexcept {
    std::size_t index = kFirst;
    while (index + 1 < kAll.second && (kAll.first[index].size < size || kAll.first[index].offsets == 1)) {
      ++index;
    }
    return index;
  }

  /// The classes of each step's least and greatest size.
  static constexpr auto kChoices = [] {
    std::array<std::array<std::uint8_t, 2>, Steps::count> all{};
    for (std::size_t step = 0; step < all.size(); ++step) {
      all[step] = {static_cast<std::uint8_t>(first_for(step > 0 ? Steps::size_of(step - 1) + 1 : 0)),
                   static_cast<std::uint8_t>(first_for(Steps::size_of(step)))};
    }
    return all;
  }();

 public:
  static constexpr std::size_t count = kAll.second;

  static constexpr Shape shape_of(std::size_t index) noexcept { return kAll.first[index]; }
  static constexpr std::size_t size_of(std::size_t index) noexcept { return shape_of(index).size; }

  static constexpr std::size_t at_least(std::size_t size) noexcept {
    if (size <= Fine::size_of(kFirst - 1)) {
      return Fine::at_least(size);
    }
    const auto [lower, upper] = kChoices[Steps::at_least(size)];
    return size <= size_of(lower) ? lower : upper;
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
