#pragma once

// Waiting without a call to the allocator, and seeing what else runs meanwhile.

#include <sys/resource.h>

#include <cstdint>

#include "../harness.h"

namespace memory {

/// The moments between which the memory is judged. They are printed at the end, because printing allocates.
struct Marks {
  std::uint64_t begin_ns = now_ns();
  std::uint64_t rest_ns = 0;
  std::uint64_t end_ns = 0;

  void rest_for(std::size_t milliseconds) {
    rest_ns = now_ns();
    sleep_until(rest_ns + (milliseconds * kMillisecondNs));
    end_ns = now_ns();
  }

  void print() const {
    add_mark("begin", begin_ns);
    add_mark("rest", rest_ns);
    add_mark("end", end_ns);
  }
};

/// How often the other threads of this process have gone to sleep, those that have ended included.
inline long sleeps_of_others() {
  rusage own{};
  rusage all{};
  getrusage(RUSAGE_THREAD, &own);
  getrusage(RUSAGE_SELF, &all);
  return all.ru_nvcsw - own.ru_nvcsw;
}

/// Sleeps, and counts the signals that wake this thread and the wake-ups of every other.
inline long wake_ups_in(std::size_t milliseconds) {
  const long before = sleeps_of_others();
  const std::size_t signals = sleep_until(now_ns() + (milliseconds * kMillisecondNs));
  return sleeps_of_others() - before + static_cast<long>(signals);
}

}  // namespace memory
