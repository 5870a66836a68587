#pragma once

//   slot         the place of one small block
//   page         a span that is cut into slots of one size
//   size class   the number of such a size, from 1; 0 stands for none

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/size_classes.hpp"
#include "heapsmith/platform/align.hpp"

namespace heapsmith::slot {

/// Pages start on this boundary, and their lengths are multiples of it.
inline constexpr std::size_t kUnit = 16 * kKiB;

/// A page's bitmap has at most 32 words.
inline constexpr std::size_t kMostSlots = 2048;

/// Steps of 16 bytes to 256, and then eight steps in each doubling to `Last`: at most an eighth is waste.
template <std::size_t Last>
struct FineClasses {
  using Low = LinearClasses<16, 16, 256>;
  using High = GeometricClasses<256, 3, Last>;
  static constexpr std::size_t count = Low::count + High::count - 1;

  static constexpr std::size_t size_of(std::size_t index) noexcept {
    return index < Low::count ? Low::size_of(index) : High::size_of(index - Low::count + 1);
  }

  static constexpr std::size_t at_least(std::size_t size) noexcept {
    return size <= 256 ? Low::at_least(size) : High::at_least(size) + Low::count - 1;
  }

  static constexpr std::size_t at_most(std::size_t size) noexcept {
    return size <= 256 ? Low::at_most(size) : High::at_most(size) + Low::count - 1;
  }
};

/// The shape of one class's pages.
struct Shape {
  std::uint32_t size;
  std::uint32_t slots;
  std::uint32_t length;
};

/// The shortest page that is worth the trip to the span heap, and leaves at most a 32nd over; or the one that
/// leaves least.
constexpr Shape shape_for(std::size_t size) noexcept {
  const std::size_t least = std::max(size <= 256 ? std::min(2 * kUnit, size * kMostSlots) : kUnit, size);
  std::size_t best = align_up(least, kUnit);
  for (std::size_t length = best; best % size > best / 32 && length <= 16 * kUnit; length += kUnit) {
    best = length % size * best < best % size * length ? length : best;
  }
  return {static_cast<std::uint32_t>(size), static_cast<std::uint32_t>(best / size),
          static_cast<std::uint32_t>(best)};
}

/// The tables for a set of size classes.
template <SizeClasses Classes>
struct Layout {
  static constexpr std::size_t classes = Classes::count + 1;
  static constexpr std::size_t largest = kLargestClass<Classes>;
  /// A longer block that is to be zeroed or copied into is better off as a span, which may need neither.
  static constexpr std::size_t largest_written = std::min<std::size_t>(largest, 128 * kKiB);
  /// Sizes up to this find their class in a table.
  static constexpr std::size_t largest_direct = std::min<std::size_t>(largest, 4 * kKiB);
  static_assert(classes <= 256 && Classes::size_of(0) >= sizeof(void*) && largest <= kMiB,
                "Slots need at most 255 size classes, from 8 bytes to 1 MiB.");

  /// Every size is a multiple of this.
  static constexpr std::size_t step = [] {
    std::size_t sizes = kMallocAlignment;
    for (std::size_t index = 0; index < Classes::count; ++index) {
      sizes |= Classes::size_of(index);
    }
    return sizes & (~sizes + 1);
  }();

  static constexpr std::array<Shape, classes> shapes = [] {
    std::array<Shape, classes> all{};
    for (std::size_t size_class = 1; size_class < classes; ++size_class) {
      all[size_class] = shape_for(Classes::size_of(size_class - 1));
    }
    return all;
  }();

  static_assert(std::ranges::all_of(shapes, [](const Shape& shape) {
    return shape.slots <= 1 || shape.length <= 256 * kKiB;
  }));
  static constexpr std::size_t longest = std::ranges::max(shapes, {}, &Shape::length).length;

  /// An entry for every size spares `malloc` two instructions, and the usual sizes share a few cache lines.
  static constexpr std::array<std::uint8_t, largest_direct + 1> direct_classes = [] {
    std::array<std::uint8_t, largest_direct + 1> all{};
    for (std::size_t size = 0; size < all.size(); ++size) {
      all[size] = static_cast<std::uint8_t>(Classes::at_least(size) + 1);
    }
    return all;
  }();

  /// Requires `size <= largest_direct`.
  [[gnu::always_inline]] static std::size_t direct_class(std::size_t size) noexcept {
    return direct_classes[size];
  }

  /// Requires `size <= largest`.
  [[gnu::always_inline]] static std::size_t class_for(std::size_t size) noexcept {
    return size <= largest_direct ? direct_class(size) : Classes::at_least(size) + 1;
  }

  /// The first class whose slots hold `size` and lie on `boundary`, a power of two; or 0.
  static std::size_t class_for(std::size_t size, std::size_t boundary) noexcept {
    if (size > largest || boundary > kUnit || align_up(std::max<std::size_t>(size, 1), boundary) > largest) {
      return 0;
    }
    std::size_t size_class = class_for(align_up(std::max<std::size_t>(size, 1), boundary));
    while (size_class < classes && (shapes[size_class].size & (boundary - 1)) != 0) {
      ++size_class;
    }
    return size_class < classes ? size_class : 0;
  }
};

}  // namespace heapsmith::slot
