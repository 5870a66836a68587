#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstring>
#include <span>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/core/thread_number.hpp"
#include "heapsmith/platform/lock.hpp"
#include "heapsmith/slot/index.hpp"
#include "heapsmith/slot/page.hpp"
#include "heapsmith/slot/shard.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith {

/// A parent for `SlotHeap`: blocks on its unit that can carry a label, as those of a `BlockHeap` can.
template <class H>
concept LabellingHeap =
    SizingHeap<H> && H::thread_safe && H::alignment >= slot::kUnit && requires(H& heap, void* block) {
      { heap.malloc_for(1, span::Filling::filled) } -> std::same_as<void*>;
      { heap.set_label(block, block) } -> std::same_as<bool>;
      { heap.label_of(block) } -> std::same_as<void*>;
      { heap.hollow(nullptr, kPageSize) } -> std::same_as<bool>;
    };

/// Small blocks as slots, with no header, in pages from `Super`; larger ones pass through. Pages belong to no
/// thread: each is in one of a few shards, behind a lock, so whoever frees a page's last slot gives it back.
///
/// Slots also come and go in batches, for `ThreadCacheHeap`, and then have their `slot::Marks`. A signal
/// handler that has interrupted a shard gets nothing from it, and what it frees there is lost.
template <SizeClasses Classes, LabellingHeap Super>
class SlotHeap : public Layer<Super> {
  using Page = slot::Page;

 public:
  using Layout = slot::Layout<Classes>;
  using Marks = slot::Marks<Layout>;
  static constexpr std::size_t alignment = Layout::step;

  /// It serves every heap of this type, since a page's address is its own.
  static constinit inline slot::Index<Layout> index;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    return size <= Layout::largest ? take_one(Layout::row_for(size)) : Super::malloc(size);
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    if (size > Layout::largest) {
      return heapsmith::malloc_zeroed(this->parent(), size);
    }
    void* block = malloc(size);
    return block != nullptr ? std::memset(block, 0, size) : nullptr;
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept
    requires AligningHeap<Super>
  {
    const std::size_t row = Layout::row_for(size, boundary);
    return row != 0 ? take_one(row) : Super::malloc_aligned(size, boundary);
  }

  void free(void* block) noexcept {
    if (row_of(block) == 0) {
      Super::free(block);
      return;
    }
    Marks::set(block);
    give({&block, 1});
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    const std::size_t row = row_of(block);
    return row != 0 ? Layout::shapes[row].size : Super::usable_size(block);
  }

  [[nodiscard]] bool owns(const void* block) noexcept
    requires OwningHeap<Super>
  {
    return page_of(block) != nullptr || Super::owns(block);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return row_of(block) == 0 ? heapsmith::resize(this->parent(), block, size)
                              : resize_by_copy(*this, block, size);
  }

  struct Place {
    std::size_t row;  ///< 0 for an address that is in no page
    bool lost_marks;  ///< if so, only `give` and `check_taken` can tell that the slot is free already
  };

  /// Aborts on an address in a page that is no slot.
  [[nodiscard]] Place place_of(const void* block) noexcept {
    const Page* page = page_of(block);
    if (page == nullptr) {
      return {0, false};
    }
    if (!page->has_slot_at(block)) [[unlikely]] {
      abort_on_invalid_free(block);
    }
    return {page->row(), page->lost_marks.load(std::memory_order_relaxed)};
  }

  [[nodiscard]] std::size_t row_of(const void* block) noexcept { return place_of(block).row; }

  /// Aborts if a slot is free in its page.
  [[gnu::noinline]] void check_taken(const void* slot) noexcept {
    Page& page = live_page_of(slot);
    if (const Lock::Entry entry(shards_[page.shard()].lock); entry && page.is_free_slot(slot)) {
      abort_on_double_free(slot, page.size());
    }
  }

  /// Fills `slots` from its end, so that the lowest address is last. Gives how many: 0 only for want of
  /// memory.
  [[nodiscard]] std::size_t take(std::size_t row, std::span<void*> slots) noexcept {
    Backlog::note_work();
    const std::size_t own = own_shard();
    const std::size_t count = take_from(shards_[own], row, slots);
    return count > 0 ? count : take_further(own, row, slots);
  }

