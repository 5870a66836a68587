#pragma once

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <utility>

#include "heapsmith/core/errno_guard.hpp"
#include "heapsmith/core/immortal.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/core/thread_local.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"
#include "heapsmith/slot/thread_cache.hpp"

namespace heapsmith {

/// A bounded cache of slots for each thread, in front of a `SlotHeap`, so that most calls take no lock. A
/// thread keeps what it frees, whoever allocated it. All objects of this type are one heap, which lasts as
/// long as the process; code that holds it must not be unloaded.
///
/// A free slot holds a mark in its first word, so a second free aborts until the slot is handed out again.
template <class Slots>
class ThreadCacheHeap {
  using Layout = typename Slots::Layout;
  using Cache = slot::ThreadCache<Slots>;

 public:
  static constexpr std::size_t alignment = Slots::alignment;
  static constexpr bool thread_safe = true;
  static constexpr bool interchangeable = true;
  static constexpr bool shares_parent = true;

  [[nodiscard]] static Slots& slots() noexcept { return storage_.heap; }

  [[nodiscard, gnu::always_inline]] void* malloc_quickly(std::size_t size) noexcept {
    return size <= Layout::largest_listed ? unmarked(own_->pop(Layout::listed_row(size))) : nullptr;
  }

  [[nodiscard, gnu::always_inline]] bool free_quickly(void* block) noexcept {
    const auto found = Slots::index.find(block);
    if (!found.is_slot) [[unlikely]] {
      return false;
    }
    if (first_word(block) == found.mark) [[unlikely]] {
      return false;
    }
    if (!own_->push(found.row, block)) [[unlikely]] {
      return false;
    }
    std::memcpy(block, &found.mark, sizeof found.mark);
    return true;
  }

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    return size <= Layout::largest ? take(Layout::row_for(size)) : pass([=] { return slots().malloc(size); });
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
    void* block = take(Layout::row_for(size));
    return block != nullptr ? std::memset(block, 0, unbounded(size)) : nullptr;
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept
    requires AligningHeap<Slots>
  {
    const std::size_t row = Layout::row_for(size, boundary);
    return row != 0 ? take(row) : pass([=] { return slots().malloc_aligned(size, boundary); });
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
    const auto found = Slots::index.find(block);
    const std::size_t row = found.is_slot ? found.row : slots().row_of(block);
    if (row == 0) {
      return resize_large(block, size);
    }
    check_live(block, row);
    const std::size_t usable = Layout::shapes[row].size;
    return size <= usable && (size >= usable / 2 || row == 1) ? block : move_slot(block, usable, size);
  }

  /// Of the threads' caches, only the caller's can go.
  bool trim() noexcept {
    const bool cached = own_ != &no_cache_ && own_->empty_into(slots());
    return heapsmith::trim(slots()) || cached;
  }

  /// The slots in other threads' caches count as live, as those of glibc's do.
  void add_usage(Usage& usage) noexcept {
    Usage own;
    slots().add_usage(own);
    const std::size_t cached = std::min(own_->bytes(), own.live);
    usage = {usage.live + own.live - cached, usage.kept + own.kept + cached, usage.returned + own.returned};
  }

  void before_fork() noexcept { slots().before_fork(); }

  /// The caches of the threads that a fork leaves behind may be half changed, so the child never reads them.
  void after_fork(bool in_child) noexcept {
    slots().after_fork(in_child);
    if (in_child) {
      caches_ = own_ != &no_cache_ ? 1 : 0;
    }
  }

 private:
  /// The room in all threads' caches together, and the bounds on one thread's share of that.
  static constexpr std::size_t kAllCaches = 8 * kMiB;
  static constexpr std::size_t kLeastBudget = 256 * kKiB;
  static constexpr std::size_t kMostBudget = 4 * kMiB;
  /// A thread gets a cache after this many calls, so that one with a few objects costs no more than those.
  static constexpr std::uint8_t kCallsBeforeCache = 16;
  static constexpr std::uint8_t kEnded = UINT8_MAX;
  /// A large block that shrinks to this becomes a slot: far enough below the last class not to bounce.
  static constexpr std::size_t kLargestShrunk = Layout::largest / 4;

  static std::uint64_t first_word(const void* slot) noexcept {
    std::uint64_t word = 0;
    std::memcpy(&word, slot, sizeof word);
    return word;
  }

  [[gnu::always_inline]] static void* unmarked(void* slot) noexcept {
    return slot != nullptr ? std::memset(slot, 0, sizeof(std::uint64_t)) : nullptr;
  }

  /// Marks outlive their pages, so bytes that the program never wrote can carry one back to its own slot.
  static void* drop_copied_mark(void* block) noexcept {
    const auto found = Slots::index.find(block);
    return found.is_slot && first_word(block) == found.mark ? unmarked(block) : block;
  }

