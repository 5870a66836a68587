#pragma once

#include <linux/futex.h>

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <ctime>
#include <optional>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/plan.hpp"
#include "heapsmith/core/usage.hpp"
#include "heapsmith/platform/bare_thread.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/lock.hpp"
#include "heapsmith/preload/rounds.hpp"
#include "heapsmith/preload/welcome.hpp"

namespace heapsmith {

/// The helper thread, which gives memory back while the program makes no calls. It listens to the
/// `Backlog`, and after a report it has the heap `tidy` as `Rounds` says, and ends when nothing is left or
/// its `Welcome` is over. Nothing happens until a library has `employ`ed it.
class [[gnu::visibility("hidden")]] Helper : Backlog {
 public:
  /// Runs on a `BareThread`; or with `Tidying::surplus`, on a thread that has sent the helper away.
  using Job = Waiting (*)(Tidying) noexcept;

  /// Requires that no other thread is using the heap.
  static void employ(Job job, std::size_t warm_ms) noexcept {
    expect_attention();
    absence_ = Absence::own_filter;
    if (Filters::allow_extras()) {
      absence_ = Absence::unneeded;
      job_ = job;
      listener_ = {summon, may_go_on, hurry};
      set_period(warm_ms);
      process_ = system_call(SYS_getpid);
      listening_ = true;
    }
  }

  /// Any thread may call it.
  static void set_period(std::size_t warm_ms) noexcept { warm_ms_ = warm_ms; }

  /// In place of `employ`.
  static void note_turned_off() noexcept { absence_ = Absence::turned_off; }

  [[nodiscard]] static Plan::Helper describe() noexcept {
    return {address_of(BareThread::place_of_number()), address_of(&absence_)};
  }

  /// When the helper comes back from a `Pause`. After a fork it must not at once: programs count their
  /// threads then, and Python warns of any second one.
  enum class Return : std::uint8_t { at_once, later };

  /// While one of these lives there is no helper thread. The next inherits what the caller has become. It
  /// lasts for good under a new filter; and in a copy of the process, where a lost thread may have the lock.
  class Pause {
   public:
    explicit Pause(Return when) noexcept : generation_(hold(when)) {}
    Pause(const Pause&) = delete;
    Pause& operator=(const Pause&) = delete;
    ~Pause() { release(generation_); }

    /// For a caller that may soon be unable to.
    void give_surplus_back() const noexcept {
      if (generation_ != 0) {
        job_(Tidying::surplus);
      }
    }

   private:
    unsigned generation_;
  };

  /// True in the child of a `vfork`. A copy of the process differs in having been made during a pause.
  [[nodiscard]] static bool is_in_parents_memory() noexcept { return pauses_ == 0 && !is_own_process(); }

  /// Comes before the heap takes its locks, which the helper may need in order to end.
  static void leave_for_fork() noexcept { forking_generation_ = hold(Return::later); }
  static void before_fork() noexcept { lock_.before_fork(); }

  /// A child starts its own at its next call: most are about to `exec`.
  static void after_fork(bool in_child) noexcept {
    if (in_child) {
      BareThread::forget();
      ++generation_;
      overdue_at_ms_ = 0;
    }
    if (in_child && job_ != nullptr && !Filters::has_new_one()) {
      process_ = system_call(SYS_getpid);
      pauses_ = 0;
      starts_since_turn_ = 0;
      working_ = due_ = false;
      retry_at_ms_ = 0;
      listening_ = true;
    }
    lock_.after_fork();
    release(forking_generation_);
  }

 private:
  enum class Standing : std::uint8_t { welcome, unwelcome, departing };

  static constexpr std::uint64_t kRetryMs = 1000;
  /// One that stays away after a fork comes before that time is up, if it is called this often.
  static constexpr int kCallsAfterFork = 8;
  /// It is starved when it is this late. A cgroup's quota holds all threads up for a tenth of a second.
  static constexpr std::uint64_t kGraceMs = 250;
  /// Only there to end a hang, as when the helper has been stopped.
  static constexpr long kLongestJoinMs = 2000;
  /// Dropping every capability takes some fifty pauses in a row. A program that goes on, as one that changes
  /// its ids for each request does, must not pay for a thread each time.
  static constexpr unsigned kMostStartsInTurn = 128;

  /// False in the child of a `vfork`, or of a fork that ran no handlers.
  static bool is_own_process() noexcept { return process_ == 0 || process_ == system_call(SYS_getpid); }

