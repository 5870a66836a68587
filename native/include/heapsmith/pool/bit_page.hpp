#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <new>

#include "heapsmith/core/bits.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/pool/page_lists.hpp"

namespace heapsmith::pool {

/// A page with a bit for each free slot, after its header. It never touches a slot, so one may be a single
/// byte. A second level marks the words that have a bit set: a search reads 16 words at most in 64 KiB.
template <std::size_t Size>
class BitPage : public PageHeader {
 public:
  static constexpr std::size_t size = Size;
  static constexpr std::size_t smallest_slot = 1;

  static constexpr bool fits(std::size_t slot_size) noexcept {
    return first_slot(slot_size) + slot_size <= Size;
  }

  [[gnu::always_inline]] static BitPage& of(const void* slot) noexcept {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    return *reinterpret_cast<BitPage*>(align_down(address_of(slot), Size));
  }

  static BitPage& create(void* memory, std::size_t slot_size) noexcept {
    auto& page = *new (memory) BitPage;
    page.slot_size = static_cast<std::uint32_t>(slot_size);
    page.first_ = static_cast<std::uint32_t>(first_slot(slot_size));
    page.reciprocal_ = ((std::uint64_t{1} << 32U) / slot_size) + 1;
    const std::size_t slots = (Size - page.first_) / slot_size;
    for (std::size_t word = 0; word * 64 < slots; ++word) {
      page.words()[word] = UINT64_MAX >> (64 - std::min<std::size_t>(slots - (word * 64), 64));
      page.with_free_.add(word);
    }
    return page;
  }

  [[nodiscard]] std::byte* memory() noexcept { return reinterpret_cast<std::byte*>(this); }

  [[nodiscard, gnu::always_inline]] void* take() noexcept {
    const std::uint64_t word = words()[word_];
    if (word == 0) [[unlikely]] {
      return nullptr;
    }
    words()[word_] = word & (word - 1);
    const std::size_t index = (std::size_t{word_} * 64) + static_cast<std::size_t>(std::countr_zero(word));
    return memory() + first_ + (index * slot_size);
  }

  /// After `take` gave null: whether it now has more, in another word.
  [[nodiscard]] bool extend() noexcept {
    with_free_.remove(word_);
    const std::size_t word = with_free_.first_from(0);
    word_ = word < kMostWords ? static_cast<std::uint32_t>(word) : word_;
    return word < kMostWords;
  }

  void prepare() const noexcept {}

  [[gnu::always_inline]] void give(void* slot) noexcept {
    // The multiplication is an exact division, for multiples of the slot size.
    const std::size_t index = ((address_of(slot) % Size) - first_) * reciprocal_ >> 32U;
    const std::uint64_t bit = std::uint64_t{1} << (index % 64);
    const std::uint64_t word = words()[index / 64];
    if ((word & bit) != 0) [[unlikely]] {
      double_free(slot);
    }
    words()[index / 64] = word | bit;
    with_free_.add(index / 64);
  }

 private:
  static constexpr std::size_t kMostWords = Size / 64;

  static constexpr std::size_t first_slot(std::size_t slot_size) noexcept {
    const std::size_t most_slots = 8 * Size / ((8 * slot_size) + 1);
    return align_up(sizeof(BitPage) + (align_up(most_slots, 64) / 8), slot_alignment(slot_size));
  }

  std::uint64_t* words() noexcept { return reinterpret_cast<std::uint64_t*>(this + 1); }

  std::uint32_t first_ = 0;
  std::uint32_t word_ = 0;  ///< the one that `take` reads
  std::uint64_t reciprocal_ = 0;
  Bits<kMostWords> with_free_;
};

}  // namespace heapsmith::pool