  /// For when memory has run out: a slot of a later row that is aligned as well, or null. Such a row may have
  /// a free one, or shorter pages.
  [[nodiscard, gnu::cold]] void* take_larger(std::size_t row) noexcept {
    const int alignment_bits = std::countr_zero(Layout::shapes[row].size);
    std::size_t refused = Layout::shapes[row].length;
    void* slot = nullptr;
    while (slot == nullptr && ++row < Layout::rows) {
      if (const slot::Shape& shape = Layout::shapes[row]; std::countr_zero(shape.size) >= alignment_bits) {
        static_cast<void>(shape.length < refused ? take(row, {&slot, 1}) : borrow(row, {&slot, 1}, true));
        refused = std::min<std::size_t>(refused, shape.length);
      }
    }
    return Marks::check_and_clear(slot, row);
  }

  /// Takes back slots of one row, and uses `slots` as its scratch space.
  void give(std::span<void*> slots) noexcept {
    Backlog::note_work();
    while (!slots.empty()) {
      slots = slots.first(give_to_one_shard(slots));
    }
  }

  /// Free slots count as kept, but for those that have gone back.
  void add_usage(Usage& usage) noexcept {
    Usage own;
    heapsmith::add_usage(this->parent(), own);
    const std::size_t idle = std::min(total(&Shard::loose_bytes) + total(&Shard::other_idle_bytes), own.live);
    usage.live += own.live - idle;
    usage.kept += own.kept + idle - std::min(idle, total(&Shard::cold_bytes));
    usage.returned += own.returned + total(&Shard::returned_bytes);
  }

  /// The free slots of pages that are not rested.
  [[nodiscard]] std::size_t loose_bytes() noexcept { return total(&Shard::loose_bytes); }

  /// Gives back the whole 4 KiB pieces between live slots: of `all` pages, or else of those that have not
  /// been needed since the last such call. It looks at `most_pages` of each shard and row. Gives how many
  /// bytes went.
  std::size_t rest_pages(Tidying which, std::size_t most_pages = SIZE_MAX) noexcept {
    std::size_t bytes = 0;
    for (Shard& shard : used_shards()) {
      for (std::size_t row = 1; row < Layout::rows; ++row) {
        bytes += shard.has_any(row) ? rest_row(shard, row, which, most_pages) : 0;
      }
    }
    return bytes;
  }

  /// For tests: calls `visit(page, shard, row)` for each page that is listed as having a free slot, and gives
  /// whether the counts agree with the lists. Requires that no other thread is using the heap.
  template <class Visit>
  [[nodiscard]] bool inspect(Visit visit) {
    bool sound = true;
    for (std::size_t shard = 0; shard < kMostShards; ++shard) {
      sound = shards_[shard].inspect([&](Page& page, std::size_t row) { visit(page, shard, row); }) && sound;
    }
    return sound;
  }

  void before_fork() noexcept {
    for (Shard& shard : std::span(shards_).first(shard_count())) {
      shard.lock.before_fork();
    }
    heapsmith::before_fork(this->parent());
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(this->parent(), in_child);
    for (Shard& shard : used_shards()) {
      shard.lock.after_fork();
    }
  }

 private:
  /// Two for each processor keep most running threads apart, in their locks and in their cache lines.
  static constexpr unsigned kFewestShards = 4;
  static constexpr unsigned kMostShards = 32;
  /// Larger slots are buffers, which a program may leave mostly untouched.
  static constexpr std::size_t kLargestFilled = 8 * kKiB;

  /// Slots from this size on have their cache lines to themselves.
  static constexpr std::size_t kLeastShared = kKiB;
  /// A sweep has the lock for this many pages at a time: a few microseconds.
  static constexpr std::size_t kPagesInStep = 4;

  using Shard = slot::Shard<Layout>;

  [[gnu::always_inline]] Page* page_of(const void* block) noexcept {
    return static_cast<Page*>(this->label_of(block));
  }