  static void check_live(const void* slot, std::size_t row) noexcept {
    if (first_word(slot) == Slots::index.mark_for(slot, row)) [[unlikely]] {
      abort_on_double_free(slot, Layout::shapes[row].size);
    }
  }

  static std::size_t budget() noexcept {
    const unsigned caches = std::max(caches_.load(std::memory_order_relaxed), 1U);
    return std::clamp<std::size_t>(static_cast<unsigned>(kAllCaches) / caches, kLeastBudget, kMostBudget);
  }

  [[gnu::always_inline]] static void* take(std::size_t row) noexcept {
    void* slot = own_->pop(row);
    return slot != nullptr ? unmarked(slot) : take_slowly(row);
  }

  /// Gives `allocate()`. If that fails, this thread's cache gives way first.
  template <class Allocate>
  [[gnu::noinline]] static void* pass(Allocate allocate) noexcept {
    void* block = allocate();
    return block == nullptr && own_ != &no_cache_ && own_->empty_into(slots()) ? allocate() : block;
  }

  [[gnu::noinline]] static void* take_slowly(std::size_t row) noexcept {
    Cache* cache = cache_for_miss();
    void* slot = cache != nullptr ? cache->pop(row) : nullptr;
    slot = slot == nullptr && cache != nullptr ? cache->refill(slots(), row, budget()) : slot;
    slot = slot != nullptr ? slot : pass([=] { return slots().malloc(Layout::shapes[row].size); });
    return unmarked(slot != nullptr ? slot : slots().take_larger(row));
  }

  [[gnu::noinline]] static void free_slowly(void* block) noexcept {
    const auto found = Slots::index.find(block);
    const std::size_t row = found.is_slot ? found.row : slots().row_of(block);
    if (row == 0) {
      slots().free(block);
      return;
    }
    check_live(block, row);
    const std::uint64_t mark = Slots::index.mark_for(block, row);
    std::memcpy(block, &mark, sizeof mark);
    if (!own_->push(row, block)) {
      Cache* cache = cache_for_miss();
      cache != nullptr ? cache->overflow(slots(), row, block, budget()) : slots().give({&block, 1});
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

  /// This thread's cache, or null if it has none. Misses are also the clock for tidying up.
  static Cache* cache_for_miss() noexcept {
    if (own_ == &no_cache_) [[unlikely]] {
      if (calls_ == kEnded) {
        return nullptr;
      }
      if (++calls_ == 1) {
        watch_for_end();
      }
      return calls_ >= kCallsBeforeCache ? begin_thread() : nullptr;
    }
    if (own_->count_miss()) [[unlikely]] {
      own_->sweep(slots());
      if constexpr (requires { slots().age(); }) {
        slots().age();
      }
    }
    return own_;
  }

  /// The key, plus one; or 0 if none can be had.
  static unsigned thread_key() noexcept {
    if (pthread_key_t made = 0; key_ == 0 && pthread_key_create(&made, end_thread) == 0) {
      if (unsigned unset = 0; !key_.compare_exchange_strong(unset, made + 1)) {
        pthread_key_delete(made);
      }
    }
    return key_;
  }

  /// From a thread's first call: libc frees a few blocks after the destructors have run, and a cache that
  /// those calls began would never end.
  [[gnu::noinline]] static void watch_for_end() noexcept {
    const ErrnoGuard keep_errno;
    if (const unsigned key = thread_key(); key != 0) {
      pthread_setspecific(key - 1, &no_cache_);
    }
  }

  [[gnu::noinline]] static Cache* begin_thread() noexcept {
    const ErrnoGuard keep_errno;
    calls_ = 0;
    const unsigned key = thread_key();
    void* memory = key != 0 ? slots().malloc(sizeof(Cache)) : nullptr;
    if (memory == nullptr) {
      return nullptr;
    }
    own_ = new (memory) Cache;
    ++caches_;
    // This may allocate, and so comes after `own_` is set.
    if (pthread_setspecific(key - 1, own_) != 0) {
      end_thread(own_);
    }
    return own_ != &no_cache_ ? own_ : nullptr;
  }

  static void end_thread(void* /*cache*/) noexcept {
    Cache* cache = std::exchange(own_, &no_cache_);
    calls_ = kEnded;
    if (cache != &no_cache_) {
      --caches_;
      cache->empty_into(slots());
      slots().free(cache);
    }
  }

  static constinit inline Immortal<Slots> storage_;
  /// Always empty and always full, so that a thread with no cache needs no test of its own.
  static constinit inline Cache no_cache_;
  static constinit inline std::atomic<unsigned> key_{0};
  static constinit inline std::atomic<unsigned> caches_{0};
  static inline HEAPSMITH_THREAD_LOCAL Cache* own_ = &no_cache_;
  static inline HEAPSMITH_THREAD_LOCAL std::uint8_t calls_ = 0;
};

}  // namespace heapsmith
