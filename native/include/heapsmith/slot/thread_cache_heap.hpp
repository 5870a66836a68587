#pragma once

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <utility>

#include "heapsmith/core/immortal.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"
#include "heapsmith/platform/errno_guard.hpp"
#include "heapsmith/platform/thread_key.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/slot/caches.hpp"
#include "heapsmith/slot/homes.hpp"
#include "heapsmith/slot/thread_cache.hpp"

namespace heapsmith {

/// A bounded cache of slots for each thread, in front of a `SlotHeap`, so that most calls take no lock. A
/// thread keeps what it frees, whoever allocated it. All objects of this type are one heap, which lasts as
/// long as the process; code that holds it must not be unloaded.
///
/// By the `slot::Marks`, a second free aborts until the slot is handed out again.
template <class Slots>
class ThreadCacheHeap {
  using Layout = typename Slots::Layout;
  using Marks = typename Slots::Marks;
  using Cache = slot::ThreadCache<Slots>;

 public:
  static constexpr std::size_t alignment = Slots::alignment;
  static constexpr bool thread_safe = true;
  static constexpr bool interchangeable = true;
  static constexpr bool shares_parent = true;

  [[nodiscard]] static Slots& slots() noexcept { return storage_.heap; }

  [[nodiscard, gnu::always_inline]] void* malloc_quickly(std::size_t size) noexcept {
    return size <= Layout::largest_listed ? own_->pop(Layout::listed_row(size)) : nullptr;
  }

