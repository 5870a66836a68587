#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"
#include "heapsmith/platform/tally.hpp"
#include "heapsmith/slot/own_cache.hpp"
#include "heapsmith/slot/tiny.hpp"

namespace heapsmith {

namespace slot {

/// A `SlotHeap` whose parent can place a block where it has room to grow, as a `GrowthHeap` does.
template <class H>
concept GrowingHeap = requires(H& heap, const void* block) {
  { heap.malloc_growing(1, block, 1) } -> std::same_as<void*>;
};

}  // namespace slot

/// A bounded cache of slots for each thread, in front of a `SlotHeap`, so that most calls take no lock. A
/// thread keeps what it frees, whoever allocated it. All objects of this type are one heap, which lasts as
/// long as the process; code that holds it must not be unloaded.
///
/// By the `slot::Marks`, a second free aborts until the slot is handed out again.
template <class Slots>
class ThreadCacheHeap {
  using Layout = typename Slots::Layout;
  using Marks = typename Slots::Marks;
  using Own = slot::OwnCache<Slots>;
  using Cache = typename Own::Cache;

 public:
  static constexpr std::size_t alignment = Slots::alignment;
  static constexpr bool thread_safe = true;
  static constexpr bool interchangeable = true;
  static constexpr bool shares_parent = true;

  [[nodiscard]] static Slots& slots() noexcept { return Own::slots(); }

  [[nodiscard, gnu::always_inline]] void* malloc_quickly(std::size_t size) noexcept {
    return size <= Layout::largest_direct ? Own::get().pop(Layout::direct_class(size)) : nullptr;
  }

  [[nodiscard, gnu::always_inline]] bool free_quickly(void* block) noexcept {
    const auto found = Slots::index.find(block);
    if (!found.is_slot) [[unlikely]] {
      return false;
    }
    if (Marks::is_whole(block)) [[unlikely]] {
      return false;
    }
    return Own::get().push(found.size_class, block);
  }

  [[nodiscard, gnu::always_inline]] void* malloc_zeroed_quickly(std::size_t size) noexcept
    requires(alignment == kMallocAlignment)
  {
    void* slot = size - 1 < slot::tiny::kLargest ? Own::get().pop(Layout::direct_class(size)) : nullptr;
    if (slot != nullptr) [[likely]] {
      slot::tiny::clear_past_marks(slot, size);
    }
    return slot;
  }

  /// For a slot that stays, or that grows into one from a stack.
  [[nodiscard, gnu::always_inline]] void* resize_quickly(void* block, std::size_t size) noexcept
    requires(alignment == kMallocAlignment)
  {
    const std::size_t size_class = Slots::index.class_of(block);
    Cache& cache = Own::get();
    if (size_class == 0 || size - 1 >= Layout::largest_direct || Marks::is_whole(block) ||
        cache.has_on_top(size_class, block)) [[unlikely]] {
      return nullptr;
    }
    const std::size_t usable = Layout::shapes[size_class].size;
    if (size <= usable) {
      return stays(size_class, size) ? block : nullptr;
    }
    void* moved = size >= roomy(usable) ? cache.pop(Layout::direct_class(size)) : nullptr;
    if (moved == nullptr) [[unlikely]] {
      return nullptr;
    }
    if (usable > slot::tiny::kLargest) {
      return finish_move(block, moved, usable);
    }
    slot::tiny::copy(moved, block, usable);
    return Marks::has_any(moved) || !cache.push(size_class, block) ? finish_move(block, moved, usable)
                                                                   : moved;
  }

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    return size <= Layout::largest ? take_for(size) : pass([=] { return slots().malloc(size); });
  }

  [[gnu::always_inline]] void free(void* block) noexcept {
    if (!free_quickly(block)) [[unlikely]] {
      free_slowly(block);
    }
  }

