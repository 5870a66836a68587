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
#include "heapsmith/span/density.hpp"

namespace heapsmith::slot {

/// The part of `ThreadCacheHeap` that makes and frees blocks.
template <class Slots>
class CacheFront {
  using Layout = typename Slots::Layout;
  using Marks = typename Slots::Marks;
  using Own = OwnCache<Slots>;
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
    void* slot = size - 1 < tiny::kLargest ? Own::get().pop(Layout::direct_class(size)) : nullptr;
    if (slot != nullptr) [[likely]] {
      tiny::clear_past_marks(slot, size);
    }
    return slot;
  }

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    if (size <= Layout::largest_direct) {
      return take(Layout::direct_class(size));
    }
    return take_long(
        size <= Layout::largest ? Layout::class_for(size) : 0, [=] { return slots().malloc_large(size); },
        [](void* slot) { return slot; });
  }

  [[gnu::always_inline]] void free(void* block) noexcept {
    if (!free_quickly(block)) [[unlikely]] {
      free_slowly(block);
    }
  }

  [[nodiscard, gnu::always_inline]] void* malloc_zeroed(std::size_t size) noexcept {
    if (size > Layout::largest_direct) [[unlikely]] {
      return malloc_zeroed_long(size);
    }
    void* block = take(Layout::direct_class(size));
    return block != nullptr ? std::memset(block, 0, unbounded(size)) : nullptr;
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept
    requires AligningHeap<Slots>
  {
    const std::size_t size_class = Layout::class_for(size, boundary);
    if (size_class != 0 && Layout::is_direct(size_class)) {
      return take(size_class);
    }
    if (void* slot = pop_long(size_class)) {
      return slot;
    }
    // These come last, since this is the call that needs most stack.
    return wants_slot(size_class) ? take_slowly(size_class)
                                  : pass([=] { return slots().malloc_large_aligned(size, boundary); });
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

  /// Each other thread keeps the last slot of each direct class, and all where the kernel has no
  /// `membarrier`.
  bool trim() noexcept {
    const bool cached = empty_caches(true);
    return heapsmith::trim(slots()) || cached;
  }

  /// The first half of `trim`. A helper thread has no cache of its own.
  bool empty_caches(bool has_own) noexcept {
    const bool own = has_own && empty_own();
    return Own::all().reclaim(slots(), 0, UINT64_MAX) || own;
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
      if (const Turn turn(Own::get().custody); turn) {
        Own::get().check_for_twins();
      }
    }
  }

  static void describe(Plan& plan) noexcept {
    slots().describe(plan);
    Own::all().describe(Own::get(), plan.caches);
  }

  void before_fork() noexcept { Own::before_fork(); }
  void after_fork(bool in_child) noexcept { Own::after_fork(in_child); }

 protected:
  static void check_live(const void* slot, std::size_t size_class) noexcept {
    if (Marks::is_whole(slot) || Own::get().has_on_top(size_class, slot)) [[unlikely]] {
      abort_on_double_free(slot, Layout::shapes[size_class].size);
    }
  }

  /// For a class past the direct ones, or 0. Gives `prepare(slot)` where a slot is to be had, and else
  /// `large()`.
  template <class Large, class Prepare>
  [[gnu::always_inline]] static void* take_long(std::size_t size_class, Large large,
                                                Prepare prepare) noexcept {
    void* slot = pop_long(size_class);
    if (slot == nullptr && wants_slot(size_class)) [[unlikely]] {
      slot = take_slowly(size_class);
    }
    return slot != nullptr ? prepare(slot) : pass(large);
  }

  /// Gives `allocate()`. If that fails, this thread's cache, the large ones of others and the reserves give
  /// way first.
  template <class Allocate>
  [[gnu::noinline]] static void* pass(Allocate allocate) noexcept {
    void* block = allocate();
    return block == nullptr && give_way() ? allocate() : block;
  }

  /// For a block that `free_quickly` has left.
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

 private:
  /// A thread that has seldom missed for this long is asleep, or loses a few microseconds in refilling. Where
  /// a busy thread needs the room, the shorter time will do.
  static constexpr std::uint64_t kIdleMs = 1000;
  static constexpr std::uint64_t kBrieflyIdleMs = 100;

  [[gnu::always_inline]] static void* take(std::size_t size_class) noexcept {
    void* slot = Own::get().pop(size_class);
    return slot != nullptr ? slot : take_slowly(size_class);
  }

  /// For a class past the direct ones, or 0.
  [[gnu::always_inline]] static void* pop_long(std::size_t size_class) noexcept {
    if (size_class == 0 || !Own::exists()) [[unlikely]] {
      return nullptr;
    }
    Cache& cache = Own::get();
    const Turn turn(cache.custody);
    return turn ? cache.pop(size_class) : nullptr;
  }

  /// If not, the parent is about to be asked.
  [[gnu::noinline]] static bool wants_slot(std::size_t size_class) noexcept {
    if (size_class != 0 && slots().prefers_slot(size_class)) {
      return true;
    }
    Own::audit_if_grown();
    return false;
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
      reclaim_from_idle(CacheBudget::kAssured, kBrieflyIdleMs);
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
    const bool others = Own::all().reclaim(slots(), CacheBudget::kAssured, UINT64_MAX);
    return slots().flush_reserves(Tidying::all) || own || others;
  }

  [[gnu::noinline]] static void* take_slowly(std::size_t size_class) noexcept {
    void* slot = nullptr;
    on_miss([&](Cache& cache) {
      slot = cache.pop_marked(size_class);
      slot = slot != nullptr ? slot : cache.refill(slots(), size_class);
    });
    const auto take_one = [&] { return slots().take(size_class, {&slot, 1}) > 0; };
    return slot != nullptr || take_one() || (give_way() && take_one())
               ? Marks::check_and_clear(slot, size_class)
               : slots().take_larger(size_class);
  }

  [[gnu::noinline]] static void* malloc_zeroed_long(std::size_t size) noexcept {
    return take_long(
        size <= Layout::largest_written ? Layout::class_for(size) : 0,
        [=] { return slots().malloc_large_zeroed(size); },
        [=](void* slot) {
          if (size <= Layout::largest_cleared) {
            return std::memset(slot, 0, unbounded(size));
          }
          span::zero_sparingly(static_cast<std::byte*>(slot), size);
          return slot;
        });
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

  static constinit inline SharedGauge looked_at_ms_;
};

}  // namespace heapsmith::slot