  /// A start that fails is tried again later.
  [[gnu::noinline]] static void summon() noexcept {
    const std::uint64_t now_ms = host::coarse_milliseconds();
    if (BareThread::is_caller() || is_too_early(now_ms) || !listening_.exchange(false)) {
      return;
    }
    if (const Lock::Entry entry(lock_); entry) {
      if (!working_) {
        rounds_.note_call(now_ms);
      }
      due_ = true;
      start_if_due();
    } else {
      listening_ = true;
    }
  }

  static void hurry() noexcept {
    report();
    wake();
  }

  static void wake() noexcept {
    if (BareThread::exists()) {
      ++wakings_;
      system_call(SYS_futex, &wakings_, FUTEX_WAKE_PRIVATE, 1);
    }
  }

  static bool is_too_early(std::uint64_t now_ms) noexcept {
    if (now_ms >= retry_at_ms_.load(std::memory_order_relaxed)) {
      return false;
    }
    if (calls_to_retry_ <= 0 || calls_to_retry_.fetch_sub(1) != 1) {
      return true;
    }
    retry_at_ms_ = 0;
    return false;
  }

  /// Requires the lock. There is none for `kRetryMs`, or for `calls` if that is above 0 and comes first.
  static void stay_away(int calls) noexcept {
    due_ = false;
    starts_since_turn_ = 0;
    overdue_at_ms_ = 0;
    calls_to_retry_ = calls;
    retry_at_ms_ = host::coarse_milliseconds() + kRetryMs;
    listening_ = true;
  }

  /// Requires the lock. False if one was due, and could not start.
  static bool start_if_due() noexcept {
    if (!due_ || working_ || pauses_ > 0) {
      return true;
    }
    std::optional<Absence> objection = Filters::allow_extras() ? Absence::changed : Absence::own_filter;
    if (++starts_since_turn_ <= kMostStartsInTurn && objection != Absence::own_filter && is_own_process()) {
      objection = welcome_.invite();
    }
    if (!objection) {
      // The last one has only to exit.
      if (BareThread::exists()) {
        BareThread::join(kLongestJoinMs);
      }
      overdue_at_ms_ = host::coarse_milliseconds() + kGraceMs;
      working_ = !BareThread::exists() && BareThread::start(run);
    }
    absence_ = working_ ? Absence::unneeded : objection.value_or(Absence::failed);
    if (!working_) {
      stay_away(0);
    }
    return working_;
  }

  /// Gives the generation, for `release`; or 0 if it holds nothing.
  static unsigned hold(Return when) noexcept {
    if (job_ == nullptr || Filters::has_new_one() || !is_own_process()) {
      return 0;
    }
    if (const Lock::Entry entry(lock_); entry) {
      ++pauses_;
    } else {
      return 0;
    }
    wake();
    BareThread::join(kLongestJoinMs);
    if (when == Return::later) {
      if (const Lock::Entry entry(lock_); entry) {
        stay_away(kCallsAfterFork);
        absence_ = absence_ == Absence::unneeded ? Absence::forked : absence_.load();
      }
      job_(Tidying::surplus);
    }
    return generation_;
  }

  static void release(unsigned generation) noexcept {
    if (generation != generation_) {
      return;
    }
    if (Filters::has_new_one()) {
      absence_ = Absence::own_filter;
      overdue_at_ms_ = 0;
      return;
    }
    if (!is_own_process()) {
      return;
    }
    bool attended = true;
    if (const Lock::Entry entry(lock_); entry) {
      --pauses_;
      attended = start_if_due();
    }
    if (!attended) {
      job_(Tidying::surplus);
    }
  }

  /// Whether it may end: for a pause, or because nobody has called since it last looked.
  static bool leave() noexcept {
    const Lock::Entry entry(lock_);
    due_ = pauses_ > 0 || !listening_ || look_ != nullptr;
    working_ = due_ && pauses_ == 0;
    if (!due_) {
      overdue_at_ms_ = 0;
    }
    return !working_;
  }

  [[gnu::noinline]] static bool may_go_on() noexcept {
    const std::uint64_t now_ms = host::coarse_milliseconds();
    if (pauses_ == 0 && standing_ == Standing::welcome && now_ms >= ask_at_ms_) {
      standing_ = welcome_.lasts(now_ms) ? Standing::welcome : Standing::unwelcome;
      ask_at_ms_ = now_ms + welcome_.interval_ms();
      overdue_at_ms_ = standing_ == Standing::welcome ? ask_at_ms_ + kGraceMs : 0;
    }
    return pauses_ == 0 && standing_ != Standing::unwelcome;
  }

