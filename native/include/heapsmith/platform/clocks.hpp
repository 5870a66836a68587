#pragma once

// The time, from the code that the kernel maps into every process. libc's `clock_gettime` will not do: other
// libraries replace it with one that allocates, or that tells a time of its own.

#include <elf.h>
#include <sys/auxv.h>

#include <atomic>
#include <cerrno>
#include <cstdint>
#include <ctime>
#include <optional>

#include "heapsmith/platform/errno_guard.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/loaded_objects.hpp"

#pragma GCC visibility push(hidden)

namespace heapsmith::host {

namespace detail {

using Clock = int(clockid_t, timespec*);

inline int clock_by_call(clockid_t clock, timespec* time) noexcept {
  return static_cast<int>(extra_call(SYS_clock_gettime, clock, time));
}

inline int clock_at_first(clockid_t clock, timespec* time) noexcept;

inline constinit std::atomic<Clock*> read_clock{clock_at_first};

/// Valgrind and some emulators have no such code.
inline int clock_at_first(clockid_t clock, timespec* time) noexcept {
  const ErrnoGuard keep_errno;
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  const auto* header = reinterpret_cast<const Elf64_Ehdr*>(getauxval(AT_SYSINFO_EHDR));
  constexpr std::string_view kName = processor::kIsArm ? "__kernel_clock_gettime" : "__vdso_clock_gettime";
  void* found = header != nullptr ? LoadedObject(*header).find(kName) : nullptr;
  Clock* const chosen = found != nullptr ? reinterpret_cast<Clock*>(found) : clock_by_call;
  read_clock.store(chosen, std::memory_order_relaxed);
  return chosen(clock, time);
}

inline std::optional<std::uint64_t> nanoseconds_by(Clock* read, clockid_t clock) noexcept {
  timespec now{};
  if (read(clock, &now) != 0) {
    return std::nullopt;
  }
  return (static_cast<std::uint64_t>(now.tv_sec) * 1000000000) + static_cast<std::uint64_t>(now.tv_nsec);
}

}  // namespace detail

/// A cheap monotonic clock that is good to a few milliseconds. One that cannot be read stands still.
inline std::uint64_t coarse_milliseconds() noexcept {
  timespec now{};
  detail::read_clock.load(std::memory_order_relaxed)(CLOCK_MONOTONIC_COARSE, &now);
  return (static_cast<std::uint64_t>(now.tv_sec) * 1000) +
         (static_cast<std::uint64_t>(now.tv_nsec) / 1000000);
}

/// For tests and counts that must not depend on timing: the two clocks here stand at `now_ms`, or after 0 run
/// again.
inline void hold_clock_at(std::uint64_t now_ms) noexcept {
  static constinit std::atomic<std::uint64_t> held_ms{0};
  held_ms = now_ms;
  detail::read_clock = now_ms == 0 ? detail::clock_at_first : +[](clockid_t, timespec* time) noexcept {
    const std::uint64_t ms = held_ms.load(std::memory_order_relaxed);
    *time = {static_cast<time_t>(ms / 1000), static_cast<long>(ms % 1000 * 1000000)};
    return 0;
  };
}

/// Where the processor's own clock is unsound this takes a system call, so under the program's own filter it
/// is the coarse one.
inline std::uint64_t nanoseconds() noexcept {
  return detail::nanoseconds_by(detail::read_clock.load(std::memory_order_relaxed),
                                Filters::has_new_one() ? CLOCK_MONOTONIC_COARSE : CLOCK_MONOTONIC)
      .value_or(0);
}

inline std::uint64_t seconds_since_1970() noexcept {
  return detail::nanoseconds_by(detail::read_clock.load(std::memory_order_relaxed), CLOCK_REALTIME_COARSE)
             .value_or(0) /
         1000000000;
}

/// The processor time that this thread has had, or that of another `clock`.
inline std::optional<std::uint64_t> thread_nanoseconds(clockid_t clock = CLOCK_THREAD_CPUTIME_ID) noexcept {
  return detail::nanoseconds_by(detail::clock_by_call, clock);
}

/// The clock of the processor time that a thread of this process has had, as the kernel numbers it.
constexpr clockid_t clock_of_thread(std::uint32_t thread) noexcept {
  constexpr std::uint32_t kOneThreadExactly = 6;
  return static_cast<clockid_t>(~thread << 3U | kOneThreadExactly);
}

/// What the process has had outside the kernel, so page faults do not count. It is good to a tick.
inline std::optional<std::uint64_t> user_nanoseconds() noexcept {
  constexpr clockid_t kUserTimeOfCaller = -7;
  return thread_nanoseconds(kUserTimeOfCaller);
}

/// The processor time of all threads but this one.
inline std::optional<std::uint64_t> others_nanoseconds() noexcept {
  const auto own = thread_nanoseconds();
  const auto all = thread_nanoseconds(CLOCK_PROCESS_CPUTIME_ID);
  return own && all ? std::optional(*all - *own) : std::nullopt;
}

}  // namespace heapsmith::host

#pragma GCC visibility pop
