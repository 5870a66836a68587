#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>

#include "heapsmith/core/record_pool.hpp"
#include "heapsmith/platform/lock.hpp"
#include "heapsmith/slot/index.hpp"
#include "heapsmith/slot/marks.hpp"
#include "heapsmith/slot/page.hpp"
#include "heapsmith/core/gauge.hpp"

namespace heapsmith::slot {

/// The books of some pages. Only the gauges and `has_` functions may be used without the lock.
///
/// A free slot is *loose* until its page is rested. A rested page is used last, and any use wakes it.
///
/// The index has just those slots that would have a mark if they were free: none that is yet to be handed
/// out, and none of a page that has lost marks.
template <class Layout>
class alignas(kThreadSpacing) Shard {
  using Place = Page::Place;

 public:
  Lock lock;
  Gauge loose_bytes;
  Gauge other_idle_bytes;  ///< in rested pages, and past the last slot of every page
  Gauge cold_bytes;
  Gauge returned_bytes;
  std::array<RecordPool, Page::kRecordSizes.size()> records;

  [[nodiscard]] bool has_any(std::size_t row) const noexcept { return bins_[row].listed.value() > 0; }
  [[nodiscard]] bool has_several(std::size_t row) const noexcept { return bins_[row].listed.value() > 1; }

  [[nodiscard]] bool has_filled_one(std::size_t row) const noexcept {
    return bins_[row].has_filled_one.load(std::memory_order_relaxed);
  }

  void open(Page& page) noexcept {
    const Shape& shape = Layout::shapes[page.row()];
    list(page);
    add_loose(page.row(), shape.slots);
    other_idle_bytes.add(tail_of(shape));
  }

  /// Takes an empty page off the books; it must be roomy.
  void close(Page& page) noexcept {
    const Shape& shape = Layout::shapes[page.row()];
    unlist(page, Place::full);
    subtract_loose(page.row(), shape.slots);
    other_idle_bytes.subtract(tail_of(shape));
    set_cold(page, 0);
  }

  struct Taken {
    std::size_t count = 0;
    std::size_t unmarked = 0;  ///< the last that were taken; the caller marks them, which may fault
  };

  /// Fills `slots` from its end.
  Taken take(std::size_t row, std::span<void*> slots, Index<Layout>& index) noexcept {
    Bin& bin = bins_[row];
    if (bin.roomy.back() == nullptr && bin.rested.back() != nullptr) [[unlikely]] {
      wake(*bin.rested.back());
    }
    std::size_t left = slots.size();
    std::size_t unmarked = 0;
    for (Page* page = bin.roomy.back(); left > 0 && unmarked == 0 && page != nullptr;
         page = bin.roomy.back()) {
      if (page->lost_marks.load(std::memory_order_relaxed)) [[unlikely]] {
        restore_marks(*page, index);
      }
      left -= page->take(slots.data() + left, left);
      page->used_in = bin.period;
      unmarked = page->opened() < Layout::shapes[row].slots ? page->open_up_to(slots[left]) : 0;
      if (unmarked > 0) {
        index.add(page->start(), row, page->opened());
      }
      if (page->cold != 0) [[unlikely]] {
        note_warming(*page);
      }
      if (page->is_full()) {
        unlist(*page, Place::full);
        bin.has_filled_one.store(true, std::memory_order_relaxed);
      }
    }
    subtract_loose(row, slots.size() - left);
    return {slots.size() - left, unmarked};
  }

  /// As `Page::give`. The caller then counts the slots in with `add_loose`.
  [[gnu::always_inline]] void** give(Page& page, std::size_t row, void** next, void** end) noexcept {
    if (page.place != Place::roomy) {
      page.place == Place::full ? list(page) : wake(page);
    }
    page.used_in = bins_[row].period;
    return page.give(next, end, [=](const void* slot) { Marks<Layout>::check(slot, row); });
  }

  void add_loose(std::size_t row, std::size_t slots) noexcept {
    bins_[row].loose += slots;
    loose_bytes.add(slots * Layout::shapes[row].size);
  }

  /// One walk over a row's roomy pages.
  struct Sweep {
    std::size_t row;
    bool all;
    std::size_t pages_left;
    std::size_t surplus;  ///< slots that were loose throughout the last period
  };

  /// A page whose `pieces` are the holder's to give back.
  struct Held {
    Page* page;
    std::uint64_t pieces;
    std::size_t free_count;
  };

  /// Unless it is for `all` pages, this begins a new period.
  [[nodiscard]] Sweep begin_sweep(std::size_t row, bool all) noexcept {
    Bin& bin = bins_[row];
    if (all) {
      return {row, all, bin.roomy_count, 0};
    }
    ++bin.period;
    return {row, all, bin.roomy_count, std::exchange(bin.least_loose, bin.loose)};
  }

  /// Goes on for at most as many pages as `held` has room for, and gives those that it now holds.
  [[nodiscard]] std::span<Held> hold_unneeded(Sweep& sweep, std::span<Held> held,
                                              Index<Layout>& index) noexcept {
    Bin& bin = bins_[sweep.row];
    std::size_t count = 0;
    std::size_t steps = std::min(sweep.pages_left, held.size());
    for (sweep.pages_left -= steps; steps > 0 && bin.roomy.back() != nullptr; --steps) {
      Page& page = *bin.roomy.back();
      unlist(page, Place::held);
      if (!is_unneeded(page, sweep)) {
        list(page);
      } else if (const std::uint64_t pieces = page.vacant() & ~page.cold; pieces != 0) {
        held[count++] = {&page, pieces, page.free_count()};
        if (page.with_starts(pieces) != 0) {
          page.lost_marks.store(true, std::memory_order_relaxed);
          index.remove(page.start(), sweep.row);
        }
      } else {
        rest(page);
      }
    }
    return held.first(count);
  }

