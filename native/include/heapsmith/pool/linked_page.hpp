#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/pool/page_lists.hpp"

namespace heapsmith::pool {

/// A page whose free slots hold a list of themselves. Slots that were never used are not touched.
///
/// Headers at the start of aligned pages would all compete for one set of the processor's cache. With
/// `Staggered`, the low bits of a page's number say which line holds its header, and slots lie on both sides.
template <std::size_t Size, bool Staggered>
class LinkedPage : public PageHeader {
 public:
  static constexpr std::size_t size = Size;
  static constexpr std::size_t smallest_slot = sizeof(void*);

  static constexpr bool fits(std::size_t slot_size) noexcept {
    return Staggered ? slot_size <= Size / kLine
                     : align_up(kLine, slot_alignment(slot_size)) + slot_size <= Size;
  }

  [[gnu::always_inline]] static LinkedPage& of(const void* slot) noexcept {
    const std::size_t stagger = Staggered ? address_of(slot) / Size * kLine % Size : 0;
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    return *reinterpret_cast<LinkedPage*>(align_down(address_of(slot), Size) | stagger);
  }

  static LinkedPage& create(void* memory, std::size_t slot_size) noexcept {
    static_assert(sizeof(LinkedPage) <= kLine);
    auto& page = *new (&of(memory)) LinkedPage;
    page.slot_size = static_cast<std::uint32_t>(slot_size);
    page.open_run(align_up(page.offset() + kLine, slot_alignment(slot_size)), Size);
    return page;
  }

  [[nodiscard]] std::byte* memory() noexcept { return reinterpret_cast<std::byte*>(this) - offset(); }

  [[nodiscard, gnu::always_inline]] void* take() noexcept {
    if (void* slot = free_) {
      std::memcpy(static_cast<void*>(&free_), slot, sizeof(void*));
      return slot;
    }
    if (unused_slots_ == 0) [[unlikely]] {
      return nullptr;
    }
    --unused_slots_;
    return std::exchange(unused_, unused_ + slot_size);
  }

  /// After `take` gave null: whether it now has more, namely the slots before the header.
  [[nodiscard]] bool extend() noexcept {
    if (Staggered && !std::exchange(wrapped_, true)) {
      open_run(0, offset());
    }
    return unused_slots_ > 0;
  }

  /// For when it becomes current. A long list in a cold page would miss the cache at every link in turn, and
  /// fetching the whole page in order costs as much as about a hundred of those.
  void prepare() const noexcept {
    constexpr std::size_t kLinesForEachMiss = 8;
    const std::size_t listed = (Size / slot_size) - unused_slots_ - countdown;
    if (Size <= kMiB && free_ != nullptr && listed * kLinesForEachMiss >= Size / kLine) {
      for (std::size_t line = 0; line < Size; line += kLine) {
        processor::prefetch(reinterpret_cast<const std::byte*>(this) - offset() + line);
      }
    }
  }

  [[gnu::always_inline]] void give(void* slot) noexcept {
    if (slot == free_) [[unlikely]] {
      double_free(slot);
    }
    std::memcpy(slot, static_cast<const void*>(&free_), sizeof(void*));
    free_ = slot;
  }

 private:
  static constexpr std::size_t kLine = 64;

  [[nodiscard]] std::size_t offset() const noexcept { return address_of(this) % Size; }

  void open_run(std::size_t from, std::size_t to) noexcept {
    unused_ = memory() + from;
    unused_slots_ = static_cast<std::uint32_t>((to - from) / slot_size);
  }

  void* free_ = nullptr;
  std::byte* unused_ = nullptr;
  std::uint32_t unused_slots_ = 0;
  bool wrapped_ = false;
};

/// Large objects would lose too much room to a header in their midst.
template <std::size_t PageSize, std::size_t LargestSlot>
using LinkedPageFor = LinkedPage<PageSize, LinkedPage<PageSize, true>::fits(LargestSlot)>;

}  // namespace heapsmith::pool
