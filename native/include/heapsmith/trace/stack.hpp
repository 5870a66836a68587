#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstdint>
#include <span>

#include "heapsmith/platform/pages.hpp"
#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace {

/// A call stack. It keeps where each frame lay, so that the next walk can stop where it meets this one.
/// Zeroed memory is an empty one.
class Stack {
 public:
  /// A walk costs some nanoseconds for each frame, and runaway recursion has a million.
  static constexpr std::size_t kMostFrames = 1024;

  /// As the `rbp` of a frame whose `top` was read from the stack. No register holds it, so a later walk does
  /// not take that frame on trust.
  static constexpr std::uint64_t kNoRbp = 0x8BADF00D8BADF00DU;

  /// One step outwards.
  struct Frame {
    std::uint64_t address;    ///< that it returns to
    std::uint64_t top;        ///< the caller's stack pointer, just above where that address is stored
    std::uint64_t rbp;        ///< that `top` was found from; or 0, if it was from rsp
    std::uint64_t saved_rbp;  ///< where the caller's rbp is stored; or 0, if that is unchanged
    std::uint64_t hash;       ///< of this frame and those outside it; never 0
  };

  /// Of a frame inside those whose hash is `outer`, which is 0 for none.
  [[gnu::always_inline]] static std::uint64_t hash_within(std::uint64_t outer,
                                                          std::uint64_t address) noexcept {
    return ((std::rotl(outer, 29) ^ address) * 0x9E3779B97F4A7C15U) | 1U;
  }

  /// Outermost first.
  [[nodiscard]] std::span<const Frame> frames() const noexcept { return {frames_.data(), depth_}; }
  [[nodiscard]] std::uint64_t hash() const noexcept { return depth_ > 0 ? frames_[depth_ - 1].hash : 0; }

  /// Starts a walk, and gives the number of frames that it may meet: none, if the last one was too deep.
  [[nodiscard]] std::size_t reusable() const noexcept { return frames_[0].top == 0 ? 0 : depth_; }

  /// Notes the frame that a walk has found as its `index`th, from the inside.
  void note(std::size_t index, const Frame& frame) noexcept { found_[index] = frame; }

  /// Ends a walk: the stack is now `kept` of its outer frames, and the `found` that were noted.
  [[gnu::always_inline]] void settle(std::size_t kept, std::size_t found) noexcept {
    std::uint64_t hash = kept > 0 ? frames_[kept - 1].hash : 0;
    for (; found > 0; --found) {
      Frame& frame = frames_[kept++] = found_[found - 1];
      frame.hash = hash = hash_within(hash, frame.address);
    }
    depth_ = kept;
  }

 private:
  std::size_t depth_;
  std::array<Frame, kMostFrames + 1> frames_;
  std::array<Frame, kMostFrames + 1> found_;
};

/// Lends a thread the `Stack` that it had last time, as a rule. They are too large for thread-local storage,
/// which comes out of each thread's own stack.
class StackLoan {
 public:
  /// With `wanted` false, or no memory, it lends none.
  [[gnu::always_inline]] StackLoan(bool wanted, std::uint32_t thread) noexcept
      : place_(&places_[thread % places_.size()]) {
    if (wanted) {
      stack_ = swap(nullptr);
      stack_ = stack_ != nullptr ? stack_ : reinterpret_cast<Stack*>(pages::map_table(kBytes));
    }
  }

  StackLoan(const StackLoan&) = delete;
  StackLoan& operator=(const StackLoan&) = delete;

  [[gnu::always_inline]] ~StackLoan() {
    if (Stack* spare = stack_ != nullptr ? swap(stack_) : nullptr) [[unlikely]] {
      pages::unmap_table(spare, kBytes);
    }
  }

  [[nodiscard]] Stack* get() const noexcept { return stack_; }

 private:
  static constexpr std::size_t kBytes = align_up(sizeof(Stack), kPageSize);

  [[gnu::always_inline]] Stack* swap(Stack* next) noexcept {
    if (!libc::has_one_thread()) {
      return place_->stack.exchange(next, std::memory_order_acq_rel);
    }
    std::atomic_signal_fence(std::memory_order_seq_cst);
    Stack* before = place_->stack.load(std::memory_order_relaxed);
    place_->stack.store(next, std::memory_order_relaxed);
    std::atomic_signal_fence(std::memory_order_seq_cst);
    return before;
  }

  struct alignas(64) Place {
    std::atomic<Stack*> stack;
  };

  static constinit inline std::array<Place, 128> places_{};
  Place* place_;
  Stack* stack_ = nullptr;
};

}  // namespace heapsmith::trace
