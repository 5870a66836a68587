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

/// The part of `SlotHeap` that deals with its parent: it opens pages, takes slots back, closes the pages that
/// empty, and releases the memory between live slots.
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
        std::min(loose_bytes() + reserved_bytes() + total(&Shard::other_idle_bytes), own.live);
    usage.live += own.live - idle;
    usage.kept += own.kept + idle - std::min(idle, total(&Shard::cold_bytes));
    usage.returned += own.returned + total(&Shard::returned_bytes);
  }

  // These read every shard.

  /// The free slots of pages that are not rested.
  [[nodiscard]] std::size_t loose_bytes() noexcept { return total(&Shard::loose_bytes); }

  [[nodiscard]] std::size_t reserved_bytes() noexcept {
    return shards_.total([](const Shard& shard) { return shard.reserve.bytes(); });
  }

  /// What the shards' reserves have earned.
  [[nodiscard]] std::size_t room_in_reserves() noexcept {
    return shards_.total([](const Shard& shard) { return shard.reserve.room(); });
  }

  /// Whether the first or the last has grown markedly since `flush_reserves`, and since this was last true.
  [[nodiscard]] bool take_news() noexcept { return news_.set(0) != 0; }

  /// Shards reserve nothing until this lets them: `bytes` each, or `evenly` an equal share of that.
  void limit_reserves(std::size_t bytes, bool evenly) noexcept {
    most_reserved_.set(bytes / (evenly ? shards_.count() : 1));
  }

  /// Gives their pages `all` reserved slots, or else those that have not been needed since the last such
  /// call. Gives whether there were any.
  bool flush_reserves(Tidying which) noexcept {
    bool any = false;
    for (std::size_t number = 0; number < shards_.count(); ++number) {
      Shard& shard = shards_[number];
      shard.ceiling.set(0);
      for (std::size_t size_class = Reserve<Layout>::first_class();
           size_class < Layout::classes && shard.reserve.room() + shard.reserve.bytes() > 0; ++size_class) {
        std::size_t unneeded = 0;
        if (const Lock::Entry entry = shard.enter(); entry) {
          unneeded = shard.reserve.end_period(size_class, which != Tidying::aged);
        }
        any = any || unneeded > 0;
        for (; unneeded > 0; unneeded -= std::min(unneeded, kSlotsInStep)) {
          flush(shard, size_class, std::min(unneeded, kSlotsInStep));
        }
      }
    }
    return any;
  }

  /// Takes back slots of one class, and uses `slots` as its scratch space.
  void give(std::span<void*> slots) noexcept {
    Backlog::note_work();
    give_to_pages(slots);
  }

  /// The same, for slots that are likely to be wanted again at once. Requires that none is of a page that has
  /// lost marks.
  [[gnu::always_inline]] void give_for_reuse(std::size_t size_class, std::span<void*> slots) noexcept {
    const std::size_t kept = size_class >= Reserve<Layout>::first_class() ? reserve(size_class, slots) : 0;
    if (kept < slots.size()) {
      give(slots.subspan(kept));
    }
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

  /// A slot whose page has gone was freed twice.
  [[gnu::always_inline]] Page& live_page_of(const void* slot) noexcept {
    Page* page = page_of(slot);
    if (page == nullptr) [[unlikely]] {
      abort_on_invalid_free(slot);
    }
    return *page;
  }

  /// Comes before the parent is asked for `bytes`, so that a reserve does not make the heap grow.
  [[gnu::always_inline]] void make_way(Shard& shard, std::size_t bytes) noexcept {
    if (has_too_much_reserved(shard, bytes)) [[unlikely]] {
      flush_for(shard, bytes);
    }
  }

  /// Requires the shard's lock. False for want of memory.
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
    shard.reserve.note_opened();
    return true;
  }

  /// Requires the lock, and that the page is off the books. Gives its memory.
  [[gnu::noinline]] void* close(Shard& shard, Page& page) noexcept {
    std::byte* memory = page.start();
    index.remove(memory, page.size_class());
    static_cast<void>(this->set_label(memory, nullptr));
    shard.records[Page::record_kind(Layout::shapes[page.size_class()])].give(&page);
    return memory;
  }

  Shards<Shard> shards_;
  alignas(kThreadSpacing) std::array<Lenders, Layout::classes> lenders_{};

 private:
  /// This share of a shard's pages may be reserved and still stay, or classes would flush each other's. Where
  /// the pages are long and few, their numbers vary more, and so may this many of them, up to a third.
  static constexpr std::size_t kReservedShare = 16;
  static constexpr std::size_t kPagesReserved = 48;
  /// In one hold of the lock.
  static constexpr std::size_t kSlotsInStep = 8;
  static constexpr std::size_t kMostClosed = 4;
  /// A sweep has the lock for this many pages at a time: a few microseconds.
  static constexpr std::size_t kPagesInStep = 4;

  using Held = typename Sweep<Layout>::Held;

  [[gnu::noinline]] std::size_t total(Gauge Shard::* gauge) noexcept {
    return shards_.total([=](const Shard& shard) { return (shard.*gauge).value(); });
  }

  /// Requires the lock.
  [[gnu::always_inline]] void check_ceiling(Shard& shard) noexcept {
    if (const std::size_t level = shard.loose_bytes.value() + shard.reserve.room();
        level > shard.ceiling.value()) [[unlikely]] {
      shard.ceiling.set(level + (level / 8));
      news_.set(1);
    }
  }

  /// In the shard that the first came from, whose threads are the ones that allocate. Gives how many.
  [[gnu::noinline]] std::size_t reserve(std::size_t size_class, std::span<void*> slots) noexcept {
    Backlog::note_work();
    Shard& shard = shards_[live_page_of(slots.front()).shard()];
    const Lock::Entry entry = shard.enter();
    if (!entry) {
      return 0;
    }
    check_ceiling(shard);
    return shard.reserve.keep(size_class, slots, most_reserved_.value());
  }

  /// To ask for `bytes` more.
  static bool has_too_much_reserved(const Shard& shard, std::size_t bytes) noexcept {
    const std::size_t pages = shard.page_bytes.value();
    const std::size_t for_few_pages =
        bytes <= Layout::longest ? std::min(kPagesReserved * bytes, pages / 3) : 0;
    return shard.reserve.bytes() >
           (shard.reserve.is_stale() ? 0 : std::max(pages / kReservedShare, for_few_pages));
  }

  /// Fills `slots` from its end, and gives that part.
  [[gnu::noinline]] static std::span<void*> unreserve(Shard& shard, std::size_t size_class,
                                                      std::span<void*> slots) noexcept {
    const Lock::Entry entry = shard.enter();
    return slots.last(entry ? shard.reserve.take(size_class, slots) : 0);
  }

  /// Gives whether there were any.
  [[gnu::always_inline]] bool flush(Shard& shard, std::size_t size_class, std::size_t count) noexcept {
    std::array<void*, kSlotsInStep> room;  // NOLINT(cppcoreguidelines-pro-type-member-init)
    const std::span<void*> slots = unreserve(shard, size_class, std::span(room).first(count));
    give_to_pages(slots);
    return !slots.empty();
  }

  [[gnu::noinline]] static std::size_t fullest_reserve(Shard& shard) noexcept {
    const Lock::Entry entry = shard.enter();
    return entry ? shard.reserve.fullest() : 0;
  }

  /// Until pages of about `bytes` have closed.
  [[gnu::noinline]] void flush_for(Shard& shard, std::size_t bytes) noexcept {
    const std::size_t goal = shard.page_bytes.value() - std::min(shard.page_bytes.value(), bytes);
    for (std::size_t size_class = fullest_reserve(shard);
         size_class != 0 && shard.page_bytes.value() > goal && has_too_much_reserved(shard, bytes);) {
      if (!flush(shard, size_class, std::min<std::size_t>(Layout::shapes[size_class].slots, kSlotsInStep))) {
        size_class = fullest_reserve(shard);
      }
    }
  }

  /// The memory of pages that have closed, which goes to the parent once the lock is free.
  struct Closed {
    std::size_t count = 0;
    std::array<void*, kMostClosed> memory;  // NOLINT(cppcoreguidelines-pro-type-member-init)
  };

  [[gnu::noinline]] void give_to_pages(std::span<void*> slots) noexcept {
    while (!slots.empty()) {
      Closed closed;  // NOLINT(cppcoreguidelines-pro-type-member-init)
      slots = slots.first(give_to_one_shard(slots, closed));
      while (closed.count > 0) {
        Super::free(closed.memory[--closed.count]);
      }
    }
  }

  /// Takes back the slots of the first one's shard. Gives how many others it has moved to the front.
  [[gnu::noinline]] std::size_t give_to_one_shard(std::span<void*> slots, Closed& closed) noexcept {
    const Page& first = live_page_of(slots.front());
    const std::size_t number = first.shard();
    const std::size_t size_class = first.size_class();
    Shard& shard = shards_[number];
    const Lock::Entry entry = shard.enter();
    if (!entry) [[unlikely]] {
      return 0;
    }
    std::size_t others = 0;
    void** const end = slots.data() + slots.size();
    for (void** next = slots.data(); next != end;) {
      Page* page = closed.count < kMostClosed ? &live_page_of(*next) : nullptr;
      if (page == nullptr || page->shard() != number) [[unlikely]] {
        slots[others++] = *next++;
        continue;
      }
      next = shard.give(*page, size_class, next, end);
      if (page->is_empty() && page->place == Page::Place::partial) [[unlikely]] {
        closed.memory[closed.count++] = page;
      }
    }
    shard.add_loose(size_class, slots.size() - others);
    for (void*& each : std::span(closed.memory).first(closed.count)) {
      shard.remove(*static_cast<Page*>(each));
      each = close(shard, *static_cast<Page*>(each));
    }
    if (shard.has_spare(size_class)) {
      lenders_[size_class].add(number);
    }
    check_ceiling(shard);
    return others;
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
          emptied = close(shard, *each.page);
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

  alignas(kThreadSpacing) SharedGauge most_reserved_;  ///< for each shard
  alignas(kThreadSpacing) SharedGauge news_;
};

}  // namespace slot
}  // namespace heapsmith
