#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/core/shards.hpp"
#include "heapsmith/platform/clocks.hpp"
#include "heapsmith/slot/index.hpp"
#include "heapsmith/slot/shard.hpp"
#include "heapsmith/slot/sweep.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith {

/// A parent for `SlotHeap`: blocks on its unit that can carry a label, as those of a `BlockHeap` can.
template <class H>
concept LabellingHeap =
    SizingHeap<H> && H::thread_safe && H::alignment >= slot::kUnit && requires(H& heap, void* block) {
      { heap.malloc_for(1, span::Filling::filled) } -> std::same_as<void*>;
      { heap.set_label(block, block) } -> std::same_as<bool>;
      { heap.label_of(block) } -> std::same_as<void*>;
      { heap.release_within(nullptr, kPageSize) } -> std::same_as<bool>;
    };

namespace slot {

/// The part of `SlotHeap` that deals with its parent: it opens and closes pages, and releases the memory
/// between live slots.
template <SizeClasses Classes, LabellingHeap Super>
class PageStore : public Layer<Super> {
 public:
  using Layout = slot::Layout<Classes>;

 private:
  static constinit inline typename Index<Layout>::FirstTable first_table_{};

 public:
  /// It serves every heap of this type, since a page's address is its own.
  static constinit inline Index<Layout> index{first_table_};

  /// Free slots count as kept, but for those that have gone back.
  void add_usage(Usage& usage) noexcept {
    Usage own;
    heapsmith::add_usage(this->parent(), own);
    const std::size_t idle =
        std::min(loose_bytes() + empty_bytes() + total(&Shard::other_idle_bytes), own.live);
    usage.live += own.live - idle;
    usage.kept += own.kept + idle - std::min(idle, total(&Shard::cold_bytes));
    usage.returned += own.returned + total(&Shard::returned_bytes);
  }

  // These read every shard.

  /// The free slots of pages that are neither rested nor empty.
  [[nodiscard]] std::size_t loose_bytes() noexcept { return total(&Shard::loose_bytes); }

  [[nodiscard]] std::size_t empty_bytes() noexcept {
    return shards_.total([](const Shard& shard) { return shard.empty_pages.bytes(); });
  }

  /// What shards would keep of empty pages, if they might.
  [[nodiscard]] std::size_t room_for_empty_pages() noexcept {
    return shards_.total([](const Shard& shard) { return shard.empty_pages.room(); });
  }

  /// Whether the first or the last has grown markedly since `close_empty_pages`, and since this was last
  /// true.
  [[nodiscard]] bool take_news() noexcept { return news_.set(0) != 0; }

  /// Shards keep no empty page until this lets them: `bytes` in all, or `evenly` an equal share of that.
  void keep_empty_pages(std::size_t bytes, bool evenly) noexcept {
    most_empty_.set(bytes / (evenly ? shards_.count() : 1));
  }

  /// Gives the parent `all` empty pages, or else those that have not been needed since the last such call.
  /// Gives whether there were any.
  bool close_empty_pages(Tidying which) noexcept {
    std::size_t closed = 0;
    for (std::size_t number = 0; number < shards_.count(); ++number) {
      Shard& shard = shards_[number];
      std::size_t unneeded = 0;
      if (const Lock::Entry entry = shard.enter(); entry) {
        unneeded = shard.empty_pages.end_period(which != Tidying::aged);
        shard.ceiling.set(0);
      }
      closed += evict(shard, unneeded);
    }
    return closed > 0;
  }

  /// Releases the whole 4 KiB pieces between live slots: of `all` pages, or else of those that have not been
  /// needed since the last such call. It looks at `most_pages` of each shard and class. Gives how many bytes
  /// went.
  std::size_t rest_pages(Tidying which, std::size_t most_pages = SIZE_MAX) noexcept {
    std::size_t bytes = 0;
    for (std::size_t number = 0; number < shards_.count(); ++number) {
      for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
        Shard& shard = shards_[number];
        bytes += shard.has_any(size_class) ? rest_class(shard, size_class, which, most_pages) : 0;
      }
    }
    return bytes;
  }

  /// For tests: calls `visit(page, shard)` for each page with a free slot, and gives whether the counts agree
  /// with the lists. Requires that no other thread is using the heap.
  template <class Visit>
  [[nodiscard]] bool inspect(Visit visit) {
    bool sound = true;
    for (std::size_t number = 0; number < shards_.count(); ++number) {
      sound = shards_[number].inspect([&](Page& page) { visit(page, number); }) && sound;
    }
    return sound;
  }

  void before_fork() noexcept {
    shards_.before_fork();
    heapsmith::before_fork(this->parent());
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(this->parent(), in_child);
    shards_.after_fork();
  }

 protected:
  using Shard = slot::Shard<Layout>;

  [[gnu::always_inline]] Page* page_of(const void* block) noexcept {
    return static_cast<Page*>(this->label_of(block));
  }

  /// Comes before the parent is asked for `bytes`, so that empty pages do not make the heap grow.
  [[gnu::always_inline]] void make_way(Shard& shard, std::size_t bytes) noexcept {
    if (shard.empty_pages.bytes() > shard.page_bytes.value() / kEmptyShare) [[unlikely]] {
      evict(shard, bytes);
    }
  }

  // The next three require the shard's lock.

