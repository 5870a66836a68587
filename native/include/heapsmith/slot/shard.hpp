#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/record_pool.hpp"
#include "heapsmith/core/shards.hpp"
#include "heapsmith/slot/index.hpp"
#include "heapsmith/slot/marks.hpp"
#include "heapsmith/slot/page.hpp"
#include "heapsmith/slot/reserve.hpp"
#include "heapsmith/slot/turnover.hpp"

namespace heapsmith::slot {

template <class Layout>
class Sweep;

/// The books of some pages. Only the gauges and the `has_` functions may be used without the lock.
///
/// A free slot is *loose* while its page is partial or held. A rested page is used last, and any use wakes
/// it.
///
/// The index has just those slots that would have a mark if they were free: none that is yet to be handed
/// out, and none of a page that has lost marks.
template <class Layout>
class Shard : public ShardBase {
  using Place = Page::Place;
  friend class Sweep<Layout>;

 public:
  Gauge page_bytes;
  Gauge loose_bytes;
  Gauge other_idle_bytes;  ///< in rested pages, and past the last slot of every page
  Gauge cold_bytes;
  Gauge returned_bytes;
  Gauge ceiling;  ///< more loose bytes and room in the reserve than this are news
  Reserve<Layout> reserve;
  Turnover<Layout> turnover;
  std::array<RecordPool, Page::kRecordSizes.size()> records;

  /// Partial or rested pages.
  [[nodiscard]] bool has_any(std::size_t size_class) const noexcept {
    return bins_[size_class].with_free.value() > 0;
  }

  /// Not its only page of small slots, or two threads would share cache lines.
  [[nodiscard]] bool has_spare(std::size_t size_class) const noexcept {
    return bins_[size_class].with_free.value() > (Layout::shapes[size_class].size < kLeastShared ? 1U : 0U);
  }

  [[nodiscard]] bool has_filled_one(std::size_t size_class) const noexcept {
    return bins_[size_class].has_filled_one.load(std::memory_order_relaxed);
  }

  /// Takes in a page that has a free slot, and is in no shard's books.
  [[gnu::always_inline]] void insert(Page& page) noexcept {
    count_in(page, 1);
    add_loose(page.size_class(), page.free_count());
    link(page);
  }

  /// Takes a partial page off the books.
  void remove(Page& page) noexcept {
    unlink(page, Place::full);
    subtract_loose(page.size_class(), page.free_count());
    count_in(page, SIZE_MAX);
  }

  void remove_full(Page& page) noexcept { count_in(page, SIZE_MAX); }

  /// Takes a page off the books for another shard: not the one that is being filled. Requires `has_spare`.
  [[nodiscard]] Page& lend(std::size_t size_class) noexcept {
    Bin& bin = bins_[size_class];
    Page* page = bin.partial.back() != nullptr ? bin.partial.back()->links.previous : nullptr;
    page = page != nullptr ? page : bin.rested.back();
    page = page != nullptr ? page : bin.partial.back();
    wake(*page);
    remove(*page);
    return *page;
  }

  struct Taken {
    std::size_t count = 0;
    std::size_t unmarked = 0;  ///< the last that were taken; the caller marks them, which may fault
  };

  /// Fills `slots` from its end. It stops after a page that has opened new ones, since those are a guess.
  [[gnu::always_inline]] Taken take(std::size_t size_class, std::span<void*> slots,
                                    Index<Layout>& index) noexcept {
    Bin& bin = bins_[size_class];
    if (bin.partial.back() == nullptr && bin.rested.back() != nullptr) [[unlikely]] {
      wake(*bin.rested.back());
    }
    std::size_t left = slots.size();
    std::size_t unmarked = 0;
    for (Page* page = bin.partial.back();
         left > 0 && unmarked == 0 && page != nullptr &&
         (left == slots.size() || bin.has_filled_one.load(std::memory_order_relaxed));
         page = bin.partial.back()) {
      if (page->lost_marks.load(std::memory_order_relaxed)) [[unlikely]] {
        restore_marks(*page, index);
      }
      left -= page->take(slots.data() + left, bin.has_filled_one.load(std::memory_order_relaxed)
                                                  ? left
                                                  : std::min(left, worth_taking(*page)));
      page->used_in = bin.period;
      unmarked = page->opened() < Layout::shapes[size_class].slots ? page->open_up_to(slots[left]) : 0;
      if (unmarked > 0) {
        index.add(page->start(), size_class, page->opened());
      }
      if (page->cold != 0) [[unlikely]] {
        note_warming(*page);
      }
      if (page->is_full()) {
        unlink(*page, Place::full);
        bin.has_filled_one.store(true, std::memory_order_relaxed);
      }
    }
    subtract_loose(size_class, slots.size() - left);
    reserve.note_taken_from_pages(size_class, slots.size() - left);
    return {slots.size() - left, unmarked};
  }

  /// As `Page::give`. The caller then counts the slots in with `add_loose`.
  [[gnu::always_inline]] void** give(Page& page, std::size_t size_class, void** next, void** end) noexcept {
    if (page.place != Place::partial) {
      page.place == Place::full ? link(page) : wake(page);
    }
    page.used_in = bins_[size_class].period;
    return page.give(next, end, [=](const void* slot) { Marks<Layout>::check(slot, size_class); });
  }

