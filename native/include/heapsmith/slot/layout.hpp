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

/// A page of several slots has a bit for each 4 KiB in one word.
inline constexpr std::size_t kLongestShared = 64 * kPageSize;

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
  std::uint32_t offsets = 1;  ///< a page's first slot starts on one of its first so many cache lines

  /// Of every slot.
  [[nodiscard]] constexpr std::size_t alignment() const noexcept {
    const std::size_t all = size | (offsets > 1 ? kCacheLine : kUnit);
    return all & (~all + 1);
  }
};

/// The shortest page that is worth the trip to the span heap, and leaves at most a 32nd over; or the one that
/// leaves least.
constexpr Shape shape_for(std::size_t size) noexcept {
  const std::size_t least = std::max(size <= 256 ? std::min(2 * kUnit, size * kMostSlots) : kUnit, size);
  std::size_t best = align_up(least, kUnit);
  for (std::size_t length = best; best % size > best / 32 && length <= kLongestShared; length += kUnit) {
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
  /// A longer slot may have pages that the program never touches, which zeroing or copying must then spare.
  static constexpr std::size_t largest_cleared = std::min(largest, 4 * kPageSize);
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
      if constexpr (requires { Classes::shape_of(0); }) {
        all[size_class] = Classes::shape_of(size_class - 1);
      } else {
        all[size_class] = shape_for(Classes::size_of(size_class - 1));
      }
    }
    return all;
  }();

  static_assert(std::ranges::all_of(shapes, [](const Shape& shape) {
    return shape.slots <= 1 || shape.length <= kLongestShared;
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

  /// Whether any size finds the class in that table.
  static constexpr bool is_direct(std::size_t size_class) noexcept {
    return size_class <= direct_classes.back();
  }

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
    const std::size_t least = align_up(std::max<std::size_t>(size, 1), boundary);
    std::size_t size_class = class_for(least);
    // `class_for` passes over those that are only for aligned requests.
    while (shapes[size_class].alignment() < boundary && shapes[size_class - 1].size >= least) {
      --size_class;
    }
    while (size_class < classes && shapes[size_class].alignment() < boundary) {
      ++size_class;
    }
    return size_class < classes ? size_class : 0;
  }
};

}  // namespace heapsmith::slot
