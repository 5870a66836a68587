#pragma once

#include <time.h>

static inline double seconds_on(clockid_t clock) {
  struct timespec now;
  clock_gettime(clock, &now);
  return (double)now.tv_sec + ((double)now.tv_nsec / 1e9);
}

/// Every process shares this clock.
static inline double now_seconds(void) { return seconds_on(CLOCK_MONOTONIC); }

static inline struct timespec as_timespec(double seconds) {
  const time_t whole = (time_t)seconds;
  return (struct timespec){.tv_sec = whole, .tv_nsec = (long)((seconds - (double)whole) * 1e9)};
}