  [[gnu::always_inline]] void add_loose(std::size_t size_class, std::size_t slots) noexcept {
    bins_[size_class].loose += slots;
    loose_bytes.add(slots * Layout::shapes[size_class].size);
  }

  /// For tests: calls `visit(page)` for each page with a free slot, and gives whether the counts agree.
  template <class Visit>
  [[nodiscard]] bool inspect(Visit visit) {
    bool sound = true;
    std::size_t bytes = 0;
    for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
      const Bin& bin = bins_[size_class];
      std::size_t loose = 0;
      std::size_t count = 0;
      for (const auto* list : {&bin.partial, &bin.rested}) {
        for (Page* page = list->front(); page != nullptr; page = page->links.next, ++count) {
          sound = sound && page->size_class() == size_class && !page->is_empty() &&
                  page->place == (list == &bin.partial ? Place::partial : Place::rested);
          loose += list == &bin.partial ? page->free_count() : 0;
          visit(*page);
        }
      }
      sound = sound && loose == bin.loose && count == bin.with_free.value();
      bytes += loose * Layout::shapes[size_class].size;
    }
    return sound && bytes == loose_bytes.value();
  }

 private:
  /// Slots from this size on have their cache lines to themselves.
  static constexpr std::size_t kLeastShared = kKiB;

  /// The pages of one class that have a free slot. The last is used first, having had longest to gather them.
  struct alignas(64) Bin {
    List<Page, &Page::links> partial;
    List<Page, &Page::links> rested;
    Gauge with_free;  ///< in both lists
    std::size_t loose = 0;
    std::size_t least_loose = 0;
    std::uint8_t period = 0;
    std::atomic<bool> has_filled_one{false};
  };

  static std::size_t bytes_in(std::uint64_t pieces) noexcept {
    return static_cast<std::size_t>(std::popcount(pieces)) * kPageSize;
  }

  /// From a class's first page. Marks make new slots resident, so it opens at most as many again as it has.
  static std::size_t worth_taking(const Page& page) noexcept {
    const std::size_t unopened = Layout::shapes[page.size_class()].slots - page.opened();
    return page.free_count() > unopened ? page.free_count() - unopened
                                        : std::max({page.opened(), kPageSize / page.size(), std::size_t{1}});
  }

  /// `sign` is 1, or its negative.
  [[gnu::always_inline]] void count_in(const Page& page, std::size_t sign) noexcept {
    const Shape& shape = Layout::shapes[page.size_class()];
    page_bytes.add(sign * shape.length);
    turnover.count_pages(page.size_class(), sign);
    other_idle_bytes.add(sign * (shape.length - (shape.slots * shape.size)));
    if (page.cold != 0) [[unlikely]] {
      cold_bytes.add(sign * bytes_in(page.cold));
    }
  }

  [[gnu::always_inline]] void subtract_loose(std::size_t size_class, std::size_t slots) noexcept {
    Bin& bin = bins_[size_class];
    bin.loose -= slots;
    bin.least_loose = std::min(bin.least_loose, bin.loose);
    loose_bytes.subtract(slots * Layout::shapes[size_class].size);
  }

  [[gnu::always_inline]] void link(Page& page) noexcept {
    Bin& bin = bins_[page.size_class()];
    bin.partial.push_front(page);
    bin.with_free.add(1);
    page.place = Place::partial;
  }

  [[gnu::always_inline]] void unlink(Page& page, Place place) noexcept {
    Bin& bin = bins_[page.size_class()];
    bin.partial.remove(page);
    bin.with_free.subtract(1);
    page.place = place;
  }

  /// For a held page.
  void rest(Page& page) noexcept {
    Bin& bin = bins_[page.size_class()];
    bin.rested.push_front(page);
    bin.with_free.add(1);
    page.place = Place::rested;
    subtract_loose(page.size_class(), page.free_count());
    other_idle_bytes.add(page.free_count() * page.size());
  }

  /// Any other page stays as it is.
  [[gnu::noinline]] void wake(Page& page) noexcept {
    if (page.place == Place::rested) {
      bins_[page.size_class()].rested.remove(page);
      bins_[page.size_class()].with_free.subtract(1);
      link(page);
      other_idle_bytes.subtract(page.free_count() * page.size());
      add_loose(page.size_class(), page.free_count());
    }
  }

  /// All at once, or a program that keeps using a few slots of the page would free them slowly for good.
  [[gnu::noinline]] void restore_marks(Page& page, Index<Layout>& index) noexcept {
    const std::uint64_t pieces = page.with_starts(page.cold);
    page.for_each_slot_in(pieces, [](void* slot) { Marks<Layout>::set(slot); });
    set_cold(page, page.cold & ~pieces);
    page.lost_marks.store(false, std::memory_order_relaxed);
    index.add(page.start(), page.size_class(), page.opened());
  }

  [[gnu::noinline]] void note_warming(Page& page) noexcept {
    set_cold(page, page.is_full() ? 0 : page.cold & page.vacant());
  }

  void set_cold(Page& page, std::uint64_t pieces) noexcept {
    if (page.cold != pieces) {
      cold_bytes.add(bytes_in(pieces) - bytes_in(std::exchange(page.cold, pieces)));
    }
  }

  std::array<Bin, Layout::classes> bins_{};
};

}  // namespace heapsmith::slot
