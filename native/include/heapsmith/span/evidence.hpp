#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/span/density.hpp"

namespace heapsmith::span {

/// What is known of whether a program fills one kind of block. Huge pages and warm memory hide that, so now
/// and then part of a new block is a probe: it gets small pages, and later the kernel says how many were
/// touched. Filled probes earn credit, which cold memory then spends. Threads may lose each other's updates,
/// which does no harm.
class Evidence {
 public:
  /// Enough pages to tell a filled block from a touched one, and few enough to cost little.
  static constexpr std::size_t kProbeLength = 128 * kKiB;

  [[nodiscard]] bool has_credit() const noexcept { return credit_.value() > 0; }

  /// Whether `length` more cold bytes can be expected to be filled.
  [[nodiscard]] bool spend(std::size_t length) noexcept {
    if (!has_credit()) {
      judge();
    }
    const std::size_t credit = credit_.value();
    credit_.set(credit - std::min(credit, std::max(length, kHugePageSize)));
    return credit > 0;
  }

  /// Whether one more block may have huge pages on trust. A few may, until a probe is found part empty.
  [[nodiscard]] bool start_trial() noexcept {
    const bool allowed = trials_.value() < kMostTrials;
    trials_.add(allowed ? 1 : 0);
    return allowed;
  }

  /// Takes `kProbeLength` or less at `start` as the probe for a block of `weight` bytes.
  void watch(std::byte* start, std::size_t length, std::size_t weight) noexcept {
    if (const std::size_t left = until_probe_.value(); left > weight) {
      until_probe_.set(left - weight);
      return;
    }
    length_.set(std::min(length, kProbeLength));
    weight_.set(weight);
    probe_.store(start, std::memory_order_relaxed);
  }

  /// For a range that is being freed, and may soon lose its pages.
  void judge_within(const std::byte* start, std::size_t length) noexcept {
    if (address_of(probe_.load(std::memory_order_relaxed)) - address_of(start) < length) [[unlikely]] {
      judge();
    }
  }

 private:
  /// A program that has filled less than this is tiny, and a huge page would double its size.
  static constexpr std::size_t kLeastProven = 512 * kKiB;
  /// Each probe earns this many times what has been proven so far, up to a bound on what a change of habit
  /// wastes.
  static constexpr std::size_t kEarning = 4;
  static constexpr std::size_t kMostCredit = 128 * kMiB;
  /// If each is touched in one place, they waste 16 MiB in all.
  static constexpr std::size_t kMostTrials = 8;

  /// A probe costs a system call, so each that earns nothing adds a share of its length to the bytes before
  /// the next. It adds little, since most probes come too early even in a program that fills its blocks.
  static constexpr std::size_t kPauseShare = 8;
  static constexpr std::size_t kLongestPause = 2 * kHugePageSize;

  /// A probe that is wholly untouched may just not have had its turn. Like one that cannot be read, it says
  /// nothing.
  [[gnu::noinline]] void judge() noexcept {
    std::byte* probe = probe_.exchange(nullptr, std::memory_order_relaxed);
    const std::size_t length = length_.value();
    const std::size_t resident = probe != nullptr ? resident_bytes(probe, length).value_or(0) : 0;
    if (resident > 0 && 2 * resident >= length) {
      const std::size_t proven = std::min(proven_.value() + weight_.value(), kMostCredit);
      credit_.set(proven >= kLeastProven ? std::min(kEarning * proven, kMostCredit) : 0);
      proven_.set(proven + credit_.value());
      trials_.set(0);
      pause_.set(0);
      until_probe_.set(0);
    } else if (probe != nullptr) {
      proven_.set(proven_.value() / (resident > 0 ? 2 : 1));
      trials_.set(resident > 0 ? kMostTrials : trials_.value());
      pause_.set(std::min(pause_.value() + (length / kPauseShare), kLongestPause));
      until_probe_.set(pause_.value());
    }
  }

  std::atomic<std::byte*> probe_{nullptr};
  SharedGauge length_;
  SharedGauge weight_;
  SharedGauge proven_;
  SharedGauge credit_;
  SharedGauge trials_;
  SharedGauge pause_;
  SharedGauge until_probe_;
};

}  // namespace heapsmith::span
