#pragma once

#include <linux/futex.h>
#include <sys/single_threaded.h>

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <ctime>

#include "heapsmith/core/bare_thread.hpp"
#include "heapsmith/core/filters.hpp"
#include "heapsmith/core/host.hpp"
#include "heapsmith/core/lock.hpp"
#include "heapsmith/core/naps.hpp"
#include "heapsmith/core/usage.hpp"

namespace heapsmith {

/// The helper thread, which gives memory back while the program makes no calls. Layers `call` it when several
/// MiB wait; it then has the heap `tidy` a few times in each warm period, and ends when nothing is left. Once
/// the program has been quiet for a whole period, or asleep as `Naps` tells, everything goes. Nothing happens
/// until a library has `employ`ed it.
class [[gnu::visibility("hidden")]] Helper {
 public:
  /// Runs on a `BareThread`.
  using Job = Waiting (*)(Tidying) noexcept;

  /// Less is not worth a thread.
  static constexpr std::size_t kWorthCalling = 4 * kMiB;

  /// Requires that no other thread is using the heap.
  static void employ(Job job, std::size_t warm_ms) noexcept {
    job_ = job;
    warm_ms_ = warm_ms;
    process_ = system_call(SYS_getpid);
    listening_ = true;
  }

  /// It takes no lock of a heap, and a start that fails is tried again later.
  static void call() noexcept {
    if (listening_.load(std::memory_order_relaxed)) [[unlikely]] {
      summon();
    }
  }

  /// For slow paths: the program is not quiet.
  static void note_work() noexcept {
    if (rested_.load(std::memory_order_relaxed)) [[unlikely]] {
      rested_.store(false, std::memory_order_relaxed);
    }
  }

  /// For long jobs: the caller is the helper, and the program is waiting for it to end. The next one goes on.
  [[nodiscard]] static bool must_stop() noexcept {
    return pauses_.load(std::memory_order_relaxed) > 0 && BareThread::is_caller();
  }

  /// While one of these lives there is no helper thread. The next inherits what the caller has become. It
  /// lasts for good under a new filter; and in a copy of the process, where a lost thread may have the lock.
  class Pause {
   public:
    Pause() noexcept : held_(job_ != nullptr && is_own_process() && hold()) {}
    Pause(const Pause&) = delete;
    Pause& operator=(const Pause&) = delete;

    ~Pause() {
      if (held_ && !Filters::has_new_one() && is_own_process()) {
        const Lock::Entry entry(lock_);
        --pauses_;
        start_if_due();
      }
    }

   private:
    bool held_;
  };

  /// True in the child of a `vfork`. A copy of the process differs in having been made during a pause.
  [[nodiscard]] static bool is_in_parents_memory() noexcept { return pauses_ == 0 && !is_own_process(); }

  static void before_fork() noexcept { lock_.before_fork(); }

  /// A child starts its own at its next call: most are about to `exec`.
  static void after_fork(bool in_child) noexcept {
    if (in_child) {
      BareThread::forget();
    }
    if (in_child && job_ != nullptr && !Filters::has_new_one()) {
      process_ = system_call(SYS_getpid);
      pauses_ = 0;
      starts_since_turn_ = 0;
      working_ = due_ = false;
      listening_ = true;
    }
    lock_.after_fork();
  }

 private:
  /// Memory then outstays its period by a quarter at most.
  static constexpr std::size_t kTurnsInPeriod = 4;
  static constexpr std::size_t kShortestTurnMs = 10;
  static constexpr std::size_t kLongestTurnMs = 1000;
  /// Less is not worth staying for.
  static constexpr std::size_t kWorthStaying = kMiB;
  static constexpr std::uint64_t kRetryMs = 1000;
  /// It may be waiting for a lock whose holder the caller, a signal handler, has interrupted.
  static constexpr long kLongestJoinMs = 2000;
  /// Dropping every capability takes some fifty pauses in a row. A program that goes on, as one that changes
  /// its ids for each request does, must not pay for a thread each time.
  static constexpr unsigned kMostStartsInTurn = 128;

  /// False in the child of a `vfork`, or of a fork that ran no handlers.
  static bool is_own_process() noexcept { return process_ == 0 || process_ == system_call(SYS_getpid); }

  [[gnu::noinline]] static void summon() noexcept {
    const std::uint64_t now_ms = host::coarse_milliseconds();
    if (now_ms < retry_at_ms_.load(std::memory_order_relaxed) || BareThread::is_caller() ||
        !listening_.exchange(false)) {
      return;
    }
    if (const Lock::Entry entry(lock_); entry) {
      if (!working_) {
        worked_at_ms_ = needed_at_ms_ = now_ms;
      }
      due_ = true;
      start_if_due();
    } else {
      listening_ = true;
    }
  }

