#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstring>
#include <span>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/borrowing.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/slot/reserving_store.hpp"

namespace heapsmith {

/// A parent that can be told the size of the slots in a page.
template <class H>
concept CuttingHeap = requires(H& heap) { heap.malloc_for(1, span::Filling::filled, 1); };

/// Small blocks as slots, with no header, in pages from `Super`; larger ones pass through. Pages belong to no
/// thread: each is in a shard, behind a lock, so any thread can take it over or close it.
///
/// Slots also come and go in batches, for `ThreadCacheHeap`, and then have their `slot::Marks`. A signal
/// handler that has interrupted a shard gets nothing from it, and what it frees there is lost.
template <SizeClasses Classes, LabellingHeap Super>
class SlotHeap : public slot::ReservingStore<Classes, Super> {
  using Store = slot::ReservingStore<Classes, Super>;
  using Page = slot::Page;
  using Store::lenders_, Store::live_page_of, Store::page_of, Store::shards_;
  using typename Store::Shard;

 public:
  using Store::index;
  using typename Store::Layout;
  using Marks = slot::Marks<Layout>;
  static constexpr std::size_t alignment = Layout::step;

  static_assert(
      requires(Super& parent) { parent.rename(nullptr); } ||
          std::ranges::all_of(Layout::shapes, [](const slot::Shape& shape) { return shape.offsets == 1; }),
      "Staggered classes need a parent with a fine unit.");

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    const bool is_slot = size <= Layout::largest && prefers_slot(Layout::class_for(size));
    return is_slot ? take_one(Layout::class_for(size)) : malloc_large(size);
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    if (size > Layout::largest_written || !prefers_slot(Layout::class_for(size))) {
      return malloc_large_zeroed(size);
    }
    void* block = take_one(Layout::class_for(size));
    return block != nullptr ? std::memset(block, 0, size) : nullptr;
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept
    requires AligningHeap<Super>
  {
    const std::size_t size_class = Layout::class_for(size, boundary);
    return size_class != 0 && prefers_slot(size_class) ? take_one(size_class)
                                                       : malloc_large_aligned(size, boundary);
  }

  /// Whether a block of that class is to be a slot. Over a parent with a fine unit, a long one is only where
  /// its class has a free one, or has earned a page by its `Turnover`.
  [[nodiscard, gnu::always_inline]] bool prefers_slot(std::size_t size_class) noexcept {
    if constexpr (Super::unit < kPageSize) {
      if (!Layout::is_direct(size_class)) {
        Shard& own = shards_.own();
        return own.has_any(size_class) || own.reserve.has_any(size_class) ||
               own.turnover.allows_page(size_class, this->bytes_taken(), overdrawn_.value() == 0);
      }
    }
    return true;
  }

  /// While free slots cost more than the heap can afford, long classes earn little.
  void set_overdrawn(bool overdrawn) noexcept { overdrawn_.set(overdrawn ? 1 : 0); }

  // These give no slot.
  [[nodiscard]] void* malloc_large(std::size_t size) noexcept { return parent_for(size).malloc(size); }

  [[nodiscard]] void* malloc_large_zeroed(std::size_t size) noexcept {
    return heapsmith::malloc_zeroed(parent_for(size), size);
  }

  [[nodiscard]] void* malloc_large_aligned(std::size_t size, std::size_t boundary) noexcept
    requires AligningHeap<Super>
  {
    return parent_for(size).malloc_aligned(size, boundary);
  }

  void free(void* block) noexcept {
    if (class_of(block) == 0) {
      free_large(block);
      return;
    }
    Marks::set(block);
    this->give({&block, 1});
  }

  /// For a block that is no slot.
  void free_large(void* block) noexcept { Super::free(block); }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    const std::size_t size_class = class_of(block);
    return size_class != 0 ? Layout::shapes[size_class].size : Super::usable_size(block);
  }

  [[nodiscard]] bool owns(const void* block) noexcept
    requires OwningHeap<Super>
  {
    return page_of(block) != nullptr || Super::owns(block);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return class_of(block) == 0 ? heapsmith::resize(this->parent(), block, size)
                                : resize_by_copy(*this, block, size);
  }

  bool trim() noexcept {
    const bool flushed = this->flush_reserves(Tidying::all);
    return heapsmith::trim(this->parent()) || flushed;
  }

  struct Place {
    std::size_t size_class;  ///< 0 for an address that is in no page
    bool lost_marks;         ///< if so, only `give` and `check_taken` can tell that the slot is free already
  };

