#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "heapsmith/slot/layout.hpp"

namespace heapsmith::slot {

/// A cache in front of the address map, for `free`: one load and one multiplication tell whether a pointer is
/// exactly a slot of a live page, and of which row. It is all zeroes at first, so it costs only the pages
/// that are used.
///
/// A row's multiplier is a little over 2^64 / size. Times an offset, it gives a small product for a whole
/// number of slots and a vast one for anything else (Lemire, Kaser and Kurz, "Faster Remainder by Direct
/// Computation"). An entry is minus the page's start times the multiplier, with the row in its low byte. So a
/// pointer that is inside a slot, past the last one, in another 4 GiB or in no page at all fails one
/// comparison. A page that has yet to hand some slots out adds as many to its entries, so those fail too.
template <class Layout>
class Index {
 public:
  struct Found {
    bool is_slot;
    std::size_t row;
  };

  [[nodiscard, gnu::always_inline]] Found find(const void* pointer) const noexcept {
    bool is_slot = false;
    std::size_t row = 0;
    std::uint64_t scaled = 0;
    std::uint64_t product = 0;
    // In assembly because GCC will not fold an atomic load into the instruction that uses it, and adds five
    // more.
    __asm__ volatile(
        "movl %k[pointer], %k[product]\n\t"
        "shrl %[shift], %k[product]\n\t"
        "movq %c[entries](%[self], %[product], 8), %[product]\n\t"
        "movzbl %b[product], %k[row]\n\t"
        "movq %c[multipliers](%[self], %[row], 8), %[scaled]\n\t"
        "imulq %[pointer], %[scaled]\n\t"
        "addq %[scaled], %[product]\n\t"
        "cmpq %c[bounds](%[self], %[row], 8), %[product]"
        : "=@ccb"(is_slot), [row] "=&r"(row), [scaled] "=&r"(scaled), [product] "=&r"(product)
        : [pointer] "r"(pointer), [self] "r"(this),
          "m"(*this), [shift] "i"(std::countr_zero(kUnit)), [entries] "i"(offsetof(Index, entries_)),
          [multipliers] "i"(offsetof(Index, multipliers_)), [bounds] "i"(offsetof(Index, bounds_)));
    return {is_slot, row};
  }

  [[nodiscard]] std::uint64_t multiplier_of(std::size_t row) const noexcept {
    return multipliers_[row].load(std::memory_order_relaxed);
  }

  /// From now on it finds the first `slots` of a page. Pages that are a multiple of 4 GiB apart share
  /// entries; the one that loses is found in the address map.
  void add(const std::byte* page, std::size_t row, std::size_t slots) noexcept {
    const Shape& shape = Layout::shapes[row];
    if (bounds_[row].load(std::memory_order_acquire) == 0) [[unlikely]] {
      const std::uint64_t multiplier = (UINT64_MAX / shape.size) + kExcess;
      multipliers_[row].store(multiplier, std::memory_order_relaxed);
      bounds_[row].store(multiplier * shape.size * shape.slots, std::memory_order_release);
    }
    const std::uint64_t multiplier = multiplier_of(row);
    const std::uint64_t entry = row + align_up(multiplier * shape.size * (shape.slots - slots), 256) -
                                (address_of(page) * multiplier);
    for (std::size_t offset = 0; offset < shape.length; offset += kUnit) {
      entries_[place_of(page + offset)].store(entry, std::memory_order_release);
    }
  }

  void remove(const std::byte* page, std::size_t row) noexcept {
    for (std::size_t offset = 0; offset < Layout::shapes[row].length; offset += kUnit) {
      entries_[place_of(page + offset)].store(0, std::memory_order_relaxed);
    }
  }

 private:
  /// Makes each slot add more to the product than a row can, and the multiplier of a power of two odd.
  static constexpr std::uint64_t kExcess = 2468;

  static std::size_t place_of(const void* pointer) noexcept {
    return static_cast<std::uint32_t>(address_of(pointer)) / static_cast<std::uint32_t>(kUnit);
  }

  std::array<std::atomic<std::uint64_t>, Layout::rows> multipliers_{};
  std::array<std::atomic<std::uint64_t>, Layout::rows> bounds_{};
  std::array<std::atomic<std::uint64_t>, 4 * kGiB / kUnit> entries_{};
};

}  // namespace heapsmith::slot
