#pragma once

// The time limit of a phase. On one shape, allocators differ a thousandfold, so work that is long enough to
// time the fastest would take minutes under the slowest.

#include <sys/time.h>

#include <atomic>
#include <csignal>

#include "job.hpp"

namespace scale {

/// A signal sets it, since reading the clock would cost more than the calls that are measured. It has cache
/// lines of its own, because every thread reads it all the time.
struct alignas(kApart) Limit {
  std::atomic<bool> reached;
};

inline constinit Limit limit{};

inline bool is_time_up() { return limit.reached.load(std::memory_order_relaxed); }

/// From now. 0 sets none.
inline void set_time_limit(std::size_t milliseconds) {
  struct sigaction action{};
  action.sa_handler = [](int) { limit.reached.store(true, std::memory_order_relaxed); };
  action.sa_flags = SA_RESTART;
  sigaction(SIGALRM, &action, nullptr);
  const itimerval timer{
      {}, {static_cast<time_t>(milliseconds / 1000), static_cast<suseconds_t>(milliseconds % 1000 * 1000)}};
  setitimer(ITIMER_REAL, &timer, nullptr);
  limit.reached.store(false, std::memory_order_relaxed);
}

/// Repeats `round`, which returns its number of calls, until it has made `calls` or the time is up.
template <class Round>
std::size_t repeat(std::size_t calls, const Round& round) {
  std::size_t made = 0;
  do {
    made += round();
  } while (made < calls && !is_time_up());
  return made;
}

}  // namespace scale