  /// Requires the lock.
  static void start_if_due() noexcept {
    if (!due_ || working_ || pauses_ > 0) {
      return;
    }
    if (++starts_since_turn_ <= kMostStartsInTurn && Filters::allow_threads(__libc_single_threaded == 0) &&
        is_own_process()) {
      // The last one has only to exit.
      if (BareThread::exists()) {
        BareThread::join(kLongestJoinMs);
      }
      working_ = !BareThread::exists() && BareThread::start(run);
    }
    if (!working_) {
      due_ = false;
      starts_since_turn_ = 0;
      retry_at_ms_.store(host::coarse_milliseconds() + kRetryMs, std::memory_order_relaxed);
      listening_ = true;
    }
  }

  static bool hold() noexcept {
    if (const Lock::Entry entry(lock_); entry) {
      ++pauses_;
    } else {
      return false;
    }
    system_call(SYS_futex, &pauses_, FUTEX_WAKE_PRIVATE, 1);
    BareThread::join(kLongestJoinMs);
    return true;
  }

  /// False if it must pause.
  static bool sleep(std::size_t milliseconds) noexcept {
    const timespec time{static_cast<time_t>(milliseconds / 1000),
                        static_cast<long>(milliseconds % 1000 * 1000000)};
    system_call(SYS_futex, &pauses_, FUTEX_WAIT_PRIVATE, 0, &time);
    return pauses_ == 0;
  }

  /// Whether it may end: for a pause, or because nobody has called since it last looked.
  static bool leave() noexcept {
    const Lock::Entry entry(lock_);
    due_ = pauses_ > 0 || !listening_;
    working_ = due_ && pauses_ == 0;
    return !working_;
  }

  static void run() noexcept {
    system_call(SYS_prctl, PR_SET_NAME, "heapsmith");
    host::take_own_descriptors();
    const std::size_t turn_ms = std::clamp(warm_ms_ / kTurnsInPeriod, kShortestTurnMs, kLongestTurnMs);
    const std::size_t glance_ms = std::clamp(warm_ms_ / Naps::kGlancesInPeriod, kShortestTurnMs, turn_ms);
    naps_.begin(host::coarse_milliseconds(), host::others_nanoseconds());
    naps_.note_need(host::coarse_milliseconds(), warm_ms_);
    std::size_t left_ms = kShortestTurnMs;
    for (bool done = false; !done;) {
      const std::size_t sleep_ms = naps_.is_watching() ? std::min(left_ms, glance_ms) : left_ms;
      if (!sleep(sleep_ms)) {
        done = leave();
        continue;
      }
      left_ms -= sleep_ms;
      const std::uint64_t now_ms = host::coarse_milliseconds();
      const bool asleep =
          naps_.is_watching() && naps_.is_asleep(now_ms, host::others_nanoseconds(), warm_ms_);
      if (left_ms > 0 && !asleep) {
        continue;
      }
      starts_since_turn_ = 0;
      worked_at_ms_ = rested_.load(std::memory_order_relaxed) ? worked_at_ms_ : now_ms;
      const bool quiet = now_ms - worked_at_ms_ >= std::max(warm_ms_, kShortestTurnMs);
      listening_ = true;
      const Waiting waiting = job_(quiet || asleep ? Tidying::all : Tidying::aged);
      rested_.store(true, std::memory_order_relaxed);
      if ((quiet || asleep) && pauses_ == 0) {
        naps_.note_release(now_ms, !quiet);
      }
      needed_at_ms_ = waiting.bytes >= kWorthStaying ? now_ms : needed_at_ms_;
      left_ms = std::min(turn_ms, waiting.within_ms);
      done = (quiet || asleep || now_ms - needed_at_ms_ > warm_ms_ + (2 * turn_ms)) && leave();
      if (!done) {
        naps_.note_need(now_ms, warm_ms_);
      }
    }
  }

  static constinit inline Job job_ = nullptr;
  static constinit inline std::size_t warm_ms_ = 0;
  static constinit inline long process_ = 0;
  static constinit inline std::atomic<bool> listening_{false};  ///< a call would be news
  static constinit inline std::atomic<bool> rested_{false};     ///< no work since its last turn
  static constinit inline std::atomic<std::uint64_t> retry_at_ms_{0};
  /// Guards what follows.
  static constinit inline Lock lock_;
  static constinit inline std::atomic<int> pauses_{0};
  static constinit inline bool due_ = false;
  static constinit inline bool working_ = false;
  // The helper's while it is working. They outlast a pause, or one in each period would keep it for ever.
  static constinit inline std::uint64_t worked_at_ms_ = 0;
  static constinit inline std::uint64_t needed_at_ms_ = 0;
  static constinit inline unsigned starts_since_turn_ = 0;
  static constinit inline Naps naps_;
};

}  // namespace heapsmith
