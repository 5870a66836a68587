#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "json.hpp"

namespace heapsmith::trace {

/// What one recorded block stands for: itself, unless the trace is sampled.
struct Weight {
  std::uint64_t bytes;
  std::uint32_t count;
};

/// Counts of some blocks.
struct Usage {
  std::uint64_t allocations = 0;
  std::uint64_t bytes = 0;
  std::uint64_t temporary = 0;
  std::uint64_t live = 0;
  std::uint64_t live_bytes = 0;
  std::uint64_t peak = 0;
  std::uint64_t peak_bytes = 0;
  /// At the whole program's peak. They are brought up to date on the first change after a new peak.
  std::uint64_t at_peak = 0;
  std::uint64_t bytes_at_peak = 0;
  std::uint64_t peak_seen = 0;
  /// Never freed, and gone with their process. They are printed as if live.
  std::uint64_t abandoned = 0;
  std::uint64_t abandoned_bytes = 0;

  void see_peak(std::uint64_t number) noexcept {
    if (peak_seen != number) {
      peak_seen = number;
      at_peak = live;
      bytes_at_peak = live_bytes;
    }
  }

  void add(Weight weight, std::uint64_t peak_number) noexcept {
    see_peak(peak_number);
    allocations += weight.count;
    bytes += weight.bytes;
    peak = std::max(peak, live += weight.count);
    peak_bytes = std::max(peak_bytes, live_bytes += weight.bytes);
  }

  void remove(Weight weight, bool is_temporary, std::uint64_t peak_number) noexcept {
    see_peak(peak_number);
    live -= weight.count;
    live_bytes -= weight.bytes;
    temporary += is_temporary ? 1 : 0;
  }

  void note_abandoned(Weight weight) noexcept {
    abandoned += weight.count;
    abandoned_bytes += weight.bytes;
  }

  void print(std::ostream& out) const {
    json::print(out, std::array{allocations, bytes, temporary, live + abandoned, live_bytes + abandoned_bytes,
                                peak, peak_bytes, at_peak, bytes_at_peak});
  }
};

}  // namespace heapsmith::trace