  [[nodiscard, gnu::always_inline]] void* malloc_zeroed(std::size_t size) noexcept {
    if (size > Layout::largest_written) [[unlikely]] {
      return pass([=] { return slots().malloc_zeroed(size); });
    }
    void* block = take_for(size);
    return block != nullptr ? std::memset(block, 0, unbounded(size)) : nullptr;
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept
    requires AligningHeap<Slots>
  {
    const std::size_t size_class = Layout::class_for(size, boundary);
    if (size_class == 0) {
      return pass([=] { return slots().malloc_aligned(size, boundary); });
    }
    return Layout::shapes[size_class].size <= Layout::largest_direct ? take(size_class)
                                                                     : take_in_turn(size_class);
  }

  [[nodiscard, gnu::always_inline]] std::size_t usable_size(const void* block) noexcept {
    const std::size_t size_class = Slots::index.class_of(block);
    return size_class != 0 ? Layout::shapes[size_class].size : slots().usable_size(block);
  }

  [[nodiscard, gnu::always_inline]] bool owns(const void* block) noexcept
    requires OwningHeap<Slots>
  {
    return Slots::index.class_of(block) != 0 || slots().owns(block);
  }

  [[nodiscard, gnu::always_inline]] void* resize(void* block, std::size_t size) noexcept {
    const auto [size_class, lost_marks] = place_of(block);
    if (size_class == 0) {
      return resize_large(block, size);
    }
    check_live(block, size_class);
    if (lost_marks) [[unlikely]] {
      slots().check_taken(block);
    }
    const std::size_t usable = Layout::shapes[size_class].size;
    if (size <= usable && stays(size_class, size)) {
      return block;
    }
    const bool alone = Layout::shapes[size_class].length == usable && usable > Layout::largest_written;
    return alone && size > usable && slots().make_large(block) ? resize_large(block, size)
                                                               : move_slot(block, usable, size);
  }

  /// Each other thread keeps the last slot of each direct class, and all where the kernel has no
  /// `membarrier`.
  bool trim() noexcept {
    const bool own = empty_own();
    const bool others = Own::all().reclaim(slots(), 0, UINT64_MAX);
    return heapsmith::trim(slots()) || own || others;
  }

  Waiting tidy(Tidying what) noexcept {
    if (what == Tidying::all) {
      Own::all().reclaim(slots(), 0, UINT64_MAX);
    } else if (what == Tidying::aged && Cache::budget.waiting() > 0) {
      reclaim_from_idle(0, kIdleMs);
    }
    Waiting waiting = heapsmith::tidy(slots(), what);
    waiting.bytes += Cache::budget.waiting();
    return waiting;
  }

  /// The slots in other threads' caches count as live, as those of glibc's do.
  void add_usage(Usage& usage) noexcept {
    std::size_t cached = 0;
    Own::with([&](Cache& cache) { cached = cache.bytes(); });
    Usage own;
    slots().add_usage(own);
    cached = std::min(cached, own.live);
    usage = {usage.live + own.live - cached, usage.kept + own.kept + cached, usage.returned + own.returned};
  }

  /// The last chance to report a second free that a write has hidden.
  void on_exit() noexcept {
    if (Own::exists()) {
      if (const slot::Turn turn(Own::get().custody); turn) {
        Own::get().check_for_twins();
      }
    }
  }

  void before_fork() noexcept { Own::before_fork(); }
  void after_fork(bool in_child) noexcept { Own::after_fork(in_child); }

 private:
  /// A thread that has seldom missed for this long is asleep, or loses a few microseconds in refilling. Where
  /// a busy thread needs the room, the shorter time will do.
  static constexpr std::uint64_t kIdleMs = 1000;
  static constexpr std::uint64_t kBrieflyIdleMs = 100;
  /// A large block that shrinks to this becomes a slot: far enough below those that grow as spans not to
  /// bounce.
  static constexpr std::size_t kLargestShrunk = Layout::largest_written / 4;

  /// A slot stays put while it is at least half used.
  static bool stays(std::size_t size_class, std::size_t size) noexcept {
    return size >= Layout::shapes[size_class].size / 2 || size_class == 1;
  }

  /// A slot that creeps up gets an eighth more, so that growth in small steps is linear.
  static std::size_t roomy(std::size_t usable) noexcept { return usable + (usable / 8); }

  [[gnu::always_inline]] static typename Slots::Place place_of(const void* block) noexcept {
    const std::size_t size_class = Slots::index.class_of(block);
    return size_class != 0 ? typename Slots::Place{size_class, false} : slots().place_of(block);
  }

  /// Marks outlive their pages, so bytes that the program never wrote can carry one back to its own slot.
  static void* drop_copied_mark(void* block) noexcept {
    return Marks::has_any(block) && place_of(block).size_class != 0 ? Marks::erase(block) : block;
  }

  static void check_live(const void* slot, std::size_t size_class) noexcept {
    if (Marks::is_whole(slot) || Own::get().has_on_top(size_class, slot)) [[unlikely]] {
      abort_on_double_free(slot, Layout::shapes[size_class].size);
    }
  }

  [[gnu::always_inline]] static void* take(std::size_t size_class) noexcept {
    void* slot = Own::get().pop(size_class);
    return slot != nullptr ? slot : take_slowly(size_class);
  }

  [[gnu::always_inline]] static void* take_in_turn(std::size_t size_class) noexcept {
    void* slot = nullptr;
    if (Own::exists()) [[likely]] {
      Cache& cache = Own::get();
      const slot::Turn turn(cache.custody);
      slot = turn ? cache.pop(size_class) : nullptr;
    }
    return slot != nullptr ? slot : take_slowly(size_class);
  }

  [[gnu::always_inline]] static void* take_for(std::size_t size) noexcept {
    return size <= Layout::largest_direct ? take(Layout::direct_class(size))
                                          : take_in_turn(Layout::class_for(size));
  }

  /// As `Own::with`, for a miss. Misses are also the clock for tidying up.
  template <class Action>
  [[gnu::always_inline]] static bool on_miss(Action action) noexcept {
    if (!Own::exists()) [[unlikely]] {
      Own::count_call();
    }
    bool due = false;
    bool denied = false;
    const bool served = Own::with([&](Cache& cache) {
      action(cache);
      due = cache.chores_are_due();
      denied = due && cache.was_denied();
    });
    if (due) [[unlikely]] {
      do_chores(denied);
    }
    return served;
  }

  [[gnu::noinline]] static void do_chores(bool needs_room) noexcept {
    if (needs_room) {
      reclaim_from_idle(slot::CacheBudget::kAssured, kBrieflyIdleMs);
    }
    Own::age();
  }

  /// Of all that call it, one looks in each `kBrieflyIdleMs`.
  [[gnu::noinline]] static void reclaim_from_idle(std::size_t least_room, std::uint64_t idle_ms) noexcept {
    const std::uint64_t now_ms = host::coarse_milliseconds();
    if (const std::uint64_t last_ms = looked_at_ms_.value();
        now_ms >= last_ms + (least_room > 0 ? kBrieflyIdleMs : 0) && looked_at_ms_.replace(last_ms, now_ms)) {
      Own::all().reclaim(slots(), least_room, now_ms - std::min(now_ms, idle_ms));
    }
  }

  [[gnu::noinline]] static bool empty_own() noexcept {
    bool any = false;
    Own::with([&](Cache& cache) { any = cache.empty_into(slots()); });
    return any;
  }

  [[gnu::noinline, gnu::cold]] static bool give_way() noexcept {
    const bool own = empty_own();
    const bool others = Own::all().reclaim(slots(), slot::CacheBudget::kAssured, UINT64_MAX);
    return slots().flush_reserves(Tidying::all) || own || others;
  }

  /// Gives `allocate()`. If that fails, this thread's cache, the large ones of others and the reserves give
  /// way first.
  template <class Allocate>
  [[gnu::noinline]] static void* pass(Allocate allocate) noexcept {
    void* block = allocate();
    return block == nullptr && give_way() ? allocate() : block;
  }

  [[gnu::noinline]] static void* take_slowly(std::size_t size_class) noexcept {
    void* slot = nullptr;
    on_miss([&](Cache& cache) {
      slot = cache.pop_checking(size_class);
      slot = slot != nullptr ? slot : cache.refill(slots(), size_class);
    });
    slot = slot != nullptr ? slot : pass([=] { return slots().malloc(Layout::shapes[size_class].size); });
    return slot != nullptr ? slot : slots().take_larger(size_class);
  }

  [[gnu::noinline]] static void free_slowly(void* block) noexcept {
    if (const std::size_t size_class = Slots::index.class_of(block); size_class != 0) [[likely]] {
      free_slot(block, {size_class, false});
      return;
    }
    const typename Slots::Place place = slots().place_of(block);
    if (place.size_class == 0) {
      slots().free_large(block);
      return;
    }
    tally::add(tally::Event::frees_by_map);
    if (!place.lost_marks) {
      slots().add_to_index(block);
    }
    free_slot(block, place);
  }

  [[gnu::noinline]] static void free_slot(void* slot, typename Slots::Place place) noexcept {
    check_live(slot, place.size_class);
    if (!place.lost_marks && Own::get().push(place.size_class, slot)) {
      return;
    }
    Marks::set(slot);
    if (!on_miss([=](Cache& cache) {
          place.lost_marks ? cache.give_back(slots(), place.size_class, slot)
                           : cache.overflow(slots(), place.size_class, slot);
        })) {
      slots().give({&slot, 1});
    }
  }

  [[gnu::noinline, gnu::returns_nonnull]] static void* finish_move(void* block, void* moved,
                                                                   std::size_t bytes) noexcept {
    drop_copied_mark(std::memcpy(moved, block, bytes));
    ThreadCacheHeap().free(block);
    return moved;
  }

  [[gnu::noinline]] void* move_slot(void* block, std::size_t usable, std::size_t size) noexcept {
    void* moved = nullptr;
    if constexpr (slot::GrowingHeap<Slots>) {
      moved = size > std::max(usable, Layout::largest_written) ? slots().malloc_growing(size, block, usable)
                                                               : nullptr;
    }
    if (moved != nullptr) {
      free(block);
      return moved;
    }
    moved = malloc(size > usable ? std::max(size, roomy(usable)) : size);
    if (moved == nullptr) {
      return size <= usable ? block : nullptr;
    }
    return finish_move(block, moved, std::min(size, usable));
  }

  /// Resizing comes first, which lets a large shrink give its memory back rather than keep it.
  [[gnu::noinline]] void* resize_large(void* block, std::size_t size) noexcept {
    void* moved = pass([=] { return slots().resize(block, size); });
    void* slot = moved != nullptr && size <= kLargestShrunk ? malloc(size) : nullptr;
    return slot != nullptr ? drop_copied_mark(move_block(*this, moved, slot, size)) : moved;
  }

  static constinit inline SharedGauge looked_at_ms_;
};

}  // namespace heapsmith