  /// Nobody may come after it, so it gives the surplus back first.
  static void depart() noexcept {
    standing_ = Standing::departing;
    absence_ = Absence::changed;
    job_(Tidying::surplus);
    const Lock::Entry entry(lock_);
    stay_away(0);
    // A pause has cut that short, and its end will see to the rest.
    due_ = pauses_ > 0;
    working_ = false;
  }

  /// Takes the look that a heap has asked for, if any, and sleeps until the next or until `then_ms`.
  static void look_and_sleep(std::uint64_t then_ms) noexcept {
    // The coarse clock may be a tick behind.
    constexpr std::uint64_t kShortestMs = 2;
    const int wakings = wakings_;
    const std::uint64_t now_ms = host::coarse_milliseconds();
    std::uint64_t us = 1000 * (std::max(then_ms, now_ms + kShortestMs) - now_ms);
    const Look look = look_.exchange(nullptr);
    if (const std::uint64_t wanted_us = look != nullptr ? look() : 0; wanted_us > 0) {
      look_ = look;
      us = std::min(us, wanted_us);
    }
    const timespec time{static_cast<time_t>(us / 1000000), static_cast<long>(us % 1000000 * 1000)};
    if (pauses_ == 0) {
      system_call(SYS_futex, &wakings_, FUTEX_WAIT_PRIVATE, wakings, &time);
    }
  }

  /// Whether the helper is worth keeping.
  static bool take_turn_if_due() noexcept {
    const std::uint64_t now_ms = host::coarse_milliseconds();
    rounds_.set_period(warm_ms_);
    const std::optional<Tidying> what = rounds_.due(now_ms, !quiet_.load(std::memory_order_relaxed));
    if (!what) {
      return true;
    }
    starts_since_turn_ = 0;
    listening_ = true;
    const Waiting waiting = job_(*what);
    quiet_.store(true, std::memory_order_relaxed);
    return rounds_.end_turn(now_ms, *what, waiting, host::user_nanoseconds().value_or(0)) ||
           standing_ != Standing::welcome || !leave();
  }

  /// Whether there is to be another.
  static bool step() noexcept {
    if (may_go_on()) {
      if (!take_turn_if_due()) {
        return false;
      }
    } else if (standing_ != Standing::unwelcome && leave()) {
      return false;
    }
    if (standing_ == Standing::unwelcome) {
      depart();
      return false;
    }
    return true;
  }

  /// The last thread to end gives the process its status. If that is the helper, it passes the program's on.
  [[gnu::cold]] static int run() noexcept {
    system_call(SYS_prctl, PR_SET_NAME, "heapsmith");
    host::take_own_descriptors();
    standing_ = Standing::welcome;
    ask_at_ms_ = host::coarse_milliseconds();
    welcome_.arrive(ask_at_ms_);
    rounds_.set_period(warm_ms_);
    rounds_.begin(ask_at_ms_);
    while (step()) {
      look_and_sleep(std::min(rounds_.next_at_ms(), ask_at_ms_));
    }
    return threads::first_threads_status();
  }

  static constinit inline Job job_ = nullptr;
  static constinit inline long process_ = 0;
  static constinit inline unsigned generation_ = 1;  ///< a forked child may have the number of its parent
  static constinit inline unsigned forking_generation_ = 0;
  static constinit inline std::atomic<std::uint64_t> retry_at_ms_{0};
  static constinit inline std::atomic<int> calls_to_retry_{0};
  static constinit inline std::atomic<int> wakings_{0};  ///< the helper sleeps on this
  static constinit inline std::atomic<std::size_t> warm_ms_{0};
  static constinit inline std::atomic<Absence> absence_{Absence::unavailable};
  /// Guards what follows.
  static constinit inline Lock lock_;
  static constinit inline std::atomic<int> pauses_{0};
  static constinit inline bool due_ = false;
  static constinit inline bool working_ = false;
  // The helper's while it is working.
  static constinit inline unsigned starts_since_turn_ = 0;
  static constinit inline Standing standing_ = Standing::welcome;
  static constinit inline std::uint64_t ask_at_ms_ = 0;
  static constinit inline Rounds rounds_;
  static constinit inline Welcome welcome_;
};

}  // namespace heapsmith