  /// False for want of memory.
  bool open(Shard& shard, std::size_t size_class, void* memory) noexcept {
    const Shape& shape = Layout::shapes[size_class];
    const std::size_t kind = Page::record_kind(shape);
    RecordPool& records = shard.records[kind];
    if (!records.reserve(1, Page::kRecordSizes[kind])) {
      return false;
    }
    auto* page = new (records.take(Page::kRecordSizes[kind])) Page(memory, shape, size_class, shard.number());
    if (!this->set_label(memory, page)) {
      static_cast<void>(this->set_label(memory, nullptr));
      records.give(page);
      return false;
    }
    shard.insert(*page);
    shard.empty_pages.note_opened(shape.length, host::coarse_milliseconds());
    return true;
  }

  /// For a page that has emptied, and is off the books. Null if it stays; otherwise its memory, for the
  /// parent.
  [[gnu::always_inline]] void* keep_or_close(Shard& shard, Page& page) noexcept {
    const bool whole = page.cold == 0 && !page.lost_marks.load(std::memory_order_relaxed);
    return whole && shard.empty_pages.keep(page, most_empty_.value()) ? nullptr : close(shard, page, true);
  }

  /// After slots have come back.
  [[gnu::always_inline]] void check_ceiling(Shard& shard) noexcept {
    if (const std::size_t level = shard.loose_bytes.value() + shard.empty_pages.room();
        level > shard.ceiling.value()) [[unlikely]] {
      shard.ceiling.set(level + (level / 8));
      news_.set(1);
    }
  }

  Shards<Shard> shards_;

 private:
  /// Empty pages may be this share of a shard's pages and still stay, or classes would evict each other's.
  static constexpr std::size_t kEmptyShare = 8;
  /// A sweep has the lock for this many pages at a time: a few microseconds.
  static constexpr std::size_t kPagesInStep = 4;

  using Held = typename Sweep<Layout>::Held;

  std::size_t total(Gauge Shard::* gauge) noexcept {
    return shards_.total([=](const Shard& shard) { return (shard.*gauge).value(); });
  }

  /// Requires the lock. Gives the page's memory. One that is closed `early` earns room, if another soon
  /// opens.
  [[gnu::noinline]] void* close(Shard& shard, Page& page, bool early) noexcept {
    const Shape& shape = Layout::shapes[page.size_class()];
    std::byte* memory = page.start();
    if (early) {
      shard.empty_pages.note_closed(shape.length, host::coarse_milliseconds());
    }
    index.remove(memory, page.size_class());
    static_cast<void>(this->set_label(memory, nullptr));
    shard.records[Page::record_kind(shape)].give(&page);
    return memory;
  }

  /// Closes about `bytes` of empty pages, and gives how many.
  [[gnu::noinline]] std::size_t evict(Shard& shard, std::size_t bytes) noexcept {
    std::size_t closed = 0;
    while (closed < bytes) {
      void* memory = nullptr;
      if (const Lock::Entry entry = shard.enter(); Page* page = entry ? shard.empty_pages.evict() : nullptr) {
        closed += Layout::shapes[page->size_class()].length;
        memory = close(shard, *page, false);
      } else {
        break;
      }
      Super::free(memory);
    }
    return closed;
  }

  std::size_t rest_class(Shard& shard, std::size_t size_class, Tidying which,
                         std::size_t most_pages) noexcept {
    std::optional<Sweep<Layout>> sweep;
    if (const Lock::Entry entry = shard.enter(); entry) {
      sweep.emplace(shard, size_class, which == Tidying::all, most_pages);
    }
    std::size_t bytes = 0;
    while (sweep && !sweep->is_over() && !Backlog::must_stop()) {
      std::array<Held, kPagesInStep> room{};
      std::span<Held> held;
      if (const Lock::Entry entry = shard.enter(); entry) {
        held = sweep->hold_unneeded(room, index);
      }
      for (Held& each : held) {
        bytes += release_pieces(each);
        void* emptied = nullptr;
        if (const Lock::Entry entry = shard.enter(); entry && sweep->let_go(each)) {
          emptied = close(shard, *each.page, false);
        }
        if (emptied != nullptr) {
          Super::free(emptied);
        }
      }
    }
    return bytes;
  }

  /// Leaves just those that went in `held`, and gives their bytes.
  std::size_t release_pieces(Held& held) noexcept {
    std::size_t bytes = 0;
    for (std::uint64_t left = held.pieces; left != 0;) {
      const std::uint64_t run = left & ~(left + (left & (~left + 1)));
      const std::size_t length = static_cast<std::size_t>(std::popcount(run)) * kPageSize;
      const bool gone =
          this->release_within(held.page->start() + (std::countr_zero(run) * kPageSize), length);
      if (!gone) {
        // The kernel empties a range up to its first locked page, and only then refuses.
        held.page->for_each_slot_in(run, [](void* slot) { Marks<Layout>::set(slot); });
      }
      bytes += gone ? length : 0;
      held.pieces ^= gone ? 0 : run;
      left ^= run;
    }
    return bytes;
  }

  alignas(kThreadSpacing) SharedGauge most_empty_;  ///< for each shard
  alignas(kThreadSpacing) SharedGauge news_;
};

}  // namespace slot
}  // namespace heapsmith