  /// By the address map. Aborts on an address in a page that is no slot.
  [[nodiscard]] Place place_of(const void* block) noexcept {
    const Page* page = page_of(block);
    if (page == nullptr) {
      return {0, false};
    }
    if (!page->has_slot_at(block)) [[unlikely]] {
      abort_on_invalid_free(block);
    }
    return {page->size_class(), page->lost_marks.load(std::memory_order_relaxed)};
  }

  [[nodiscard]] std::size_t class_of(const void* block) noexcept { return place_of(block).size_class; }

  /// Aborts if a slot is free in its page.
  [[gnu::noinline]] void check_taken(const void* slot) noexcept {
    with_page_of(slot, [=](Page& page) {
      if (page.is_free_slot(slot)) {
        abort_on_double_free(slot, page.size());
      }
    });
  }

  /// Makes a live slot that has a page to itself a block of the parent's, which may resize it without a copy.
  /// False, with nothing done, in a signal handler that has interrupted its shard.
  [[nodiscard, gnu::noinline]] bool make_large(void* slot) noexcept {
    bool made = false;
    with_page_of(slot, [&](Page& page) {
      shards_[page.shard()].remove_full(page);
      shards_[page.shard()].turnover.forfeit(page.size_class());
      made = this->close(shards_[page.shard()], page) != nullptr;
    });
    if constexpr (requires(Super& parent) { parent.rename(slot); }) {
      if (made) {
        Super::rename(slot);
      }
    }
    return made;
  }

  /// For a live slot that the index did not find.
  [[gnu::noinline]] void add_to_index(const void* slot) noexcept {
    if (index.has_room_for(slot)) {
      with_page_of(slot, [](Page& page) {
        if (!page.lost_marks.load(std::memory_order_relaxed)) {
          index.add(page.start(), page.size_class(), page.opened());
        }
      });
    }
  }

  /// Fills `slots` from its end, so that the lowest address is last. Gives how many: 0 only for want of
  /// memory.
  [[nodiscard]] std::size_t take(std::size_t size_class, std::span<void*> slots) noexcept {
    Backlog::note_work();
    Shard& own = shards_.own();
    const std::size_t count = take_from(own, size_class, slots, true);
    if (count > 0) [[likely]] {
      return count;
    }
    this->make_way(own, Layout::shapes[size_class].length);
    return take_further(own, size_class, slots);
  }

  /// For when memory has run out: a slot of a later class that is aligned as well, or null. Such a class may
  /// have a free one, or shorter pages.
  [[nodiscard, gnu::cold]] void* take_larger(std::size_t size_class) noexcept {
    const std::size_t boundary = Layout::shapes[size_class].alignment();
    std::size_t refused = Layout::shapes[size_class].length;
    void* slot = nullptr;
    while (slot == nullptr && ++size_class < Layout::classes) {
      if (const slot::Shape& shape = Layout::shapes[size_class]; shape.alignment() >= boundary) {
        static_cast<void>(shape.length < refused ? take(size_class, {&slot, 1})
                                                 : take_from_any(size_class, {&slot, 1}));
        refused = std::min<std::size_t>(refused, shape.length);
      }
    }
    return Marks::check_and_clear(slot, size_class);
  }

 private:
  /// In one hold of the lock.
  static constexpr std::size_t kMostBorrowed = 8;

  Super& parent_for(std::size_t size) noexcept {
    this->make_way(shards_.own(), size);
    return this->parent();
  }

  void* take_one(std::size_t size_class) noexcept {
    void* slot = nullptr;
    return take(size_class, {&slot, 1}) > 0 ? Marks::check_and_clear(slot, size_class) : nullptr;
  }

  /// Calls `action(page)` under the lock of its shard, which may change until that is held.
  template <class Action>
  void with_page_of(const void* slot, Action action) noexcept {
    for (bool done = false; !done;) {
      const std::size_t number = live_page_of(slot).shard();
      const Lock::Entry entry = shards_[number].enter();
      done = !entry || live_page_of(slot).shard() == number;
      if (entry && done) {
        action(live_page_of(slot));
      }
    }
  }

  [[gnu::always_inline]] static std::size_t marked(std::size_t size_class, std::span<void*> slots,
                                                   typename Shard::Taken taken) noexcept {
    if (taken.unmarked > 0) {
      Marks::set_run(static_cast<std::byte*>(slots.last(taken.count)[taken.unmarked - 1]),
                     Layout::shapes[size_class].size, taken.unmarked);
    }
    return taken.count;
  }

