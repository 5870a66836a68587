#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/gauge.hpp"

namespace heapsmith::span {

/// Whether faulting huge pages in has stalled lately, as it does while the kernel compacts memory to make
/// them. Threads may lose each other's updates, which does no harm.
class Stalls {
 public:
  /// A sound fault takes 0.2 ms, and up to 6 ms in a virtual machine whose host must find the memory first.
  static constexpr std::uint64_t kStallNs = 10000000;
  /// One that has taken this long to get only a small page has searched in vain.
  static constexpr std::uint64_t kVainNs = 1000000;

  [[nodiscard]] bool back_off(std::uint64_t now_ms) const noexcept { return now_ms < until_ms_.value(); }

  /// One stall in eight faults may be chance.
  void note_fault(bool stalled, std::uint64_t now_ms) noexcept {
    const auto recent = static_cast<std::uint8_t>((recent_.value() << 1U) | (stalled ? 1U : 0U));
    recent_.set(recent);
    if (recent == 0) {
      pause_ms_.set(0);
    } else if (stalled && std::popcount(recent) > 1 && !back_off(now_ms)) {
      pause_ms_.set(std::clamp(2 * pause_ms_.value(), kFirstPauseMs, kLongestPauseMs));
      until_ms_.set(now_ms + pause_ms_.value());
    }
  }

 private:
  /// The pause doubles for as long as stalls go on, so that they take an ever smaller share of the time.
  static constexpr std::size_t kFirstPauseMs = 1000;
  static constexpr std::size_t kLongestPauseMs = 64000;

  SharedGauge recent_;  ///< a bit for each fault
  SharedGauge pause_ms_;
  SharedGauge until_ms_;
};

}  // namespace heapsmith::span