  std::span<Shard> used_shards() noexcept { return std::span(shards_).first(shard_count_.load()); }

  unsigned shard_count() noexcept {
    if (unsigned unset = 0; shard_count_.load(std::memory_order_relaxed) == 0) [[unlikely]] {
      shard_count_.compare_exchange_strong(
          unset, std::bit_ceil(std::clamp(2 * host::processors(), kFewestShards, kMostShards)));
    }
    return shard_count_.load(std::memory_order_relaxed);
  }

  std::size_t own_shard() noexcept { return thread_number() & (shard_count() - 1); }

  void* take_one(std::size_t row) noexcept {
    void* slot = nullptr;
    return take(row, {&slot, 1}) > 0 ? Marks::check_and_clear(slot, row) : nullptr;
  }

  std::size_t total(Gauge Shard::* gauge) noexcept {
    std::size_t sum = 0;
    for (const Shard& shard : used_shards()) {
      sum += (shard.*gauge).value();
    }
    return sum;
  }

  static std::size_t take_from(Shard& shard, std::size_t row, std::span<void*> slots) noexcept {
    typename Shard::Taken taken;
    if (const Lock::Entry entry(shard.lock); entry) {
      taken = shard.take(row, slots, index);
    }
    return marked(slots, taken);
  }

  static std::size_t marked(std::span<void*> slots, typename Shard::Taken taken) noexcept {
    for (void* slot : slots.last(taken.count).first(taken.unmarked)) {
      Marks::set(slot);
    }
    return taken.count;
  }

  std::size_t borrow(std::size_t row, std::span<void*> slots, bool last_resort) noexcept {
    std::size_t count = 0;
    const bool sharing = Layout::shapes[row].size >= kLeastShared;
    for (Shard& shard : used_shards()) {
      if (count == 0 && (last_resort || shard.has_several(row) || (sharing && shard.has_any(row)))) {
        count = take_from(shard, row, slots);
      }
    }
    return count;
  }

  /// Another shard's spare pages come before a new one: its threads may have ended. Its only page of small
  /// slots does not, or two threads would share cache lines.
  [[gnu::noinline]] std::size_t take_further(std::size_t own, std::size_t row,
                                             std::span<void*> slots) noexcept {
    std::size_t count = borrow(row, slots, false);
    count = count > 0 ? count : take_from_new_page(own, row, slots);
    return count > 0 ? count : borrow(row, slots, true);
  }

  [[gnu::always_inline]] std::size_t take_from_new_page(std::size_t own, std::size_t row,
                                                        std::span<void*> slots) noexcept {
    const slot::Shape& shape = Layout::shapes[row];
    Shard& shard = shards_[own];
    const bool busy = shard.has_filled_one(row);
    const span::Filling filling =
        shape.size <= kLargestFilled ? span::Filling::filled : span::Filling::unknown;
    void* memory = Super::malloc_for(shape.length, busy ? filling : span::Filling::unproven);
    if (memory == nullptr) {
      return 0;
    }
    typename Shard::Taken taken;
    if (const Lock::Entry entry(shard.lock); entry) {
      // If slots have come meanwhile, the new page would stay empty behind them, and so never go back.
      memory = !shard.has_any(row) && open_page(own, row, memory) ? nullptr : memory;
      taken = shard.take(row, slots, index);
    }
    if (memory != nullptr) {
      Super::free(memory);
    }
    return marked(slots, taken);
  }

  /// Requires the shard's lock. False for want of memory.
  bool open_page(std::size_t own, std::size_t row, void* memory) noexcept {
    const std::size_t kind = Page::record_kind(Layout::shapes[row]);
    RecordPool& records = shards_[own].records[kind];
    if (!records.reserve(1, Page::kRecordSizes[kind])) {
      return false;
    }
    auto* page = new (records.take(Page::kRecordSizes[kind])) Page(memory, Layout::shapes[row], row, own);
    if (!this->set_label(memory, page)) {
      static_cast<void>(this->set_label(memory, nullptr));
      records.give(page);
      return false;
    }
    shards_[own].open(*page);
    return true;
  }

