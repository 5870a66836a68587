#pragma once

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <new>

#include "heapsmith/core/list.hpp"
#include "heapsmith/core/plan.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"
#include "heapsmith/platform/folded.hpp"
#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/slot/layout.hpp"

namespace heapsmith::slot {

/// The record of a page, kept apart from it, with a bit for each free slot after it. No pointer is kept in a
/// free slot, so slots come out in the order of their addresses, and a stray write cannot lead the heap
/// astray. Not thread-safe.
class Page {
 public:
  /// A page is `rested` once the memory between its live slots has gone back, and `held` while that goes.
  enum class Place : std::uint8_t { full, partial, rested, held };

  ListLinks<Page> links;
  std::uint64_t cold = 0;  ///< a bit for each 4 KiB that has gone back

  /// Records come in a few sizes, each of whole cache lines.
  static constexpr std::array<std::size_t, 4> kRecordSizes{64, 128, 192, 320};

  static constexpr std::size_t record_kind(const Shape& shape) noexcept {
    const std::size_t bytes = sizeof(Page) + (align_up(shape.slots, 64) / 8);
    return static_cast<std::size_t>(std::ranges::lower_bound(kRecordSizes, bytes) - kRecordSizes.begin());
  }

  /// Requires a record of the shape's kind. Every slot starts free.
  Page(void* memory, const Shape& shape, std::size_t size_class, std::size_t shard) noexcept
      : start_(static_cast<std::byte*>(memory) + offset_in(memory, shape)),
        size_(shape.size),
        reciprocal_(static_cast<std::uint32_t>((std::uint64_t{1} << 32U) / shape.size) + 1),
        with_free_(UINT32_MAX >> (32 - ((shape.slots + 63) / 64))),
        slots_(static_cast<std::uint16_t>(shape.slots)),
        free_(slots_),
        size_class_(static_cast<std::uint8_t>(size_class)),
        shard_(static_cast<std::uint8_t>(shard)) {
    for (std::size_t first = 0; first < slots_; first += 64) {
      words()[first / 64] = UINT64_MAX >> (64 - std::min<std::size_t>(slots_ - first, 64));
    }
  }

  // These never change, so any thread that has one of the slots may ask.
  [[nodiscard]] std::byte* start() const noexcept { return start_; }  ///< of its first slot
  [[nodiscard]] std::byte* memory() const noexcept { return start_ - lead(); }
  [[nodiscard]] std::size_t size() const noexcept { return size_; }
  [[nodiscard]] std::size_t size_class() const noexcept { return size_class_; }

  /// It holds while that shard is locked.
  [[nodiscard]] std::size_t shard() const noexcept { return shard_.load(std::memory_order_acquire); }

  /// Requires the locks of both shards.
  void move_to(std::size_t shard) noexcept {
    shard_.store(static_cast<std::uint8_t>(shard), std::memory_order_release);
  }

  /// The slots that have ever been taken. They are the first, since the lowest goes first.
  [[nodiscard]] std::size_t opened() const noexcept { return opened_.load(std::memory_order_relaxed); }

  /// One of those. Requires an address within the page.
  [[nodiscard]] bool has_slot_at(const void* address) const noexcept {
    const std::size_t index = index_of(address);
    return index < opened() && start_ + (index * size_) == address;
  }

  /// Notes the highest slot of a `take`, and gives how many of that had never been taken before.
  std::size_t open_up_to(const void* slot) noexcept {
    const std::size_t fresh = index_of(slot) + 1 - std::min(index_of(slot) + 1, opened());
    opened_.store(static_cast<std::uint16_t>(opened() + fresh), std::memory_order_relaxed);
    return fresh;
  }

  /// Calls `visit(slot)` for each opened slot that starts in one of `pieces`, which are bits for 4 KiB.
  template <class Visit>
  void for_each_slot_in(std::uint64_t pieces, Visit visit) noexcept {
    for (; pieces != 0; pieces &= pieces - 1) {
      const std::size_t from = static_cast<std::size_t>(std::countr_zero(pieces)) * kPageSize;
      const std::size_t end = std::min(from + kPageSize - lead(), opened() * size_);
      for (std::size_t offset = first_from(from); offset < end; offset += size_) {
        visit(start_ + offset);
      }
    }
  }

  /// Those of `pieces` in which an opened slot starts.
  [[nodiscard]] std::uint64_t with_starts(std::uint64_t pieces) const noexcept {
    std::uint64_t starts = 0;
    for (std::size_t offset = 0; offset < opened() * size_;) {
      starts |= std::uint64_t{1} << ((lead() + offset) / kPageSize);
      offset = first_from(align_up(lead() + offset + 1, kPageSize));
    }
    return pieces & starts;
  }

  [[nodiscard]] bool is_full() const noexcept { return free_ == 0; }
  [[nodiscard]] bool is_empty() const noexcept { return free_ == slots_; }

