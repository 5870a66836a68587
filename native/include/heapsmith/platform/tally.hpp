#pragma once

// Counts of what keeps a heap from using many cores. They exist only in a build with HEAPSMITH_COUNTING, and
// cost nothing in any other.

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <ctime>
#include <string_view>

#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/platform/system_call.hpp"

namespace heapsmith::tally {

#ifdef HEAPSMITH_COUNTING
inline constexpr bool kOn = true;
#else
inline constexpr bool kOn = false;
#endif

enum class Event : std::uint8_t {
  process_locks,      ///< uses of a lock that all threads share
  process_lock_ns,    ///< the time for which those were held
  memory_calls,       ///< system calls on mappings, which take the kernel's lock of the whole process
  memory_call_ns,     ///< the time in those
  shard_locks,        ///< uses of a shard's lock
  other_shard_locks,  ///< those of them by a thread of another shard
  shared_writes,      ///< writes to a variable that all threads share, outside a lock
  frees_by_map,       ///< frees of a slot that the index did not find
};

inline constexpr std::array<std::string_view, 8> kNames{
    "process_locks", "process_lock_ns",   "memory_calls",  "memory_call_ns",
    "shard_locks",   "other_shard_locks", "shared_writes", "frees_by_map"};

namespace detail {

struct alignas(kThreadSpacing) Sheet {
  std::array<std::atomic<std::uint64_t>, kNames.size()> counts{};
};

/// Threads count apart, so that counting does not itself bring them together.
inline constexpr unsigned kSheetBits = 10;
inline constinit std::array<Sheet, std::size_t{1} << kSheetBits> sheets{};

inline Sheet& own_sheet() noexcept { return sheets[hash_address(__builtin_thread_pointer(), kSheetBits)]; }

}  // namespace detail

inline void add(Event event, std::uint64_t amount = 1) noexcept {
  if constexpr (kOn) {
    detail::own_sheet().counts[static_cast<std::size_t>(event)].fetch_add(amount, std::memory_order_relaxed);
  }
}

/// Nanoseconds of the thread's processor time, so that a holder which loses its processor adds nothing.
inline std::uint64_t now() noexcept {
  timespec time{};
  if constexpr (kOn) {
    system_call(SYS_clock_gettime, CLOCK_THREAD_CPUTIME_ID, &time);
  }
  return (static_cast<std::uint64_t>(time.tv_sec) * 1000000000) + static_cast<std::uint64_t>(time.tv_nsec);
}

/// Over all threads, since the start. `UINT64_MAX` for a name that is not in `kNames`.
inline std::uint64_t total(std::string_view name) noexcept {
  for (std::size_t event = 0; event < kNames.size(); ++event) {
    if (kNames[event] == name) {
      std::uint64_t sum = 0;
      for (const detail::Sheet& sheet : detail::sheets) {
        sum += sheet.counts[event].load(std::memory_order_relaxed);
      }
      return sum;
    }
  }
  return UINT64_MAX;
}

}  // namespace heapsmith::tally