  /// Takes back the slots of the first one's shard. Gives how many others it has moved to the front.
  std::size_t give_to_one_shard(std::span<void*> slots) noexcept {
    std::array<void*, 8> emptied;  // NOLINT(cppcoreguidelines-pro-type-member-init)
    std::size_t emptied_count = 0;
    std::size_t others = 0;
    {
      const Page& first = live_page_of(slots.front());
      const std::size_t number = first.shard();
      const std::size_t row = first.row();
      Shard& shard = shards_[number];
      const Lock::Entry entry(shard.lock);
      if (!entry) [[unlikely]] {
        return 0;
      }
      void** const end = slots.data() + slots.size();
      for (void** next = slots.data(); next != end;) {
        Page& page = live_page_of(*next);
        if (page.shard() != number || emptied_count == emptied.size()) [[unlikely]] {
          slots[others++] = *next++;
          continue;
        }
        next = shard.give(page, row, next, end);
        if (page.is_empty() && page.place == Page::Place::roomy) [[unlikely]] {
          emptied[emptied_count++] = &page;
        }
      }
      shard.add_loose(row, slots.size() - others);
      for (void*& each : std::span(emptied).first(emptied_count)) {
        each = close(shard, *static_cast<Page*>(each));
      }
    }
    for (void* memory : std::span(emptied).first(emptied_count)) {
      Super::free(memory);
    }
    return others;
  }

  /// A slot whose page has gone was freed twice.
  [[gnu::always_inline]] Page& live_page_of(const void* slot) noexcept {
    Page* page = page_of(slot);
    if (page == nullptr) [[unlikely]] {
      abort_on_invalid_free(slot);
    }
    return *page;
  }

  /// Takes an empty page off the books, and gives its memory.
  [[gnu::noinline]] void* close(Shard& shard, Page& page) noexcept {
    std::byte* memory = page.start();
    shard.close(page);
    index.remove(memory, page.row());
    static_cast<void>(this->set_label(memory, nullptr));
    shard.records[Page::record_kind(Layout::shapes[page.row()])].give(&page);
    return memory;
  }

  std::size_t rest_row(Shard& shard, std::size_t row, Tidying which, std::size_t most_pages) noexcept {
    typename Shard::Sweep sweep{};
    if (const Lock::Entry entry(shard.lock); entry) {
      sweep = shard.begin_sweep(row, which == Tidying::all);
    }
    std::size_t bytes = 0;
    for (sweep.pages_left = std::min(sweep.pages_left, most_pages);
         sweep.pages_left > 0 && !Backlog::must_stop();) {
      std::array<typename Shard::Held, kPagesInStep> room{};
      std::span<typename Shard::Held> held;
      if (const Lock::Entry entry(shard.lock); entry) {
        held = shard.hold_unneeded(sweep, room, index);
      }
      for (typename Shard::Held& each : held) {
        bytes += hollow_and_let_go(shard, each);
      }
    }
    return bytes;
  }

  std::size_t hollow_and_let_go(Shard& shard, typename Shard::Held& held) noexcept {
    std::size_t bytes = 0;
    for (std::uint64_t left = held.pieces; left != 0;) {
      const std::uint64_t run = left & ~(left + (left & (~left + 1)));
      const std::size_t length = static_cast<std::size_t>(std::popcount(run)) * kPageSize;
      const bool gone = this->hollow(held.page->start() + (std::countr_zero(run) * kPageSize), length);
      if (!gone) {
        // The kernel empties a range up to its first locked page, and only then refuses.
        held.page->for_each_slot_in(run, [](void* slot) { Marks::set(slot); });
      }
      bytes += gone ? length : 0;
      held.pieces ^= gone ? 0 : run;
      left ^= run;
    }
    void* emptied = nullptr;
    if (const Lock::Entry entry(shard.lock); entry) {
      shard.let_go(held);
      emptied = held.page->is_empty() ? close(shard, *held.page) : nullptr;
    }
    if (emptied != nullptr) {
      Super::free(emptied);
    }
    return bytes;
  }

  std::atomic<unsigned> shard_count_{0};
  std::array<Shard, kMostShards> shards_{};
};

}  // namespace heapsmith
