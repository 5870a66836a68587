#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <vector>

#include "json.hpp"

namespace heapsmith::trace {

/// A block of a sampled trace, which stands for one over its chance of such blocks.
class Sample {
 public:
  Sample(std::uint64_t size, std::uint64_t sample_bytes) noexcept
      : size_(static_cast<double>(size)),
        times_(-1 / std::expm1(-(size_ + 1) / static_cast<double>(sample_bytes))) {}

  [[nodiscard]] double times() const noexcept { return times_; }
  [[nodiscard]] std::uint64_t bytes() const noexcept {
    return static_cast<std::uint64_t>(std::round(size_ * times_));
  }

  /// What it adds to the variance of a count and of a sum of bytes, by Horvitz and Thompson's estimate. The
  /// count has that of its rounding at random too.
  [[nodiscard]] std::array<double, 2> variances() const noexcept {
    const double of_count = times_ * (times_ - 1);
    const double fraction = times_ - std::floor(times_);
    return {of_count + (fraction * (1 - fraction)), of_count * size_ * size_};
  }

 private:
  double size_;
  double times_;
};

/// The variances of a list of `Usage`. They lie apart, so that a full trace pays nothing for them.
class Variances {
 public:
  void add(std::size_t number, const Sample& sample, std::uint64_t peak_number) {
    Entry& entry = changing(number, peak_number);
    const auto [count, bytes] = sample.variances();
    entry.made = {entry.made[0] + count, entry.made[1] + bytes};
    entry.live = {entry.live[0] + count, entry.live[1] + bytes};
    ++entry.samples;
  }

  /// Requires that it was added.
  void remove(std::size_t number, const Sample& sample, std::uint64_t peak_number) {
    Entry& entry = changing(number, peak_number);
    const auto [count, bytes] = sample.variances();
    // Rounding must leave nothing behind.
    entry.live = --entry.samples == 0
                     ? Pair{}
                     : Pair{std::max(entry.live[0] - count, 0.0), std::max(entry.live[1] - bytes, 0.0)};
  }

  void see_peak(std::uint64_t peak_number) {
    for (std::size_t number = 0; number < list_.size(); ++number) {
      changing(number, peak_number);
    }
  }

  void print(std::ostream& out) const { json::print(out, list_); }

 private:
  /// Of the count, and of the bytes.
  using Pair = std::array<double, 2>;

  struct Entry {
    Pair made{};
    Pair live{};
    Pair at_peak{};
    std::uint64_t samples = 0;  ///< that are live
    std::uint64_t peak_seen = 0;

    void print(std::ostream& out) const {
      json::print(out, std::array{made[0], made[1], live[0], live[1], at_peak[0], at_peak[1]});
    }
  };

  Entry& changing(std::size_t number, std::uint64_t peak_number) {
    list_.resize(std::max(list_.size(), number + 1));
    Entry& entry = list_[number];
    if (entry.peak_seen != peak_number) {
      entry.peak_seen = peak_number;
      entry.at_peak = entry.live;
    }
    return entry;
  }

  std::vector<Entry> list_;
};

}  // namespace heapsmith::trace
