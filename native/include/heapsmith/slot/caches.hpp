#pragma once

#include <atomic>
#include <cstddef>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/list.hpp"
#include "heapsmith/core/usage.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/lock.hpp"

namespace heapsmith::slot {

/// Who may change a thread's cache: its owner, in a `Turn`, or another thread that has claimed it. Each sets
/// its own flag and then reads the other's, as in Dekker's lock. The claimant has the kernel fence every
/// thread, so a turn costs the owner only plain stores.
struct Custody {
  std::atomic<bool> in_turn{false};
  std::atomic<bool> claimed{false};
  std::atomic<bool> missed{false};  ///< since a claimant last looked
};

/// False while the cache is claimed, and in a signal handler that has interrupted a turn.
class Turn {
 public:
  [[gnu::always_inline]] explicit Turn(Custody& custody) noexcept
      : custody_(custody), nested_(custody.in_turn.load(std::memory_order_relaxed)) {
    custody.in_turn.store(true, std::memory_order_relaxed);
    std::atomic_signal_fence(std::memory_order_seq_cst);
    granted_ = !custody.claimed.load(std::memory_order_acquire) && !nested_;
  }

  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;
  [[gnu::always_inline]] ~Turn() { custody_.in_turn.store(nested_, std::memory_order_release); }

  explicit operator bool() const noexcept { return granted_; }

 private:
  Custody& custody_;
  bool nested_;
  bool granted_ = false;
};

/// All threads' caches, so that any thread can take the slots out of them.
template <class Cache>
class Caches {
 public:
  [[nodiscard]] unsigned count() const noexcept { return count_.load(std::memory_order_relaxed); }

  /// False in a signal handler that has interrupted this list.
  [[nodiscard]] bool add(Cache& cache) noexcept {
    const Lock::Entry entry(lock_);
    if (entry) {
      all_.push_front(cache);
      count_.store(count() + 1, std::memory_order_relaxed);
    }
    return static_cast<bool>(entry);
  }

  /// Waits for any claim to end. False as for `add`.
  [[nodiscard]] bool remove(Cache& cache) noexcept {
    for (;; host::pause_briefly()) {
      const Lock::Entry entry(lock_);
      if (!entry) {
        return false;
      }
      if (!cache.custody().claimed.load(std::memory_order_acquire)) {
        all_.remove(cache);
        count_.store(count() - 1, std::memory_order_relaxed);
        return true;
      }
    }
  }

  /// Calls `action(cache)` while it is claimed: for all that have room, or for those of them that have not
  /// missed since the last such call. Gives whether it did for any.
  template <class Action>
  bool claim_each(Tidying which, Action action) noexcept {
    Cache* cache = claim_next(nullptr, which);
    const bool allowed = cache != nullptr && (BareThread::is_caller() || Filters::allow_threads(true));
    bool any = false;
    for (; cache != nullptr; cache = claim_next(cache, which)) {
      if (allowed && !Backlog::must_stop() && host::fence_all_threads() && turn_ends(cache->custody())) {
        action(*cache);
        any = true;
      }
    }
    return any;
  }

  void before_fork() noexcept { lock_.before_fork(); }

  /// The caches of the threads that a fork leaves behind may be half changed, so the child never reads them.
  /// `kept` may be null.
  void after_fork(bool in_child, Cache* kept) noexcept {
    if (in_child) {
      all_ = {};
      count_ = kept != nullptr ? 1 : 0;
      if (kept != nullptr) {
        all_.push_front(*kept);
      }
    }
    lock_.after_fork();
  }

 private:
  /// A turn takes microseconds, unless its thread has lost the processor.
  static constexpr int kMostPauses = 4;

  static bool turn_ends(const Custody& custody) noexcept {
    for (int pauses = 0; custody.in_turn.load(std::memory_order_acquire); ++pauses) {
      if (pauses == kMostPauses) {
        return false;
      }
      host::pause_briefly();
    }
    return true;
  }

  /// Ends the claim on `last`, which has kept it in the list.
  Cache* claim_next(Cache* last, Tidying which) noexcept {
    const Lock::Entry entry(lock_);
    Cache* cache = nullptr;
    if (entry) {
      cache = last != nullptr ? last->links_.next : all_.front();
    }
    if (last != nullptr) {
      last->custody().claimed.store(false, std::memory_order_release);
    }
    for (; cache != nullptr; cache = cache->links_.next) {
      Custody& custody = cache->custody();
      if (cache->room_bytes() > 0 && (which == Tidying::all || !custody.missed.exchange(false)) &&
          !custody.claimed.exchange(true)) {
        break;
      }
    }
    return cache;
  }

  Lock lock_;
  std::atomic<unsigned> count_{0};
  List<Cache, &Cache::links_> all_;
};

}  // namespace heapsmith::slot
