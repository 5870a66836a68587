#pragma once

#include <atomic>
#include <cstddef>

namespace heapsmith::span {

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

}  // namespace heapsmith::span
