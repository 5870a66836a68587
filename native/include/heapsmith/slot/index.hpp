#pragma once

#include <array>
#include <atomic>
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
/// comparison.
template <class Layout>
class Index {
 public:
  struct Found {
    bool is_slot;
    std::size_t row;
    std::uint64_t mark;  ///< for a free slot to hold; no pointer or small number looks like it
  };

  [[nodiscard, gnu::always_inline]] Found find(const void* pointer) const noexcept {
    const std::uint64_t entry = entries_[place_of(pointer)].load(std::memory_order_relaxed);
    const std::size_t row = entry & 0xFFU;
    // Relaxed loads, in assembly because GCC will not fold an atomic load into the instruction that uses it.
    std::uint64_t mark = address_of(pointer);
    bool is_slot = false;
    __asm__("imulq %1, %0" : "+r"(mark) : "m"(multipliers_[row]) : "cc");
    __asm__("cmpq %2, %1" : "=@ccb"(is_slot) : "r"(mark + entry), "m"(bounds_[row]));
    return {is_slot, row, mark};
  }

  /// The same for a slot that is known to be of `row`.
  [[nodiscard]] std::uint64_t mark_for(const void* slot, std::size_t row) const noexcept {
    return address_of(slot) * multipliers_[row].load(std::memory_order_relaxed);
  }

  /// Pages that are a multiple of 4 GiB apart share entries; the one that loses is found in the address map.
  void add(const std::byte* page, std::size_t row) noexcept {
    const Shape& shape = Layout::shapes[row];
    if (bounds_[row].load(std::memory_order_acquire) == 0) [[unlikely]] {
      const std::uint64_t multiplier = (UINT64_MAX / shape.size) + kExcess;
      multipliers_[row].store(multiplier, std::memory_order_relaxed);
      bounds_[row].store(multiplier * shape.size * shape.slots, std::memory_order_release);
    }
    for (std::size_t offset = 0; offset < shape.length; offset += kUnit) {
      entries_[place_of(page + offset)].store(row - mark_for(page, row), std::memory_order_release);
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
