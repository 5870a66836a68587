#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <utility>

#include "heapsmith/core/plan.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/task_limits.hpp"
#include "heapsmith/platform/thread_state.hpp"

namespace heapsmith {

/// Whether a helper thread is harmless to the program. Raw system calls pass every wrapper by, so the helper
/// keeps asking for as long as it runs. What cannot be checked counts against it.
///
/// It keeps the very rights of the thread that started it. With fewer capabilities it could be traced by a
/// process that may not trace the program, and a change of user would cost the program its core dumps.
class Welcome {
 public:
  /// For the thread that would start one. That of a real-time thread would be one too, and keep it waiting.
  /// Gives what speaks against it, if anything.
  [[nodiscard]] std::optional<Absence> invite() noexcept {
    std::optional<Absence> objection = Absence::failed;
    Errand::run([&] {
      objection = find_objection();
      host_ = static_cast<std::uint32_t>(extra_call(SYS_gettid));
    });
    return objection;
  }

  // The rest are the helper's.

  void arrive(std::uint64_t now_ms) noexcept {
    own_ = threads::rights_of(static_cast<std::uint32_t>(system_call(SYS_gettid)));
    counted_at_ms_ = now_ms;
    surveyed_at_ms_ = 0;
    ran_ns_ = 0;
    ran_at_ms_ = asked_at_ms_ = now_ms;
  }

  /// How soon to ask again.
  [[nodiscard]] std::size_t interval_ms() const noexcept {
    return !own_ || own_->can_be_dropped ? kPrivilegedMs * (is_dormant() ? kDormantFactor : 1) : kOrdinaryMs;
  }

  /// Once the thread that started it has ended, it goes by the first.
  [[nodiscard]] bool lasts(std::uint64_t now_ms) noexcept {
    const std::uint64_t ran_ns = host::thread_nanoseconds(host::clock_of_thread(host_)).value_or(ran_ns_ + 1);
    // A thread must run to drop its rights. But a clock that counts in ticks misses short runs, and any may
    // miss one, so they are also read whenever the tasks are counted.
    const bool has_run = std::exchange(ran_ns_, ran_ns) != ran_ns;
    ran_at_ms_ = has_run ? now_ms : ran_at_ms_;
    asked_at_ms_ = now_ms;
    const bool counts = is_due(counted_at_ms_, now_ms, is_dormant() ? kSurveyMs : kOrdinaryMs);
    if (((has_run || counts || ran_ns % kRoundNs == 0) && !has_same_rights()) ||
        !threads::takes_turns(host_)) {
      return false;
    }
    return !(counts && TaskLimits::are_distant() == false) &&
           !(is_due(surveyed_at_ms_, now_ms, kSurveyMs) && threads::any_is_real_time());
  }

 private:
  /// A look reads a file of `/proc`, so only a process with rights to lose pays for frequent ones.
  static constexpr std::size_t kPrivilegedMs = 20;
  static constexpr std::size_t kOrdinaryMs = 250;
  /// A thread that has not run for that long is *dormant*. Waking as often for it would cost a program that
  /// works in short bursts more than the work.
  static constexpr std::size_t kDormantFactor = 5;

  /// A survey takes a system call for each thread. A real-time one must never wait for a lock that the helper
  /// has.
  static constexpr std::size_t kSurveyMs = 1000;

  /// A clock that counts in ticks gives multiples of this.
  static constexpr std::uint64_t kRoundNs = 1000;

  static std::optional<Absence> find_objection() noexcept {
    if (!Filters::allow_threads(libc::has_started_threads())) {
      return Absence::inherited_filter;
    }
    if (!threads::takes_turns(0)) {
      return Absence::scheduling;
    }
    const std::optional<bool> has_room =
        host::coarse_milliseconds() != 0 ? TaskLimits::are_distant() : std::nullopt;
    if (has_room == true) {
      return std::nullopt;
    }
    return has_room.has_value() ? Absence::task_limit : Absence::failed;
  }

  [[nodiscard]] bool is_dormant() const noexcept { return asked_at_ms_ - ran_at_ms_ >= kOrdinaryMs; }

  bool has_same_rights() noexcept {
    std::optional<threads::Rights> rights = threads::rights_of(host_);
    if (!rights) {
      host_ = static_cast<std::uint32_t>(system_call(SYS_getpid));
      rights = threads::rights_of(host_);
    }
    return own_ && rights == own_;
  }

  static bool is_due(std::uint64_t& last_ms, std::uint64_t now_ms, std::size_t interval_ms) noexcept {
    const bool due = now_ms >= last_ms + interval_ms;
    last_ms = due ? now_ms : last_ms;
    return due;
  }

  std::uint32_t host_ = 0;
  std::optional<threads::Rights> own_;
  std::uint64_t counted_at_ms_ = 0;
  std::uint64_t surveyed_at_ms_ = 0;
  std::uint64_t ran_ns_ = 0;
  std::uint64_t ran_at_ms_ = 0;
  std::uint64_t asked_at_ms_ = 0;
};

}  // namespace heapsmith