  /// Takes the lowest free slots, at most `most`, and writes them downwards from `end`. Gives how many.
  [[gnu::always_inline]] std::size_t take(void** end, std::size_t most) noexcept {
    const std::size_t count = std::min<std::size_t>(most, free_);
    const std::size_t size = size_;
    free_ -= static_cast<std::uint16_t>(count);
    for (void** const last = end - count; end != last;) {
      const auto index = static_cast<std::size_t>(std::countr_zero(with_free_));
      std::byte* const first = start_ + (index * 64 * size);
      std::uint64_t word = words()[index];
      if ((word | (word - 1)) == UINT64_MAX) {
        // One run to the end of the word, as in a page that is being used for the first time.
        const auto from = static_cast<std::size_t>(__builtin_ctzl(word));
        const std::size_t run = std::min(64 - from, static_cast<std::size_t>(end - last));
        std::byte* slot = first + (from * size);
#pragma GCC unroll 8
        for (void** const stop = end - run; end != stop; slot += size) {
          *--end = slot;
        }
        word = from + run < 64 ? UINT64_MAX << (from + run) : 0;
      } else {
        do {
          *--end = first + (static_cast<std::size_t>(__builtin_ctzl(word)) * size);
          word &= word - 1;
        } while (word != 0 && end != last);
      }
      words()[index] = word;
      with_free_ &= with_free_ - (word == 0 ? 1 : 0);
    }
    return count;
  }

  /// Takes back slots from `next` on, as many as are this page's or fewer, and gives the first that it has
  /// left. Aborts if the first is not this page's, or on one that is free already. `check(slot)` sees each.
  template <class Check>
  [[gnu::always_inline]] void** give(void** next, void** end, Check check) noexcept {
    const std::uintptr_t start = address_of(start_);
    const std::size_t reach = std::size_t{slots_} * size_;
    void** const first = next;
    if (address_of(*next) - start >= reach) [[unlikely]] {
      abort_on_invalid_free(*next);
    }
    if (end - next > kShortestRun && starts_run(next)) {
      next = give_run(next, end, check);
    } else {
      const std::uint64_t reciprocal = reciprocal_;
      std::uint64_t with_free = with_free_;
      for (std::size_t offset = address_of(*next) - start; offset < reach;
           offset = address_of(*next) - start) {
        const std::size_t index = offset * reciprocal >> 32U;
        std::uint64_t word = words()[index / 64];
        if (processor::test_and_set(word, index)) [[unlikely]] {
          abort_on_double_free(*next, size_);
        }
        check(*next);
        words()[index / 64] = word;
        processor::test_and_set(with_free, index / 64);
        if (++next == end) {
          break;
        }
      }
      with_free_ = static_cast<std::uint32_t>(with_free);
    }
    free_ += static_cast<std::uint16_t>(next - first);
    return next;
  }

  /// A bit for each 4 KiB that has slots, all of them free. Requires several slots, and so at most 64 bits.
  [[nodiscard]] std::uint64_t vacant() noexcept {
    const auto skipped = static_cast<std::uint32_t>(lead());
    const std::uint32_t reach = skipped + (std::uint32_t{slots_} * size_);
    constexpr auto kPiece = static_cast<std::uint32_t>(kPageSize);
    std::uint64_t pieces = 0;
    for (std::uint32_t offset = 0; offset < reach; offset += kPiece) {
      if (all_free((std::max(offset, skipped) - skipped) / size_,
                   (std::min(offset + kPiece, reach) - skipped - 1) / size_)) {
        pieces |= std::uint64_t{1} << (offset / kPiece);
      }
    }
    return pieces;
  }

  /// The vacant pieces that make up whole pages of the kernel's, but for those that have gone back.
  [[nodiscard]] std::uint64_t releasable() noexcept {
    return in_whole_pages(vacant()) & ~in_whole_pages(cold);
  }

  [[nodiscard]] std::size_t free_count() const noexcept { return free_; }

  [[nodiscard]] bool is_free(std::size_t index) noexcept {
    return (words()[index / 64] >> (index % 64) & 1U) != 0;
  }

  [[nodiscard]] bool is_free_slot(const void* slot) noexcept { return is_free(index_of(slot)); }

  /// A reader of the records then passes it over.
  void retire() noexcept { slots_ = 0; }

  static void describe(Plan::Slots& plan) noexcept {
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Winvalid-offsetof"
    plan.start = offsetof(Page, start_);
    plan.slots = offsetof(Page, slots_);
    plan.free = offsetof(Page, free_);
    plan.size_class = offsetof(Page, size_class_);
#pragma GCC diagnostic pop
  }

  /// For tests.
  [[nodiscard]] std::uint32_t words_with_free() const noexcept { return with_free_; }

 private:
  /// A shorter one is quicker slot by slot.
  static constexpr std::ptrdiff_t kShortestRun = 8;