  /// Where the shard has no page with a free slot, it may `borrow` some.
  [[gnu::noinline]] std::size_t take_from(Shard& shard, std::size_t size_class, std::span<void*> slots,
                                          bool may_borrow) noexcept {
    typename Shard::Taken taken;
    if (const Lock::Entry entry = shard.enter(); entry) {
      if (const std::size_t count = shard.reserve.take(size_class, slots); count > 0) {
        shard.reserve.note_served();
        return count;
      }
      do {
        taken = shard.take(size_class, slots, index);
      } while (taken.count == 0 && std::exchange(may_borrow, false) &&
               borrow(shard, size_class, slots.size()));
    }
    return marked(size_class, slots, taken);
  }

  std::size_t take_from_any(std::size_t size_class, std::span<void*> slots) noexcept {
    std::size_t count = 0;
    for (std::size_t number = 0; number < shards_.count() && count == 0; ++number) {
      count = take_from(shards_[number], size_class, slots, false);
    }
    return count;
  }

  /// Another shard's spare pages come before a new one: its threads may have ended. Requires the lock.
  [[gnu::noinline]] bool borrow(Shard& own, std::size_t size_class, std::size_t wanted) noexcept {
    Lenders& lenders = lenders_[size_class];
    if (!lenders.has_other_than(own.number()) || !own.borrowing.is_allowed(host::coarse_milliseconds())) {
      return false;
    }
    const std::size_t bytes = lenders.first_of(own.number(), [&](std::size_t number) {
      return number < shards_.count() ? borrow_from(shards_[number], own, size_class, wanted) : 0;
    });
    own.borrowing.note_attempt(bytes);
    return bytes > 0;
  }

  /// Gives the bytes of the free slots that it got.
  std::size_t borrow_from(Shard& lender, Shard& own, std::size_t size_class, std::size_t wanted) noexcept {
    const slot::Shape& shape = Layout::shapes[size_class];
    const Lock::Entry entry = lender.try_to_enter();
    if (!entry) {
      return 0;
    }
    std::size_t slots = 0;
    for (std::size_t pages = 0; pages < kMostBorrowed && slots < wanted && lender.has_spare(size_class);
         ++pages) {
      Page& page = lender.lend(size_class);
      page.move_to(own.number());
      own.insert(page);
      slots += page.free_count();
    }
    if (!lender.has_spare(size_class)) {
      lenders_[size_class].remove(lender.number());
    }
    lender.records[Page::record_kind(shape)].balance_with(own.records[Page::record_kind(shape)]);
    lender.borrowing.note_loss(slots * shape.size);
    return slots * shape.size;
  }

  [[gnu::always_inline]] void* malloc_page(const slot::Shape& shape, span::Filling filling) noexcept {
    if constexpr (CuttingHeap<Super>) {
      return Super::malloc_for(shape.length, filling, shape.size);
    } else {
      return Super::malloc_for(shape.length, filling);
    }
  }

  [[gnu::noinline]] std::size_t take_further(Shard& own, std::size_t size_class,
                                             std::span<void*> slots) noexcept {
    const slot::Shape& shape = Layout::shapes[size_class];
    // The marks of slots up to about a page long touch every page.
    const span::Filling filling =
        own.has_filled_one(size_class) ? span::Filling::filled : span::Filling::unproven;
    void* memory =
        malloc_page(shape, shape.size <= kPageSize + (kPageSize / 8) ? filling : span::Filling::unknown);
    const std::size_t count = memory != nullptr ? take_from_new_page(own, size_class, memory, slots) : 0;
    return count > 0 ? count : take_from_any(size_class, slots);
  }

  [[gnu::noinline]] std::size_t take_from_new_page(Shard& shard, std::size_t size_class, void* memory,
                                                   std::span<void*> slots) noexcept {
    typename Shard::Taken taken;
    if (const Lock::Entry entry = shard.enter(); entry) {
      // If slots have come meanwhile, the new page would stay empty behind them, and so never go back.
      memory = !shard.has_any(size_class) && this->open(shard, size_class, memory) ? nullptr : memory;
      taken = shard.take(size_class, slots, index);
    }
    if (memory != nullptr) {
      Super::free(memory);
    }
    return marked(size_class, slots, taken);
  }

  alignas(kThreadSpacing) SharedGauge overdrawn_;
};

}  // namespace heapsmith
