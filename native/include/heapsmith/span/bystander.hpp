#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/borrowing.hpp"
#include "heapsmith/core/gauge.hpp"
#include "heapsmith/platform/geometry.hpp"

namespace heapsmith::span {

/// Memory that a program maps by itself raises its peak too. This follows the process's resident size, for a
/// heap that then gives way. One thread at a time may use it.
class Bystander {
 public:
  /// By how much the process has grown since the heap last changed what it has `taken`. `resident` is 0 where
  /// it has not been read.
  [[nodiscard]] std::size_t growth(std::size_t resident, std::size_t taken, std::uint64_t now_ms) noexcept {
    if (taken_.set(taken) != taken || resident == 0 || at_first_.value() == 0) {
      at_first_.set(resident);
    }
    if (huge_pages_.set(resident / kHugePageSize) != resident / kHugePageSize) {
      changed_at_ms_.set(now_ms);
    }
    return resident - std::min(resident, at_first_.value());
  }

  /// How soon to read it again. A program that sleeps must not pay for many readings.
  [[nodiscard]] std::size_t within_ms(std::uint64_t now_ms) const noexcept {
    return std::max<std::size_t>(now_ms - std::min(now_ms, changed_at_ms_.value()), kTickMs);
  }

 private:
  SharedGauge at_first_;
  SharedGauge taken_;
  SharedGauge huge_pages_;  ///< of the last reading
  SharedGauge changed_at_ms_;
};

}  // namespace heapsmith::span
