#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// The one limit on what a heap's guesses may cost in memory: what is resident and untouched stays within
/// an *allowance*, which follows the most that the program has touched. Thread-safe.
class Account {
 public:
  /// Any heap may keep this, or a page that comes and goes would cost two system calls each time.
  static constexpr std::size_t kLeastSlack = 512 * kKiB;

  /// An eighth; and a huge page more, which a heap of a few MiB earns, and one of 1 MiB does not.
  static constexpr std::size_t allowance_for(std::size_t touched) noexcept {
    return (touched / kShare) + std::min(touched / 2, kHugePageSize);
  }

  /// A worker earns only by what it adds, and gets no constant: a tree of processes has that once.
  [[nodiscard]] std::size_t allowance() const noexcept {
    return is_worker() ? added() / kShare : allowance_for(peak());
  }

  /// The most that a heap which waits for no helper may keep between `live` bytes, once it has needed that
  /// again. A worker never waits, so it may keep more, unless its heap is small and has not grown.
  [[nodiscard]] std::size_t most_in_gaps(std::size_t live) const noexcept {
    return is_worker() ? std::max(added(), live - std::min(live, 2 * kHugePageSize)) : allowance_for(live);
  }

  /// How far past the peak a heap may go before it releases free memory to make up for new. It earns half as
  /// much again by doing so, since each time costs page faults.
  [[nodiscard]] std::size_t slack() const noexcept {
    const std::size_t least = std::max(allowance(), kLeastSlack);
    return least + std::min(misfit_.value(), least / 2);
  }

  void note_misfit(std::size_t bytes) noexcept { misfit_.add(bytes); }

  /// The most that has been touched in live blocks.
  [[nodiscard]] std::size_t peak() const noexcept { return peak_.value(); }

  /// Whether the process is one of several that were forked from the same. A daemon is an only child.
  [[nodiscard]] bool is_worker() const noexcept { return inherited_.value() != 0; }

  /// Of what is touched `now`, a layer above may have said that some is idle.
  void note_touched(const Weight& now) noexcept {
    const std::size_t touched = now.touched - std::min(now.touched, idle_.value());
    peak_.set(std::max(peak(), touched));
    peak_with_unproven_.set(std::max(peak_with_unproven_.value(), touched + now.unproven));
  }

  /// Blocks hold `idle` bytes that the program does not, of which `released` have gone back.
  void note_idle(std::size_t idle, std::size_t released) noexcept {
    idle_.set(idle);
    released_.set(released);
  }

  /// What is resident beyond the peak, whether the unproven blocks have been filled or not.
  [[nodiscard]] std::size_t excess(const Weight& now) const noexcept {
    const std::size_t held = now.touched + now.kept;
    const std::size_t most = held + now.unproven;
    return std::max(held - std::min(held, peak() + released_.value()),
                    most - std::min(most, peak_with_unproven_.value() + released_.value()));
  }

  void after_fork(bool in_child, std::size_t touched) noexcept {
    if (!in_child) {
      has_forked_.set(1);
    } else if (has_forked_.set(0) != 0 || is_worker()) {
      inherited_.set(touched + 1);
      peak_.set(touched);
      peak_with_unproven_.set(touched);
    }
  }

 private:
  static constexpr std::size_t kShare = 8;

  [[nodiscard]] std::size_t added() const noexcept {
    return peak() - std::min(peak(), inherited_.value() - 1);
  }

  SharedGauge peak_;
  SharedGauge peak_with_unproven_;
  SharedGauge inherited_;  ///< by a worker, plus 1
  SharedGauge has_forked_;
  SharedGauge misfit_;
  SharedGauge idle_;
  SharedGauge released_;
};

}  // namespace heapsmith::span