  /// Ends a hold, in which `pieces` have gone back. The page may have become empty meanwhile.
  void let_go(const Held& held) noexcept {
    Page& page = *held.page;
    returned_bytes.add(bytes_in(held.pieces));
    set_cold(page, page.cold | held.pieces);
    page.free_count() == held.free_count ? rest(page) : list(page);
  }

  /// For tests: calls `visit(page, row)` for each listed page, and gives whether the counts agree with them.
  template <class Visit>
  [[nodiscard]] bool inspect(Visit visit) {
    bool sound = true;
    std::size_t bytes = 0;
    for (std::size_t row = 1; row < Layout::rows; ++row) {
      const Bin& bin = bins_[row];
      std::size_t loose = 0;
      std::size_t roomy = 0;
      std::size_t rested = 0;
      for (Page* page = bin.roomy.front(); page != nullptr; page = page->links.next, ++roomy) {
        sound = sound && page->place == Place::roomy;
        loose += page->free_count();
        visit(*page, row);
      }
      for (Page* page = bin.rested.front(); page != nullptr; page = page->links.next, ++rested) {
        sound = sound && page->place == Place::rested;
        visit(*page, row);
      }
      sound = sound && loose == bin.loose && roomy == bin.roomy_count && roomy + rested == bin.listed.value();
      bytes += loose * Layout::shapes[row].size;
    }
    return sound && bytes == loose_bytes.value();
  }

 private:
  /// The pages of one row that have a free slot. The last is used first, having had longest to gather them.
  struct alignas(64) Bin {
    List<Page, &Page::links> roomy;
    List<Page, &Page::links> rested;
    Gauge listed;
    std::size_t loose = 0;
    std::size_t least_loose = 0;
    std::uint32_t roomy_count = 0;
    std::uint8_t period = 0;
    std::atomic<bool> has_filled_one{false};
  };

  static std::size_t tail_of(const Shape& shape) noexcept {
    return shape.length - (shape.slots * shape.size);
  }

  static std::size_t bytes_in(std::uint64_t pieces) noexcept {
    return static_cast<std::size_t>(std::popcount(pieces)) * kPageSize;
  }

  /// Pages take turns, so a busy program can keep visiting far more nearly empty ones than it needs.
  bool is_unneeded(const Page& page, Sweep& sweep) const noexcept {
    const bool unused = static_cast<std::uint8_t>(bins_[sweep.row].period - page.used_in) > 1;
    const bool surplus = page.free_count() <= sweep.surplus &&
                         8 * page.free_count() >= std::size_t{7} * Layout::shapes[sweep.row].slots;
    sweep.surplus -= unused || surplus ? std::min(sweep.surplus, page.free_count()) : 0;
    return sweep.all || unused || surplus;
  }

  void subtract_loose(std::size_t row, std::size_t slots) noexcept {
    Bin& bin = bins_[row];
    bin.loose -= slots;
    bin.least_loose = std::min(bin.least_loose, bin.loose);
    loose_bytes.subtract(slots * Layout::shapes[row].size);
  }

  [[gnu::always_inline]] void list(Page& page) noexcept {
    Bin& bin = bins_[page.row()];
    bin.roomy.push_front(page);
    ++bin.roomy_count;
    bin.listed.add(1);
    page.place = Place::roomy;
  }

  [[gnu::always_inline]] void unlist(Page& page, Place place) noexcept {
    Bin& bin = bins_[page.row()];
    bin.roomy.remove(page);
    --bin.roomy_count;
    bin.listed.subtract(1);
    page.place = place;
  }

  void rest(Page& page) noexcept {
    Bin& bin = bins_[page.row()];
    bin.rested.push_front(page);
    bin.listed.add(1);
    page.place = Place::rested;
    subtract_loose(page.row(), page.free_count());
    other_idle_bytes.add(page.free_count() * page.size());
  }

  /// A held page stays as it is.
  [[gnu::noinline]] void wake(Page& page) noexcept {
    if (page.place == Place::rested) {
      bins_[page.row()].rested.remove(page);
      bins_[page.row()].listed.subtract(1);
      list(page);
      other_idle_bytes.subtract(page.free_count() * page.size());
      add_loose(page.row(), page.free_count());
    }
  }

  /// All at once, or a program that keeps using a few slots of the page would free them slowly for good.
  [[gnu::noinline]] void restore_marks(Page& page, Index<Layout>& index) noexcept {
    const std::uint64_t pieces = page.with_starts(page.cold);
    page.for_each_slot_in(pieces, [](void* slot) { Marks<Layout>::set(slot); });
    set_cold(page, page.cold & ~pieces);
    page.lost_marks.store(false, std::memory_order_relaxed);
    index.add(page.start(), page.row(), page.opened());
  }

  [[gnu::noinline]] void note_warming(Page& page) noexcept {
    set_cold(page, page.is_full() ? 0 : page.cold & page.vacant());
  }

  void set_cold(Page& page, std::uint64_t pieces) noexcept {
    if (page.cold != pieces) {
      cold_bytes.add(bytes_in(pieces) - bytes_in(std::exchange(page.cold, pieces)));
    }
  }

  std::array<Bin, Layout::rows> bins_{};
};

}  // namespace heapsmith::slot
