#pragma once

// What replay measures with. None of it uses the allocator under test.

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>

#include "../../../bench/workloads/harness.h"
#include "heapsmith/platform/processor.hpp"

namespace heapsmith::trace {

/// Resident from the start, so that it does not count as the allocator's.
template <class Item>
std::span<Item> table_of(std::size_t count) {
  // NOLINTNEXTLINE(bugprone-sizeof-expression): an item may be a pointer
  return {static_cast<Item*>(table_memory(std::max<std::size_t>(count, 1) * sizeof(Item))), count};
}

template <class Call>
[[gnu::always_inline]] inline double ticks_of(Call call) {
  processor::serialize();
  const std::uint64_t start = processor::ticks();
  processor::serialize();
  call();
  processor::serialize();
  return static_cast<double>(processor::ticks() - start);
}

/// Makes a call, and notes its ticks in `sample` unless that is null.
template <class Call>
[[gnu::always_inline]] inline void make_call(double* sample, Call call) {
  if (sample != nullptr) [[unlikely]] {
    *sample = ticks_of(call);
  } else {
    call();
  }
}

/// Picks the calls to time, which are the same for every allocator. There is one in each stride, at an uneven
/// place, so as not to fall in step with a loop.
class CallPicker {
 public:
  /// Picks none.
  CallPicker() = default;

  explicit CallPicker(std::size_t calls)
      : stride_(std::max<std::size_t>(calls / kFewestSamples, 1)),
        samples_(table_of<double>(calls / stride_)),
        due_(0) {}

  /// Where the ticks of that call go, or null.
  [[gnu::always_inline]] double* sample_for(std::size_t call) {
    if (call != due_) [[likely]] {
      return nullptr;
    }
    ++picked_;
    due_ = picked_ < samples_.size() ? (picked_ * stride_) + (next_random(&random_) % stride_) : SIZE_MAX;
    return &samples_[picked_ - 1];
  }

  [[nodiscard]] std::span<double> samples() const { return samples_; }

 private:
  /// Enough for a steady 99th percentile.
  static constexpr std::size_t kFewestSamples = 50000;

  std::size_t stride_ = 1;
  std::span<double> samples_;
  std::size_t due_ = SIZE_MAX;
  std::size_t picked_ = 0;
  std::uint64_t random_ = 88172645463325252U;
};

}  // namespace heapsmith::trace
