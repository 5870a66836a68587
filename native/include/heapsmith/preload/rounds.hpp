#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>

#include "heapsmith/core/usage.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/clocks.hpp"
#include "heapsmith/preload/idleness.hpp"

namespace heapsmith {

/// The helper thread's timetable. It has the heap tidy a few times in each warm period; and once the program
/// has been quiet for a whole period, or asleep as `Idleness` tells, everything goes. It outlasts a pause of
/// the helper, or one in each period would keep that for ever.
///
/// Where the heap expects its memory to be wanted again, that waits until the program has done enough work
/// to pay for the page faults. Not thread-safe.
class Rounds {
 public:
  constexpr void set_period(std::size_t warm_ms) noexcept { warm_ms_ = warm_ms; }

  /// Memory has begun to wait.
  void note_call(std::uint64_t now_ms) noexcept { worked_at_ms_ = needed_at_ms_ = now_ms; }

  /// A helper has started.
  void begin(std::uint64_t now_ms) noexcept {
    idleness_.begin(now_ms, host::others_nanoseconds().value_or(0));
    turn_at_ms_ = now_ms + kShortestTurnMs;
    glance_at_ms_ = turn_at_ms_;
  }

  [[nodiscard]] std::uint64_t next_at_ms() const noexcept {
    return is_watching() ? std::min(turn_at_ms_, glance_at_ms_) : turn_at_ms_;
  }

  /// What is to go now, if anything. `worked` says whether the program has since the last turn.
  [[nodiscard]] std::optional<Tidying> due(std::uint64_t now_ms, bool worked) noexcept {
    if (now_ms < next_at_ms()) {
      return std::nullopt;
    }
    glance_at_ms_ = now_ms + std::clamp(warm_ms_ / Idleness::kGlancesInPeriod, kShortestTurnMs, turn_ms());
    const auto used_ns = is_watching() ? host::others_nanoseconds() : std::nullopt;
    const bool asleep = used_ns && idleness_.is_asleep(now_ms, *used_ns, warm_ms_);
    if (now_ms < turn_at_ms_ && !asleep) {
      return std::nullopt;
    }
    worked_at_ms_ = worked ? now_ms : worked_at_ms_;
    return is_quiet(now_ms) || asleep ? Tidying::all : Tidying::aged;
  }

  /// Ends the turn that was due at `now_ms`, and gives whether the helper is worth keeping. `work_ns` is the
  /// program's own processor time so far, which starts again in a forked child.
  [[nodiscard]] bool end_turn(std::uint64_t now_ms, Tidying done, Waiting waiting,
                              std::uint64_t work_ns) noexcept {
    paid_ns_ = done == Tidying::all ? work_ns : std::min(paid_ns_, work_ns);
    patience_ms_ = work_ns - paid_ns_ > waiting.wanted * kWorkNsForByte ? 0 : waiting.patience_ms;
    needed_at_ms_ = waiting.bytes >= kWorthStaying ? now_ms : needed_at_ms_;
    // A program that is at work may soon have paid.
    const std::size_t next_ms = worked_at_ms_ == now_ms ? turn_in(warm_ms_) : turn_ms();
    turn_at_ms_ = host::coarse_milliseconds() + std::min(next_ms, waiting.within_ms);
    return done != Tidying::all && now_ms - needed_at_ms_ <= period_ms() + (2 * turn_ms());
  }

 private:
  /// Memory then outstays its period by a quarter at most.
  static constexpr std::size_t kTurnsInPeriod = 4;
  static constexpr std::size_t kShortestTurnMs = 10;
  static constexpr std::size_t kLongestTurnMs = 1000;
  /// Less is not worth staying for.
  static constexpr std::size_t kWorthStaying = kMiB;
  /// At 2 µs for 4 KiB, releasing memory and faulting it in again then adds an eighth to the program's time.
  static constexpr std::uint64_t kWorkNsForByte = 4;

  static std::size_t turn_in(std::size_t period_ms) noexcept {
    return std::clamp(period_ms / kTurnsInPeriod, kShortestTurnMs, kLongestTurnMs);
  }

  [[nodiscard]] std::size_t turn_ms() const noexcept { return turn_in(period_ms()); }

  [[nodiscard]] bool is_quiet(std::uint64_t now_ms) const noexcept {
    return now_ms - worked_at_ms_ >= std::max(period_ms(), kShortestTurnMs);
  }

  [[nodiscard]] std::size_t period_ms() const noexcept { return std::max(warm_ms_, patience_ms_); }

  /// A program that is likely to want its memory again does not lose it for being asleep.
  [[nodiscard]] bool is_watching() const noexcept { return patience_ms_ == 0; }

  std::size_t warm_ms_ = 0;
  std::size_t patience_ms_ = 0;
  std::uint64_t paid_ns_ = 0;  ///< the program's work when everything last went
  std::uint64_t worked_at_ms_ = 0;
  std::uint64_t needed_at_ms_ = 0;
  std::uint64_t turn_at_ms_ = 0;
  std::uint64_t glance_at_ms_ = 0;
  Idleness idleness_;
};

}  // namespace heapsmith
