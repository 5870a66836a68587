#pragma once

#include <cstddef>
#include <cstdint>

namespace heapsmith {

/// Whether a program sleeps. It then has time to spare, so it may lose its free memory before the warm period
/// is over. Not thread-safe.
class Idleness {
 public:
  /// A program is asleep after two glances at it, this many to a warm period, have found it idle.
  static constexpr std::size_t kGlancesInPeriod = 20;

  /// `used_ns` is the program's processor time so far.
  void begin(std::uint64_t now_ms, std::uint64_t used_ns) noexcept {
    idle_since_ms_ = glanced_at_ms_ = now_ms;
    used_ns_ = used_ns;
  }

  [[nodiscard]] bool is_asleep(std::uint64_t now_ms, std::uint64_t used_ns, std::size_t warm_ms) noexcept {
    if (used_ns > used_ns_ + ((now_ms - glanced_at_ms_) * kMostIdleNsInMs)) {
      idle_since_ms_ = now_ms;
    }
    glanced_at_ms_ = now_ms;
    used_ns_ = used_ns;
    // Half a glance less, since the clock is coarse.
    return 2 * (now_ms - idle_since_ms_) * kGlancesInPeriod > 3 * warm_ms;
  }

 private:
  /// 2% of one processor: timers and heartbeats.
  static constexpr std::uint64_t kMostIdleNsInMs = 20000;

  std::uint64_t idle_since_ms_ = 0;
  std::uint64_t glanced_at_ms_ = 0;
  std::uint64_t used_ns_ = 0;
};

}  // namespace heapsmith
