#pragma once

#include <atomic>
#include <cstddef>

#include "heapsmith/platform/tally.hpp"

namespace heapsmith {

/// A count that one thread at a time changes, and that any may read.
class Gauge {
 public:
  [[nodiscard]] std::size_t value() const noexcept { return value_.load(std::memory_order_relaxed); }
  void set(std::size_t value) noexcept { value_.store(value, std::memory_order_relaxed); }
  void add(std::size_t amount) noexcept { set(value() + amount); }
  void subtract(std::size_t amount) noexcept { set(value() - amount); }

 private:
  std::atomic<std::size_t> value_{0};
};

/// A count that any thread may change. Each change takes its cache line from all that read it, so none
/// belongs on a steady path; a counting build tallies them.
class SharedGauge {
 public:
  [[nodiscard]] std::size_t value() const noexcept { return value_.load(std::memory_order_relaxed); }

  /// Gives what it was.
  std::size_t set(std::size_t wanted) noexcept {
    if (value() == wanted) {
      return wanted;
    }
    tally::add(tally::Event::shared_writes);
    return value_.exchange(wanted, std::memory_order_relaxed);
  }

  /// False if it was not `expected`.
  bool replace(std::size_t expected, std::size_t wanted) noexcept {
    tally::add(tally::Event::shared_writes);
    return value_.compare_exchange_strong(expected, wanted, std::memory_order_relaxed);
  }

  /// Gives what it was.
  std::size_t add(std::size_t amount) noexcept {
    if (amount == 0) {
      return value();
    }
    tally::add(tally::Event::shared_writes);
    return value_.fetch_add(amount, std::memory_order_relaxed);
  }

  void subtract(std::size_t amount) noexcept { add(0 - amount); }

 private:
  std::atomic<std::size_t> value_{0};
};

}  // namespace heapsmith