  [[nodiscard, gnu::always_inline]] bool free_quickly(void* block) noexcept {
    const auto found = Slots::index.find(block);
    if (!found.is_slot) [[unlikely]] {
      return false;
    }
    if (Marks::is_whole(block)) [[unlikely]] {
      return false;
    }
    return own_->push(found.row, block);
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
    if (size > Layout::largest) [[unlikely]] {
      return pass([=] { return slots().malloc_zeroed(size); });
    }
    void* block = take_for(size);
    return block != nullptr ? std::memset(block, 0, unbounded(size)) : nullptr;
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept
    requires AligningHeap<Slots>
  {
    const std::size_t row = Layout::row_for(size, boundary);
    if (row == 0) {
      return pass([=] { return slots().malloc_aligned(size, boundary); });
    }
    return Layout::shapes[row].size <= Layout::largest_listed ? take(row) : take_in_turn(row);
  }

  [[nodiscard, gnu::always_inline]] std::size_t usable_size(const void* block) noexcept {
    const auto found = Slots::index.find(block);
    return found.is_slot ? Layout::shapes[found.row].size : slots().usable_size(block);
  }

  [[nodiscard, gnu::always_inline]] bool owns(const void* block) noexcept
    requires OwningHeap<Slots>
  {
    return Slots::index.find(block).is_slot || slots().owns(block);
  }

  /// A slot stays put while it is at least half used.
  [[nodiscard, gnu::always_inline]] void* resize(void* block, std::size_t size) noexcept {
    const auto [row, lost_marks] = place_of(block);
    if (row == 0) {
      return resize_large(block, size);
    }
    check_live(block, row);
    if (lost_marks) [[unlikely]] {
      slots().check_taken(block);
    }
    const std::size_t usable = Layout::shapes[row].size;
    return size <= usable && (size >= usable / 2 || row == 1) ? block : move_slot(block, usable, size);
  }

  /// Each other thread keeps the last slot of each listed row, and all where the kernel has no `membarrier`.
  bool trim() noexcept {
    const bool own = empty_own();
    const bool others = rob(Tidying::all);
    return heapsmith::trim(slots()) || own || others;
  }

  /// A thread that has not missed for a period is asleep, or loses a few microseconds in refilling.
  Waiting tidy(Tidying what) noexcept {
    const std::uint64_t now_ms = host::coarse_milliseconds();
    if (what == Tidying::all) {
      rob(what);
    } else if (what == Tidying::aged && Cache::room_in_all() > Cache::kWorthCalling &&
               now_ms >= robbed_at_ms_ + kRobbingMs) {
      robbed_at_ms_ = now_ms;
      rob(what);
    }
    Waiting waiting = heapsmith::tidy(slots(), what);
    waiting.bytes += Cache::room_in_all() > Cache::kWorthCalling ? Cache::room_in_all() : 0;
    return waiting;
  }

  /// The slots in other threads' caches count as live, as those of glibc's do.
  void add_usage(Usage& usage) noexcept {
    std::size_t cached = 0;
    with_own([&](Cache& cache) { cached = cache.bytes(); });
    Usage own;
    slots().add_usage(own);
    cached = std::min(cached, own.live);
    usage = {usage.live + own.live - cached, usage.kept + own.kept + cached, usage.returned + own.returned};
  }

  /// The last chance to report a second free that a write has hidden.
  void on_exit() noexcept {
    if (Cache* cache = own_; cache != &no_cache_) {
      if (const slot::Turn turn(cache->custody()); turn) {
        cache->check_for_twins();
      }
    }
  }

  void before_fork() noexcept {
    slots().before_fork();
    caches_.before_fork();
  }

  /// A child does without a cache that was being robbed.
  void after_fork(bool in_child) noexcept {
    if (in_child) {
      own_ = own_->custody().claimed ? &no_cache_ : own_;
      Cache::reset_room_in_all(own_->room_bytes());
    }
    caches_.after_fork(in_child, own_ != &no_cache_ ? own_ : nullptr);
    slots().after_fork(in_child);
  }

 private:
  /// The room in all threads' caches together, and the bounds on one thread's share of that.
  static constexpr std::size_t kAllCaches = 8 * kMiB;
  static constexpr std::size_t kLeastBudget = 256 * kKiB;
  static constexpr std::size_t kMostBudget = 4 * kMiB;
  /// A thread gets a cache after this many calls, so that one with a few objects costs no more than those.
  static constexpr std::uint8_t kCallsBeforeCache = 16;
  static constexpr std::uint8_t kEnded = UINT8_MAX;
  static constexpr std::size_t kHomeBytes = Cache::home_bytes();
  static constexpr std::uint64_t kRobbingMs = 1000;
  /// A large block that shrinks to this becomes a slot: far enough below the last class not to bounce.
  static constexpr std::size_t kLargestShrunk = Layout::largest / 4;

  [[gnu::always_inline]] static typename Slots::Place place_of(const void* block) noexcept {
    const auto found = Slots::index.find(block);
    return found.is_slot ? typename Slots::Place{found.row, false} : slots().place_of(block);
  }

  /// Marks outlive their pages, so bytes that the program never wrote can carry one back to its own slot.
  static void* drop_copied_mark(void* block) noexcept {
    return place_of(block).row != 0 && Marks::has_any(block) ? Marks::clear(block) : block;
  }

  static void check_live(const void* slot, std::size_t row) noexcept {
    if (Marks::is_whole(slot) || own_->has_on_top(row, slot)) [[unlikely]] {
      abort_on_double_free(slot, Layout::shapes[row].size);
    }
  }

  static std::size_t budget() noexcept {
    const unsigned caches = std::max(caches_.count(), 1U);
    return std::clamp<std::size_t>(static_cast<unsigned>(kAllCaches) / caches, kLeastBudget, kMostBudget);
  }

  [[gnu::always_inline]] static void* take(std::size_t row) noexcept {
    void* slot = own_->pop(row);
    return slot != nullptr ? slot : take_slowly(row);
  }

  [[gnu::always_inline]] static void* take_in_turn(std::size_t row) noexcept {
    void* slot = nullptr;
    if (Cache* cache = own_; cache != &no_cache_) [[likely]] {
      const slot::Turn turn(cache->custody());
      slot = turn ? cache->pop(row) : nullptr;
    }
    return slot != nullptr ? slot : take_slowly(row);
  }

  [[gnu::always_inline]] static void* take_for(std::size_t size) noexcept {
    return size <= Layout::largest_listed ? take(Layout::listed_row(size))
                                          : take_in_turn(Layout::row_for(size));
  }

  /// Calls `action(cache)` if this thread has one and can have a turn at it, and gives whether it did.
  template <class Action>
  [[gnu::always_inline]] static bool with_own(Action action) noexcept {
    Cache& cache = *own_;
    if (&cache == &no_cache_) [[unlikely]] {
      return false;
    }
    const slot::Turn turn(cache.custody());
    if (turn) [[likely]] {
      cache.recover(slots());
      action(cache);
    }
    return static_cast<bool>(turn);
  }

  /// The same for a miss. Misses are also the clock for tidying up.
  template <class Action>
  [[gnu::always_inline]] static bool on_miss(Action action) noexcept {
    if (own_ == &no_cache_) [[unlikely]] {
      count_call_without_cache();
    }
    bool due = false;
    const bool served = with_own([&](Cache& cache) {
      if (cache.count_miss()) [[unlikely]] {
        cache.sweep(slots());
        due = true;
      }
      action(cache);
      due = cache.has_given_much() || due;
    });
    if (due) [[unlikely]] {
      age();
    }
    return served;
  }

  [[gnu::noinline]] static void age() noexcept {
    if constexpr (requires { slots().age(); }) {
      slots().age();
    }
  }

  [[gnu::noinline]] static bool empty_own() noexcept {
    bool any = false;
    with_own([&](Cache& cache) { any = cache.empty_into(slots()); });
    return any;
  }

  static bool rob(Tidying which) noexcept {
    return caches_.claim_each(which, [](Cache& cache) { cache.rob(slots()); });
  }

  /// Gives `allocate()`. If that fails, this thread's cache gives way first.
  template <class Allocate>
  [[gnu::noinline]] static void* pass(Allocate allocate) noexcept {
    void* block = allocate();
    return block == nullptr && empty_own() ? allocate() : block;
  }

  [[gnu::noinline]] static void* take_slowly(std::size_t row) noexcept {
    void* slot = nullptr;
    on_miss([&](Cache& cache) {
      slot = cache.pop_checking(row);
      slot = slot != nullptr ? slot : cache.refill(slots(), row, budget());
    });
    slot = slot != nullptr ? slot : pass([=] { return slots().malloc(Layout::shapes[row].size); });
    return slot != nullptr ? slot : slots().take_larger(row);
  }

  [[gnu::noinline]] static void free_slowly(void* block) noexcept {
    const typename Slots::Place place = place_of(block);
    if (place.row == 0) {
      slots().free(block);
      return;
    }
    check_live(block, place.row);
    if (!place.lost_marks && own_->push(place.row, block)) {
      return;
    }
    Marks::set(block);
    if (!on_miss([=](Cache& cache) {
          place.lost_marks ? cache.give_back(slots(), place.row, block)
                           : cache.overflow(slots(), place.row, block, budget());
        })) {
      slots().give({&block, 1});
    }
  }

  /// A slot that creeps up gets an eighth more, so that growth in small steps is linear.
  [[gnu::noinline]] void* move_slot(void* block, std::size_t usable, std::size_t size) noexcept {
    void* moved = nullptr;
    if constexpr (requires { slots().malloc_growing(size, block, usable); }) {
      moved = size > Layout::largest ? slots().malloc_growing(size, block, usable) : nullptr;
    }
    if (moved == nullptr) {
      moved = malloc(size > usable ? std::max(size, usable + (usable / 8)) : size);
      if (moved == nullptr) {
        return size <= usable ? block : nullptr;
      }
      drop_copied_mark(std::memcpy(moved, block, std::min(size, usable)));
    }
    free(block);
    return moved;
  }

  /// Resizing comes first, which lets a large shrink give its memory back rather than keep it.
  [[gnu::noinline]] void* resize_large(void* block, std::size_t size) noexcept {
    void* moved = pass([=] { return slots().resize(block, size); });
    void* slot = moved != nullptr && size <= kLargestShrunk ? malloc(size) : nullptr;
    return slot != nullptr ? drop_copied_mark(move_block(*this, moved, slot, size)) : moved;
  }

  [[gnu::noinline]] static void count_call_without_cache() noexcept {
    if (calls_ == kEnded) {
      return;
    }
    if (++calls_ == 1) {
      watch_for_end();
    }
    if (calls_ >= kCallsBeforeCache) {
      begin_thread();
    }
  }

  /// From a thread's first call: libc frees a few blocks after the destructors have run, and a cache that
  /// those calls began would never end.
  [[gnu::noinline]] static void watch_for_end() noexcept {
    const ErrnoGuard keep_errno;
    if (const auto key = key_.get()) {
      pthread_setspecific(*key, &no_cache_);
    }
  }

  static void begin_thread() noexcept {
    const ErrnoGuard keep_errno;
    calls_ = 0;
    const auto key = key_.get();
    void* memory = key ? homes_.take(kHomeBytes) : nullptr;
    if (!key || memory == nullptr) {
      return;
    }
    if (auto* cache = new (memory) Cache; caches_.add(*cache)) {
      own_ = cache;
      // This may allocate, and so comes after `own_` is set.
      if (pthread_setspecific(*key, own_) != 0) {
        end_thread(own_);
      }
    } else {
      homes_.give(memory, kHomeBytes);
    }
  }

  static void end_thread(void* /*cache*/) noexcept {
    Cache* cache = std::exchange(own_, &no_cache_);
    calls_ = kEnded;
    if (cache != &no_cache_ && caches_.remove(*cache)) {
      cache->empty_into(slots());
      homes_.give(cache, kHomeBytes);
      age();
    }
  }

  static constinit inline Immortal<Slots> storage_;
  /// Always empty and always full, so that a thread with no cache needs no test of its own.
  static constinit inline Cache no_cache_;
  static constinit inline ThreadKey key_{end_thread};
  static constinit inline slot::Caches<Cache> caches_;
  static constinit inline slot::Homes homes_;
  static constinit inline std::uint64_t robbed_at_ms_ = 0;  ///< the helper's
  static inline HEAPSMITH_THREAD_LOCAL Cache* own_ = &no_cache_;
  static inline HEAPSMITH_THREAD_LOCAL std::uint8_t calls_ = 0;
};

}  // namespace heapsmith
