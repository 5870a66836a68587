#pragma once

//   slot   the place of one small block
//   page   a span that is cut into slots of one size
//   row    a size class's number, from 1; 0 stands for no class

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
  static constexpr std::size_t rows = Classes::count + 1;
  static constexpr std::size_t largest = kLargestClass<Classes>;
  /// Sizes up to this find their row in a table.
  static constexpr std::size_t largest_listed = std::min<std::size_t>(largest, 4 * kKiB);
  static_assert(rows <= 256 && Classes::size_of(0) >= sizeof(void*) && largest <= 256 * kKiB,
                "Slots need at most 255 size classes, from 8 bytes to 256 KiB.");

  /// Every size is a multiple of this.
  static constexpr std::size_t step = [] {
    std::size_t sizes = kMallocAlignment;
    for (std::size_t index = 0; index < Classes::count; ++index) {
      sizes |= Classes::size_of(index);
    }
    return sizes & (~sizes + 1);
  }();

  static constexpr std::array<Shape, rows> shapes = [] {
    std::array<Shape, rows> all{};
    for (std::size_t row = 1; row < rows; ++row) {
      all[row] = shape_for(Classes::size_of(row - 1));
    }
    return all;
  }();

  /// An entry for every size spares `malloc` two instructions, and the usual sizes share a few cache lines.
  static constexpr std::array<std::uint8_t, largest_listed + 1> listed_rows = [] {
    std::array<std::uint8_t, largest_listed + 1> all{};
    for (std::size_t size = 0; size < all.size(); ++size) {
      all[size] = static_cast<std::uint8_t>(Classes::at_least(size) + 1);
    }
    return all;
  }();

  /// Requires `size <= largest_listed`.
  [[gnu::always_inline]] static std::size_t listed_row(std::size_t size) noexcept {
    return listed_rows[size];
  }

  /// Requires `size <= largest`.
  [[gnu::always_inline]] static std::size_t row_for(std::size_t size) noexcept {
    return size <= largest_listed ? listed_row(size) : Classes::at_least(size) + 1;
  }

  /// The first row whose slots hold `size` and lie on `boundary`, a power of two; or 0.
  static std::size_t row_for(std::size_t size, std::size_t boundary) noexcept {
    if (size > largest || boundary > kUnit || align_up(std::max<std::size_t>(size, 1), boundary) > largest) {
      return 0;
    }
    std::size_t row = row_for(align_up(std::max<std::size_t>(size, 1), boundary));
    while (row < rows && (shapes[row].size & (boundary - 1)) != 0) {
      ++row;
    }
    return row < rows ? row : 0;
  }
};

}  // namespace heapsmith::slot
