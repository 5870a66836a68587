#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/usage.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/memory_group.hpp"

namespace heapsmith::span {

/// A block that is longer than the limit will be refused, or stay sparse.
constexpr std::size_t percent_used(std::size_t used, std::size_t coming, std::size_t limit) noexcept {
  return limit > 0 && limit < kMaxSize ? (used + (coming < limit ? coming : 0)) / ((limit + 99) / 100) : 0;
}

/// How near a heap is to the limit of the process's cgroup. A reading sets a ceiling on what the heap holds,
/// live and kept, so the heap's own changes count at once; those of the rest of the group count at the next.
class Pressure {
 public:
  /// The free bytes that may stay resident: a quarter of the room that is left beside them.
  [[nodiscard]] std::size_t most_idle(const Usage& usage) const noexcept {
    return is_limited() ? left_above(usage.live) / 5 : SIZE_MAX;
  }

  /// Whether memory must not be made resident ahead of its use.
  [[nodiscard]] bool is_tight(const Usage& usage) const noexcept {
    return is_limited() && left_above(usage.live + usage.kept) < kTightRoom;
  }

  /// The time in which the group could use up its room.
  [[nodiscard]] std::size_t within_ms(const Usage& usage) const noexcept {
    return is_limited() ? std::max(left_above(usage.live + usage.kept) / kFastestGrowthInMs, kShortestWatchMs)
                        : SIZE_MAX;
  }

  /// As `percent_used`, with kept memory as room.
  [[nodiscard]] std::size_t fullness(const Usage& usage, std::size_t coming) const noexcept {
    const std::size_t limit = is_limited() ? MemoryGroup::last().limit.load(std::memory_order_relaxed) : 0;
    return percent_used(limit - std::min(limit, left_above(usage.live)), coming, limit);
  }

  /// Takes a reading if the last is old, or if the heap has used a quarter of the room since.
  void look(const Usage& usage, std::uint64_t now_ms) noexcept {
    const std::size_t held = usage.live + usage.kept;
    if (held >= kLeastHeld && (now_ms >= read_at_ms_.value() + (is_limited() ? kLimitedMs : kUnlimitedMs) ||
                               (is_limited() && held > read_again_at_.value()))) [[unlikely]] {
      read(held, now_ms);
    }
  }

  /// For the helper thread, which spares the program's threads their readings.
  void watch(const Usage& usage, std::uint64_t now_ms) noexcept {
    if (is_limited() || now_ms >= read_at_ms_.value() + (kUnlimitedMs / 2)) {
      read(usage.live + usage.kept, now_ms);
    }
  }

 private:
  /// A smaller heap has too little to give back to be worth opening files for.
  static constexpr std::size_t kLeastHeld = 4 * kMiB;
  /// A reading takes tens of microseconds. A group with no limit may yet be given one.
  static constexpr std::size_t kLimitedMs = 100;
  static constexpr std::size_t kUnlimitedMs = 2000;
  /// Twice what huge pages on trial can waste.
  static constexpr std::size_t kTightRoom = 64 * kMiB;
  /// About what one thread can fault in.
  static constexpr std::size_t kFastestGrowthInMs = 4 * kMiB;
  static constexpr std::size_t kShortestWatchMs = 5;

  [[nodiscard]] bool is_limited() const noexcept { return ceiling_.value() != 0; }

  [[nodiscard]] std::size_t left_above(std::size_t bytes) const noexcept {
    const std::size_t ceiling = ceiling_.value();
    return ceiling - std::min(ceiling, bytes);
  }

  [[gnu::noinline]] void read(std::size_t held, std::uint64_t now_ms) noexcept {
    if (BareThread::is_caller() && !host::may_open_files()) {
      return;
    }
    read_at_ms_.set(now_ms);
    std::optional<std::size_t> known;
    Errand::run([&] { known = MemoryGroup::headroom(); });
    if (!known) {
      read_again_at_.set(SIZE_MAX);  // the last reading stands
      return;
    }
    const std::size_t room = *known;
    ceiling_.set(room < kMaxSize ? held + room + 1 : 0);
    read_again_at_.set(held + std::max(room / 4, kMiB));
  }

  SharedGauge ceiling_;  ///< 0 for none
  SharedGauge read_at_ms_;
  SharedGauge read_again_at_;
};

}  // namespace heapsmith::span