  /// By the address, so that a page which is closed and opened again touches the same memory.
  static std::size_t offset_in(const void* memory, const Shape& shape) noexcept {
    constexpr std::uint32_t kGolden = 0x9E3779B9U;
    const std::uint64_t turn = static_cast<std::uint32_t>(address_of(memory) / kUnit * kGolden);
    return (turn * shape.offsets >> 32U) * kCacheLine;
  }

  [[nodiscard]] std::uint64_t in_whole_pages(std::uint64_t pieces) const noexcept {
    const std::size_t count = page_size() / kPageSize;
    if (count == 1) {
      return pieces;
    }
    std::uint64_t whole = 0;
    for (std::size_t first = padding_to(memory(), page_size()) / kPageSize; first + count <= 64;
         first += count) {
      const std::uint64_t page = ((std::uint64_t{1} << count) - 1) << first;
      whole |= (pieces & page) == page ? page : 0;
    }
    return whole;
  }

  /// Before the first slot.
  [[nodiscard]] std::size_t lead() const noexcept { return address_of(start_) % kPageSize; }

  /// From the first slot to the next that starts `offset` or more into the page's memory.
  [[nodiscard]] std::size_t first_from(std::size_t offset) const noexcept {
    return (offset - std::min(offset, lead()) + size_ - 1) / size_ * size_;
  }

  /// The multiplication is an exact division, for multiples of the size.
  [[nodiscard]] std::size_t index_of(const void* slot) const noexcept {
    return (address_of(slot) - address_of(start_)) * reciprocal_ >> 32U;
  }

  /// The bits of one word that lie from `first` to `last`.
  static std::uint64_t bits_between(std::size_t word, std::size_t first, std::size_t last) noexcept {
    const std::uint64_t from = word == first / 64 ? UINT64_MAX << (first % 64) : UINT64_MAX;
    return from & (word == last / 64 ? UINT64_MAX >> (63 - (last % 64)) : UINT64_MAX);
  }

  [[nodiscard]] bool all_free(std::size_t first, std::size_t last) noexcept {
    for (std::size_t word = first / 64; word <= last / 64; ++word) {
      if ((~words()[word] & bits_between(word, first, last)) != 0) {
        return false;
      }
    }
    return true;
  }

  /// Whether slots seem to come in the order of their addresses, or against it, as those of an array do.
  [[nodiscard]] bool starts_run(void** next) const noexcept {
    const std::size_t step = address_of(next[1]) - address_of(next[0]);
    return address_of(next[kShortestRun]) - address_of(next[0]) == kShortestRun * step &&
           (step == size_ || step == 0 - std::size_t{size_});
  }

  /// As `give`, for as long as the run lasts, in under half the instructions.
  template <class Check>
  [[gnu::always_inline]] void** give_run(void** next, void** end, Check check) noexcept {
    const std::ptrdiff_t step = static_cast<std::byte*>(next[1]) - static_cast<std::byte*>(next[0]);
    const std::size_t index = index_of(*next);
    const std::size_t most = std::min<std::size_t>(end - next, step > 0 ? slots_ - index : index + 1);
    std::size_t count = 0;
    std::uintptr_t slot = address_of(*next);
#pragma GCC unroll 4
    for (; count < most; ++count, slot += step) {
      if (address_of(next[count]) != slot) {
        break;
      }
      check(reinterpret_cast<void*>(slot));  // NOLINT(performance-no-int-to-ptr)
    }
    const std::size_t first = step > 0 ? index : index + 1 - count;
    for (std::size_t word = first / 64; word <= (first + count - 1) / 64; ++word) {
      const std::uint64_t bits = bits_between(word, first, first + count - 1);
      if (const std::uint64_t twice = words()[word] & bits; twice != 0) [[unlikely]] {
        abort_on_double_free(start_ + (((word * 64) + std::countr_zero(twice)) * size_), size_);
      }
      words()[word] |= bits;
      with_free_ |= 1U << word;
    }
    return next + count;
  }

  std::uint64_t* words() noexcept { return reinterpret_cast<std::uint64_t*>(this + 1); }

  std::byte* start_;
  std::uint32_t size_;
  std::uint32_t reciprocal_;
  std::uint32_t with_free_;  ///< a bit for each word that has one
  std::uint16_t slots_;
  std::uint16_t free_;
  std::atomic<std::uint16_t> opened_{0};
  std::uint8_t size_class_;
  std::atomic<std::uint8_t> shard_;

 public:
  Place place = Place::full;
  std::uint8_t used_in = 0;  ///< the period in which a slot last came or went
  /// Some of its free slots have lost their marks with their memory, so only its bitmap knows them. Any
  /// thread that has one of the slots may ask.
  std::atomic<bool> lost_marks{false};
};

}  // namespace heapsmith::slot
