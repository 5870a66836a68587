#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/list.hpp"
#include "heapsmith/core/plan.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/lock.hpp"

namespace heapsmith::slot {

/// Who may change a thread's cache: its owner, in a `Turn`, or another thread that has claimed it. Each sets
/// its own flag and then reads the other's, as in Dekker's lock. The claimant has the kernel fence every
/// thread, so a turn costs the owner only plain stores.
struct Flags {
  std::atomic<bool> in_turn{false};
  std::atomic<bool> claimed{false};
};

/// False while the cache is claimed, and in a signal handler that has interrupted a turn.
class Turn {
 public:
  [[gnu::always_inline]] explicit Turn(Flags& flags) noexcept
      : flags_(flags), nested_(flags.in_turn.load(std::memory_order_relaxed)) {
    flags.in_turn.store(true, std::memory_order_relaxed);
    std::atomic_signal_fence(std::memory_order_seq_cst);
    granted_ = !flags.claimed.load(std::memory_order_acquire) && !nested_;
  }

  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;
  [[gnu::always_inline]] ~Turn() { flags_.in_turn.store(nested_, std::memory_order_release); }

  explicit operator bool() const noexcept { return granted_; }

 private:
  Flags& flags_;
  bool nested_;
  bool granted_ = false;
};

/// A cache's `custody`: its flags, and its place among the `Caches`.
template <class Cache>
struct Custody : Flags {
  ListLinks<Custody> links;
  Cache* cache = nullptr;
  // The claimant's.
  Custody* next_claimed = nullptr;
  bool begun = false;
};

/// All threads' caches, so that any thread can reclaim their slots.
template <class Cache>
class Caches {
  using Entry = Custody<Cache>;

 public:
  /// False in a signal handler that has interrupted this list.
  [[nodiscard]] bool add(Cache& cache) noexcept {
    const Lock::Entry entry(lock_);
    if (entry) {
      cache.custody.cache = &cache;
      all_.push_front(cache.custody);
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
      if (!cache.custody.claimed.load(std::memory_order_acquire)) {
        all_.remove(cache.custody);
        return true;
      }
    }
  }

  /// Reclaims the slots of the caches with more than `least_room` that have not swept since `idle_since_ms`.
  /// Gives whether it did for any.
  template <class Slots>
  bool reclaim(Slots& slots, std::size_t least_room, std::uint64_t idle_since_ms) noexcept {
    const auto wanted = [=](const Cache& cache) {
      return cache.room_bytes() > least_room && cache.swept_at_ms() < idle_since_ms;
    };
    Entry* group = claim_group(nullptr, wanted);
    const bool allowed = group != nullptr && (BareThread::is_caller() || Filters::allow_threads(true));
    bool any = false;
    for (; group != nullptr; group = claim_group(group, wanted)) {
      any = (allowed && !Backlog::must_stop() && reclaim_group(*group, slots)) || any;
    }
    return any;
  }

  /// By the layout of `any`.
  void describe(const Cache& any, Plan::Caches& plan) const noexcept {
    any.describe(&any, plan);
    plan.first = address_of(all_.head());
    plan.entry = offset_in(&any, &any.custody);
    plan.next = offset_in(&any.custody, static_cast<const void*>(&any.custody.links.next));
    plan.home_bytes = Cache::home_bytes();
  }

  void before_fork() noexcept { lock_.before_fork(); }

  /// The caches of the threads that a fork leaves behind may be half changed, so the child never reads them.
  /// `kept` may be null.
  void after_fork(bool in_child, Cache* kept) noexcept {
    if (in_child) {
      all_ = {};
      if (kept != nullptr) {
        all_.push_front(kept->custody);
      }
    }
    lock_.after_fork();
  }

 private:
  /// A turn takes microseconds, unless its thread has lost the processor.
  static constexpr int kMostPauses = 4;
  /// Each fence interrupts every processor, so a group shares two. Its owners do without their caches for
  /// about a millisecond at most.
  static constexpr std::size_t kMostInGroup = 32;

  static bool turn_ends(const Flags& flags) noexcept {
    for (int pauses = 0; flags.in_turn.load(std::memory_order_acquire); ++pauses) {
      if (pauses == kMostPauses) {
        return false;
      }
      host::pause_briefly();
    }
    return true;
  }

  template <class Slots>
  [[gnu::always_inline]] static bool reclaim_group(Entry& group, Slots& slots) noexcept {
    if (!host::fence_all_threads()) {
      return false;
    }
    bool any = false;
    for (Entry* each = &group; each != nullptr; each = each->next_claimed) {
      each->begun = turn_ends(*each);
      if (each->begun) {
        each->cache->begin_reclaim();
        any = true;
      }
    }
    const bool fenced = any && host::fence_all_threads();
    for (Entry* each = &group; each != nullptr; each = each->next_claimed) {
      if (each->begun) {
        each->cache->end_reclaim(slots, fenced);
      }
    }
    return any;
  }

  /// Ends the claims on `last`, which have kept its place in the list, and claims the next group. A group
  /// starts with its furthest member.
  template <class Wanted>
  [[gnu::noinline]] Entry* claim_group(Entry* last, Wanted wanted) noexcept {
    const Lock::Entry entry(lock_);
    Entry* next = nullptr;
    if (entry) {
      next = last != nullptr ? last->links.next : all_.front();
    }
    while (last != nullptr) {
      std::exchange(last, last->next_claimed)->claimed.store(false, std::memory_order_release);
    }
    Entry* group = nullptr;
    for (std::size_t count = 0; next != nullptr && count < kMostInGroup; next = next->links.next) {
      if (wanted(*next->cache) && !next->claimed.exchange(true)) {
        next->next_claimed = std::exchange(group, next);
        ++count;
      }
    }
    return group;
  }

  Lock lock_;
  List<Entry, &Entry::links> all_;
};

}  // namespace heapsmith::slot
