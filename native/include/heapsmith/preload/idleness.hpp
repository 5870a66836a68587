#pragma once

#include <cstddef>
#include <cstdint>

namespace heapsmith {

/// Whether a program that sleeps may lose its free memory before the warm period is over. It has time to
/// spare, so that is worth trying; but one that soon needs the memory again is then left alone, until it has
/// been quiet for a whole period. Not thread-safe.
class Idleness {
 public:
  /// A program is asleep after two glances at it, this many to a warm period, have found it idle.
  static constexpr std::size_t kGlancesInPeriod = 20;

  [[nodiscard]] bool is_watching() const noexcept { return !patient_; }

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
    return !patient_ && 2 * (now_ms - idle_since_ms_) * kGlancesInPeriod > 3 * warm_ms;
  }

  /// Everything has gone back: `early`, or after a quiet period.
  void note_release(std::uint64_t now_ms, bool early) noexcept {
    released_at_ms_ = early ? now_ms : 0;
    patient_ = false;
  }

  /// There is memory to give back again, and so the program has needed it.
  void note_need(std::uint64_t now_ms, std::size_t warm_ms) noexcept {
    patient_ = patient_ || (released_at_ms_ != 0 && 4 * (now_ms - released_at_ms_) < 3 * warm_ms);
    released_at_ms_ = 0;
  }

 private:
  /// 2% of one processor: timers and heartbeats.
  static constexpr std::uint64_t kMostIdleNsInMs = 20000;

  std::uint64_t idle_since_ms_ = 0;
  std::uint64_t glanced_at_ms_ = 0;
  std::uint64_t used_ns_ = 0;
  std::uint64_t released_at_ms_ = 0;  ///< 0 unless that was early
  bool patient_ = false;
};

}  // namespace heapsmith
