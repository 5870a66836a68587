#pragma once

#include <cstddef>
#include <cstdint>
#include <new>
#include <utility>

#include "heapsmith/core/immortal.hpp"
#include "heapsmith/platform/errno_guard.hpp"
#include "heapsmith/platform/thread_key.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/slot/caches.hpp"
#include "heapsmith/slot/homes.hpp"
#include "heapsmith/slot/thread_cache.hpp"

namespace heapsmith::slot {

/// A `SlotHeap` that lets idle memory expire in the calls that it gets, as a `RestingHeap` does.
template <class H>
concept AgeingHeap = requires(H& heap) { heap.age(); };

/// One whose free slots give way as its parent grows, as those of a `RestingHeap` do.
template <class H>
concept AuditedHeap = requires(H& heap) { heap.audit_if_grown(); };

/// The one heap of type `Slots`, and the calling thread's cache of it: how that begins, ends and crosses a
/// fork.
template <class Slots>
class OwnCache {
 public:
  using Cache = ThreadCache<Slots>;

  [[nodiscard]] static Slots& slots() noexcept { return storage_.heap; }
  [[nodiscard]] static Caches<Cache>& all() noexcept { return caches_; }

  /// For a thread that has none, one that is always empty and always full; so `pop` and `push` need no test.
  [[nodiscard, gnu::always_inline]] static Cache& get() noexcept { return *own_; }
  [[nodiscard, gnu::always_inline]] static bool exists() noexcept { return own_ != &no_cache_; }

  /// Calls `action(cache)` if this thread has one and can have a turn at it, and gives whether it did.
  template <class Action>
  [[gnu::always_inline]] static bool with(Action action) noexcept {
    Cache& cache = *own_;
    if (&cache == &no_cache_) [[unlikely]] {
      return false;
    }
    const Turn turn(cache.custody);
    if (turn) [[likely]] {
      cache.recover(slots());
      action(cache);
    }
    return static_cast<bool>(turn);
  }

  /// For a thread that has none.
  [[gnu::noinline]] static void count_call() noexcept {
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

  static void age() noexcept {
    if constexpr (AgeingHeap<Slots>) {
      slots().age();
    }
  }

  [[gnu::always_inline]] static void audit_if_grown() noexcept {
    if constexpr (AuditedHeap<Slots>) {
      slots().audit_if_grown();
    }
  }

  static void before_fork() noexcept {
    slots().before_fork();
    caches_.before_fork();
  }

  /// A child does without a cache that was being reclaimed.
  static void after_fork(bool in_child) noexcept {
    if (in_child) {
      own_ = own_->custody.claimed ? &no_cache_ : own_;
      Cache::budget.reset(own_->grant());
    }
    caches_.after_fork(in_child, exists() ? own_ : nullptr);
    slots().after_fork(in_child);
  }

 private:
  /// A thread gets a cache after this many calls, so that one with a few objects costs no more than those.
  static constexpr std::uint8_t kCallsBeforeCache = 16;
  static constexpr std::uint8_t kEnded = UINT8_MAX;
  static constexpr std::size_t kHomeBytes = Cache::home_bytes();

  /// From a thread's first call: libc frees a few blocks after the destructors have run, and a cache that
  /// those calls began would never end.
  [[gnu::noinline]] static void watch_for_end() noexcept {
    const ErrnoGuard keep_errno;
    if (key_.prepare()) {
      key_.set(&no_cache_);
    }
  }

  static void begin_thread() noexcept {
    const ErrnoGuard keep_errno;
    calls_ = 0;
    void* memory = key_.prepare() ? homes_.take(kHomeBytes) : nullptr;
    if (memory == nullptr) {
      return;
    }
    if (auto* cache = new (memory) Cache(host::coarse_milliseconds()); caches_.add(*cache)) {
      own_ = cache;
      // This may allocate, and so comes after `own_` is set.
      if (!key_.set(own_)) {
        drop();
      }
    } else {
      homes_.give(memory, kHomeBytes);
    }
  }

  /// Gives whether there was one.
  static bool drop() noexcept {
    Cache* cache = std::exchange(own_, &no_cache_);
    calls_ = kEnded;
    if (cache == &no_cache_ || !caches_.remove(*cache)) {
      return false;
    }
    cache->empty_into(slots());
    homes_.give(cache, kHomeBytes);
    return true;
  }

  static void end_thread(void* /*cache*/) noexcept {
    if (drop()) {
      age();
    }
  }

  static constinit inline Immortal<Slots> storage_;
  static constinit inline Cache no_cache_;
  static constinit inline ThreadKey key_{end_thread};
  static constinit inline Caches<Cache> caches_;
  static constinit inline Homes homes_;
  static inline HEAPSMITH_THREAD_LOCAL Cache* own_ = &no_cache_;
  static inline HEAPSMITH_THREAD_LOCAL std::uint8_t calls_ = 0;
};

}  // namespace heapsmith::slot
