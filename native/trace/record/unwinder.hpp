#pragma once

#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cstdint>
#include <span>

#include "../format/format.hpp"
#include "frame_rule.hpp"
#include "heapsmith/core/pages.hpp"
#include "heapsmith/core/thread_local.hpp"
#include "stack.hpp"

namespace heapsmith::trace {

/// Walks the stack with no frame pointers and no lock. Each return address has its rule read once and cached
/// in one word, so a frame costs a few loads; and two at most, where the last walk found it too. A stack ends
/// at code that has no rule, such as a JIT's.
class Unwinder {
 public:
  /// Leaves out the frames whose code lies from `own_start` to `own_end`.
  [[gnu::always_inline]] void unwind(Stack& stack, std::uint64_t own_start, std::uint64_t own_end) noexcept {
    std::uint64_t address = 0;
    std::uint64_t rsp = 0;
    std::uint64_t rbp = 0;
    __asm__ volatile("movq %%rbp, %2\n\tmovq %%rsp, %1\n\tleaq 0(%%rip), %0"
                     : "=&a"(address), "=&c"(rsp), "=&d"(rbp));
    Range readable = readable_;
    if (rsp - readable.from >= readable.to - readable.from) [[unlikely]] {
      readable = {align_down(rsp, kPageSize), align_down(rsp, kPageSize) + kPageSize};
    }
    const Stack::Frame* last = stack.frames().data();
    std::size_t kept = stack.reusable();
    std::size_t found = 0;
    for (;;) {
      const std::uint64_t rule = rule_for(address);
      const std::uint64_t caller =
          ((rule & kFromRbp) != 0 ? rbp : rsp) + ((rule >> kOffsetShift & kMostWords) * 8);
      if (caller - rsp - 1 > kMostFrame || (rule & kUsable) == 0 ||
          (caller > readable.to && !extend(readable, caller))) {
        kept = 0;
        break;
      }
      const std::uint64_t words = rule >> kRbpShift & kMostRbpWords;
      const Stack::Frame frame{word_at(caller - 8), caller, (rule & kFromRbp) != 0 ? rbp : 0,
                               words != 0 && caller - (words * 8) >= rsp ? caller - (words * 8) : 0, 0};
      rbp = frame.saved_rbp != 0 ? word_at(frame.saved_rbp) : rbp;
      address = frame.address;
      rsp = caller;
      if (address - own_start < own_end - own_start || address == 0) {
        continue;
      }
      if (last[0].top <= readable.to && meets(last, kept, found, frame, rbp)) {
        break;
      }
      if (found == Stack::kMostFrames) [[unlikely]] {
        stack.note(found++, {kCutFrame, 0, 0, 0, 0});
        kept = 0;
        break;
      }
      stack.note(found++, frame);
    }
    readable_ = readable;
    stack.settle(kept, found);
  }

  /// For when this thread unmaps what may have been the stack of a coroutine.
  static void forget_stack_in(std::uint64_t start, std::size_t length) noexcept {
    if (start < readable_.to && start + length > readable_.from) {
      readable_ = {};
    }
  }

  /// For when code is unloaded.
  void forget() noexcept {
    for (std::atomic<std::uint64_t>& rule : rules_) {
      rule.store(0, std::memory_order_relaxed);
    }
  }

 private:
  // From the low bit up: two flags, where rbp is saved, the offset, and the address's bits above the index.
  static constexpr std::uint64_t kUsable = 1;
  static constexpr std::uint64_t kFromRbp = 2;
  static constexpr unsigned kRbpShift = 2;
  static constexpr std::uint64_t kMostRbpWords = 0xFF;
  static constexpr unsigned kOffsetShift = 10;
  static constexpr std::uint64_t kMostWords = 0xFFFFF;
  static constexpr unsigned kTagShift = 30;
  static constexpr unsigned kIndexBits = 14;
  /// A whole stack, by default. A longer step is a wrong one.
  static constexpr std::uint64_t kMostFrame = 8 * kMiB;

  struct Range {
    std::uint64_t from;
    std::uint64_t to;
  };

  /// Code that switches stacks by hand keeps its old rule, which leads off the end of the new stack. So each
  /// page is tried once, by a system call that can only fail, and says whether it could read its argument.
  [[gnu::noinline]] static bool extend(Range& readable, std::uint64_t end) noexcept {
    const ErrnoGuard keep_errno;
    while (readable.to < end) {
      if (readable.to == readable_.from) {
        readable.to = readable_.to;
      } else if (syscall(SYS_rt_sigprocmask, -1, readable.to, nullptr, sizeof(std::uint64_t)) != 0 &&
                 errno == EINVAL) {
        readable.to += kPageSize;
      } else {
        return false;
      }
    }
    return true;
  }

  /// Whether the walk has come to one of the first `count` frames of the last one, with all that are outside
  /// it still in place. It lowers `count` to just those, or past the ones that can no longer be met.
  /// Requires that the outermost can be read.
  [[gnu::always_inline]] static bool meets(const Stack::Frame* last, std::size_t& count, std::size_t found,
                                           const Stack::Frame& frame, std::uint64_t rbp) noexcept {
    while (count > 0 && last[count - 1].top < frame.top) {
      --count;
    }
    if (count == 0 || last[count - 1].top != frame.top || last[count - 1].address != frame.address ||
        last[count - 1].rbp != frame.rbp || last[count - 1].saved_rbp != frame.saved_rbp ||
        count + found > Stack::kMostFrames) {
      return false;
    }
    for (std::size_t index = count - 1; index > 0; --index) {
      const Stack::Frame& outer = last[index - 1];
      if ((outer.rbp != 0 && outer.rbp != rbp) || word_at(outer.top - 8) != outer.address) {
        count = index - 1;
        return false;
      }
      rbp = outer.saved_rbp != 0 ? word_at(outer.saved_rbp) : rbp;
    }
    return true;
  }

  static std::uint64_t word_at(std::uint64_t address) noexcept {
    return *reinterpret_cast<const std::uint64_t*>(address);  // NOLINT(performance-no-int-to-ptr)
  }

  [[gnu::always_inline]] std::uint64_t rule_for(std::uint64_t address) noexcept {
    std::atomic<std::uint64_t>& cached = rules_[address % rules_.size()];
    const std::uint64_t rule = cached.load(std::memory_order_relaxed);
    return rule >> kTagShift == address >> kIndexBits ? rule : learn(address, cached);
  }

  /// A return address may be past the end of a function that never returns, so the call itself is looked up.
  [[gnu::noinline]] static std::uint64_t learn(std::uint64_t address,
                                               std::atomic<std::uint64_t>& cached) noexcept {
    const FrameRule rule =
        rule_at(reinterpret_cast<const std::uint8_t*>(address - 1));  // NOLINT(performance-no-int-to-ptr)
    const auto words = static_cast<std::uint64_t>(rule.offset / 8);
    const auto rbp_words = static_cast<std::uint64_t>(-rule.saved_rbp / 8);
    std::uint64_t packed = address >> kIndexBits << kTagShift;
    if (rule.usable && words <= kMostWords && rbp_words <= kMostRbpWords) {
      packed |= kUsable | (rule.from_rbp ? kFromRbp : 0) | (rbp_words << kRbpShift) | (words << kOffsetShift);
    }
    cached.store(packed, std::memory_order_relaxed);
    return packed;
  }

  static inline HEAPSMITH_THREAD_LOCAL Range readable_{};
  std::array<std::atomic<std::uint64_t>, std::size_t{1} << kIndexBits> rules_{};
};

}  // namespace heapsmith::trace
