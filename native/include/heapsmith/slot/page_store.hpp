#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <span>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/core/shards.hpp"
#include "heapsmith/slot/index.hpp"
#include "heapsmith/slot/shard.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith {

/// A parent for `SlotHeap`: `malloc_for` gives blocks on its unit that can carry a label, as that of a
/// `BlockHeap` does.
template <class H>
concept LabellingHeap = SizingHeap<H> && H::thread_safe && (H::unit >= slot::kUnit || H::unit < kPageSize) &&
                        requires(H& heap, void* block) {
                          { heap.malloc_for(1, span::Filling::filled) } -> std::same_as<void*>;
                          { heap.set_label(block, block) } -> std::same_as<bool>;
                          { heap.label_of(block) } -> std::same_as<void*>;
                          { heap.release_within(nullptr, kPageSize) } -> std::same_as<bool>;
                        };

namespace slot {

static_assert(kUnit == span::kLabelUnit, "Each page must have labels of its own.");

/// The part of `SlotHeap` that deals with its parent: it opens pages, takes slots back, and closes the pages
/// that empty.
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
    const Idle idle = idle_bytes();
    const std::size_t bytes = std::min(idle.all, own.live);
    usage.live += own.live - bytes;
    usage.kept += own.kept + bytes - std::min(bytes, idle.released);
    usage.returned += own.returned + total(&Shard::returned_bytes);
  }

  // These read every shard.

  struct Idle {
    std::size_t all;
    std::size_t released;
  };

  /// In pages, and in no thread's hands.
  [[nodiscard]] Idle idle_bytes() noexcept {
    return {loose_bytes() + reserved_bytes() + total(&Shard::other_idle_bytes), total(&Shard::cold_bytes)};
  }

  /// The free slots of pages that are not rested.
  [[nodiscard]] std::size_t loose_bytes() noexcept { return total(&Shard::loose_bytes); }

  [[nodiscard]] std::size_t reserved_bytes() noexcept {
    return shards_.total([](const Shard& shard) { return shard.reserve.bytes(); });
  }

  /// Whether a shard's loose slots and the room in its reserve have passed its ceiling, since the last call.
  [[nodiscard]] bool take_news() noexcept { return news_.set(0) != 0; }

  /// Takes back slots of one class, and uses `slots` as its scratch space.
  void give(std::span<void*> slots) noexcept {
    Backlog::note_work();
    give_to_pages(slots);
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

  void describe(Plan& plan) noexcept {
    this->parent().describe(plan);
    const Shard& first = shards_[0];
    plan.slots.shards = shards_.describe();
    for (std::size_t kind = 0; kind < first.records.size(); ++kind) {
      plan.slots.pools[kind] = first.records[kind].describe(&first, Page::kRecordSizes[kind]);
    }
    Page::describe(plan.slots);
    first.reserve.describe(&first, plan.slots);
    plan.slots.returned = offset_in(&first, &first.returned_bytes);
    plan.slots.shapes = address_of(&Layout::shapes);
    plan.slots.classes = Layout::classes;
    plan.index = index.describe();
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

  /// Whether the caller is a signal handler that would lose slots or pages by giving them back.
  [[nodiscard, gnu::noinline]] bool would_lose_memory() noexcept {
    if constexpr (requires(Super& parent) { parent.is_interrupted(); }) {
      if (this->parent().is_interrupted()) {
        return true;
      }
    }
    return shards_.is_interrupted();
  }

  /// A slot whose page has gone was freed twice.
  [[gnu::always_inline]] Page& live_page_of(const void* slot) noexcept {
    Page* page = page_of(slot);
    if (page == nullptr) [[unlikely]] {
      abort_on_invalid_free(slot);
    }
    return *page;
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
      page->retire();
      records.give(page);
      return false;
    }
    shard.insert(*page);
    shard.reserve.note_opened();
    return true;
  }

  /// Requires the lock, and that the page is off the books. Gives its memory.
  [[gnu::noinline]] void* close(Shard& shard, Page& page) noexcept {
    std::byte* memory = page.memory();
    index.remove(page.start(), page.size_class());
    static_cast<void>(this->set_label(memory, nullptr));
    page.retire();
    shard.records[Page::record_kind(Layout::shapes[page.size_class()])].give(&page);
    return memory;
  }

  /// Requires the lock.
  [[gnu::always_inline]] void check_ceiling(Shard& shard) noexcept {
    if (const std::size_t level = shard.loose_bytes.value() + shard.reserve.room();
        level > shard.ceiling.value()) [[unlikely]] {
      shard.ceiling.set(level + (level / 8));
      news_.set(1);
    }
  }

  [[gnu::noinline]] void give_to_pages(std::span<void*> slots) noexcept {
    while (!slots.empty()) {
      Closed closed;  // NOLINT(cppcoreguidelines-pro-type-member-init)
      slots = slots.first(give_to_one_shard(slots, closed));
      while (closed.count > 0) {
        Super::free(closed.memory[--closed.count]);
      }
    }
  }

  Shards<Shard> shards_;
  alignas(kThreadSpacing) std::array<Lenders, Layout::classes> lenders_{};

 private:
  /// In one hold of the lock.
  static constexpr std::size_t kMostClosed = 4;

  [[gnu::noinline]] std::size_t total(Gauge Shard::* gauge) noexcept {
    return shards_.total([=](const Shard& shard) { return (shard.*gauge).value(); });
  }

  /// The memory of pages that have closed, which goes to the parent once the lock is free.
  struct Closed {
    std::size_t count = 0;
    std::array<void*, kMostClosed> memory;  // NOLINT(cppcoreguidelines-pro-type-member-init)
  };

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

  alignas(kThreadSpacing) SharedGauge news_;
};

}  // namespace slot
}  // namespace heapsmith
