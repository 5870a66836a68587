#pragma once

#include <sys/syscall.h>

#include <array>
#include <atomic>
#include <bit>
#include <cerrno>
#include <cstdint>
#include <span>

#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/registers.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/trace/format.hpp"
#include "heapsmith/trace/frame_rule.hpp"
#include "heapsmith/trace/readable.hpp"
#include "heapsmith/trace/stack.hpp"

namespace heapsmith::trace {

/// Walks the stack with no frame pointers and no lock. Each return address has its rule read once and cached
/// in one word, so a frame costs a few loads; and two at most, where the last walk found it too. A stack is
/// cut at code that has no rule that this can follow, unless it is to `follow_generated_code`.
///
/// On ARM every function is taken to keep a frame record, as its ABI advises. That is laid out as a frame
/// from `rbp` is.
class Unwinder {
 public:
  /// Leaves out the frames whose code lies from `own_start` to `own_end`.
  [[gnu::always_inline]] void unwind(Stack& stack, std::uint64_t own_start, std::uint64_t own_end) noexcept {
    std::uint64_t address = 0;
    std::uint64_t rsp = 0;
    std::uint64_t rbp = 0;
    processor::capture(address, rsp, rbp);
    Range readable = readable_;
    if (rsp - readable.from >= readable.to - readable.from) [[unlikely]] {
      readable = {align_down(rsp, kPageSize), align_down(rsp, kPageSize) + kPageSize};
    }
    const Stack::Frame* last = stack.frames().data();
    std::size_t kept = stack.reusable();
    std::size_t found = 0;
    for (;;) {
      const std::uint64_t rule = rule_for(address);
      Step step{((rule & kFromRbp) != 0 ? rbp : rsp) + ((rule >> kOffsetShift & kMostWords) * 8), 0};
      std::uint64_t from_rbp = (rule & kFromRbp) != 0 ? rbp : 0;
      if ((rule & kPlain) != 0 && reaches(readable, rsp, step.top)) [[likely]] {
        step.saved_rbp = saved_rbp_of(rule, rsp, step.top);
      } else {
        step = step_rarely(static_cast<std::uint32_t>(rule), rsp, rbp, readable);
        from_rbp = Stack::kNoRbp;
        if (step.top == 0) {
          found = end_walk(stack, found, is_whole(address, rule, rbp), rsp);
          kept = 0;
          break;
        }
      }
      const Stack::Frame frame{return_address_at(step.top - 8), step.top, from_rbp, step.saved_rbp, 0};
      rbp = frame.saved_rbp != 0 ? word_at(frame.saved_rbp) : rbp;
      address = frame.address;
      rsp = frame.top;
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
    stack.settle(kept, found);
    // A wrong guess may have led it into memory that is no stack, and will not stay.
    if (!follows_generated_ || stack.frames().empty() || stack.frames()[0].address != kCutFrame) {
      readable_ = readable;
    }
  }

  /// Requires that there has been no walk.
  void follow_generated_code() noexcept { follows_generated_ = true; }
  [[nodiscard]] bool has_met_generated_code() const noexcept {
    return met_generated_.load(std::memory_order_relaxed);
  }

  /// Whether a walk of this thread's has found that it can read from `start` to `end`.
  [[gnu::always_inline]] static bool has_read(std::uint64_t start, std::uint64_t end) noexcept {
    return start >= readable_.from && end <= readable_.to;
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
  static constexpr std::uint64_t kPlain = 1;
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

  /// Those of a `Stack::Frame`.
  struct Step {
    std::uint64_t top;
    std::uint64_t saved_rbp;
  };

  /// In place of the low bits of a rule that is not plain. Distances are in words.
  struct RareRule {
    unsigned plain : 1;
    unsigned from_rbp : 1;
    unsigned usable : 1;
    unsigned stored : 1;  ///< or, of one that is not usable, whether the stack really ends there
    unsigned rbp_base : 2;
    int rbp_offset : 8;
    unsigned beyond : 4;
    int offset : 12;
    unsigned tag : 2;
  };

  static bool is_outermost(std::uint64_t rule) noexcept {
    const auto rare = std::bit_cast<RareRule>(static_cast<std::uint32_t>(rule));
    return rare.plain == 0 && rare.usable == 0 && rare.stored != 0;
  }

  /// Where a walk can go no further.
  static bool is_whole(std::uint64_t address, std::uint64_t rule, std::uint64_t rbp) noexcept {
    return address == 0 || (processor::kIsArm ? rbp == 0 : is_outermost(rule));
  }

  /// Marks a stack that is not `whole` as cut, and gives the number of frames with that.
  [[gnu::always_inline]] static std::size_t end_walk(Stack& stack, std::size_t found, bool whole,
                                                     std::uint64_t rsp) noexcept {
    if (!whole) {
      stack.note(found++, {kCutFrame, rsp, 0, 0, 0});
    }
    return found;
  }

  /// By a plain rule.
  [[gnu::always_inline]] static std::uint64_t saved_rbp_of(std::uint64_t rule, std::uint64_t rsp,
                                                           std::uint64_t top) noexcept {
    const std::uint64_t words = rule >> kRbpShift & kMostRbpWords;
    return words != 0 && top - (words * 8) >= rsp ? top - (words * 8) : 0;
  }

  /// Whether `end` is a likely place in the stack above `rsp`, and all up to it can be read.
  [[gnu::always_inline]] static bool reaches(Range& readable, std::uint64_t rsp, std::uint64_t end) noexcept {
    return end - rsp - 1 <= kMostFrame && (end <= readable.to || extend(readable, end));
  }

  /// It has no `top` if there is no way on.
  [[gnu::noinline]] static Step step_rarely(std::uint32_t bits, std::uint64_t rsp, std::uint64_t rbp,
                                            Range& readable) noexcept {
    const auto rule = std::bit_cast<RareRule>(bits);
    const auto can_read = [&](std::uint64_t place) {
      return place >= rsp && reaches(readable, rsp, place + 8);
    };
    std::uint64_t top = (rule.from_rbp != 0 ? rbp : rsp) + (std::int64_t{rule.offset} * 8);
    if (rule.plain != 0 || rule.usable == 0 || (rule.stored != 0 && !can_read(top))) {
      return {};
    }
    top = rule.stored != 0 ? word_at(top) + (std::uint64_t{rule.beyond} * 8) : top;
    const std::array<std::uint64_t, 4> bases{0, top, rsp, rbp};
    const std::uint64_t saved_rbp = bases[rule.rbp_base] + (std::int64_t{rule.rbp_offset} * 8);
    if (!can_read(top - 8) || (rule.rbp_base != 0 && !can_read(saved_rbp))) {
      return {};
    }
    return {top, saved_rbp};
  }

  /// Code that switches stacks by hand keeps its old rule, which leads off the end of the new stack. So each
  /// page is tried once. A thread's own record lies at the end of its stack, and inside none.
  [[gnu::noinline]] static bool extend(Range& readable, std::uint64_t end) noexcept {
    if (const std::uint64_t own = address_of(__builtin_thread_pointer());
        readable.from + kPageSize <= own && end > align_up(own, kPageSize)) {
      return false;
    }
    while (readable.to < end) {
      if (readable.to == readable_.from) {
        readable.to = readable_.to;
      } else if (can_read_page(readable.to)) {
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
      if ((outer.rbp != 0 && outer.rbp != rbp) || return_address_at(outer.top - 8) != outer.address) {
        if (outer.address == kCutFrame) {
          break;
        }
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

  /// ARM may keep a signature in the high bits.
  static std::uint64_t return_address_at(std::uint64_t place) noexcept {
    return processor::kIsArm ? word_at(place) % (std::uint64_t{1} << kAddressBits) : word_at(place);
  }

  [[gnu::always_inline]] std::uint64_t rule_for(std::uint64_t address) noexcept {
    if constexpr (processor::kIsArm) {
      return kPlain | kFromRbp | (2U << kRbpShift) | (2U << kOffsetShift);
    }
    std::atomic<std::uint64_t>& cached = rules_[address % rules_.size()];
    const std::uint64_t rule = cached.load(std::memory_order_relaxed);
    return rule >> kTagShift == address >> kIndexBits ? rule : learn(address, cached);
  }

  /// A return address may be past the end of a function that never returns, so the call itself is looked up.
  [[gnu::noinline]] std::uint64_t learn(std::uint64_t address, std::atomic<std::uint64_t>& cached) noexcept {
    const auto* next = reinterpret_cast<const std::uint8_t*>(address);  // NOLINT(performance-no-int-to-ptr)
    FrameRule rule = rule_at(next - 1);
    if (rule.returns == FrameRule::Return::undescribed && follows_generated_) {
      rule = guessed_rule(next);
      met_generated_.store(true, std::memory_order_relaxed);
    }
    const std::uint64_t packed = (address >> kIndexBits << kTagShift) | pack(rule);
    cached.store(packed, std::memory_order_relaxed);
    return packed;
  }

  static std::uint64_t pack(const FrameRule& rule) noexcept {
    using Base = Place::Base;
    const auto [top, saved_rbp, beyond, stored, returns] = rule;
    RareRule rare{};
    if (returns != FrameRule::Return::usual || top.base == Base::other || saved_rbp.base == Base::other ||
        (top.offset | saved_rbp.offset | beyond) % 8 != 0) {
      rare.stored = returns == FrameRule::Return::never ? 1 : 0;
      return std::bit_cast<std::uint32_t>(rare);
    }
    const auto words = static_cast<std::uint64_t>(top.offset / 8);
    const auto rbp_words = static_cast<std::uint64_t>(-(saved_rbp.offset / 8));
    if (!stored && saved_rbp.base <= Base::top && words <= kMostWords && rbp_words <= kMostRbpWords) {
      return kPlain | (top.base == Base::rbp ? kFromRbp : 0) | (rbp_words << kRbpShift) |
             (words << kOffsetShift);
    }
    rare.from_rbp = top.base == Base::rbp ? 1 : 0;
    rare.usable = 1;
    rare.stored = stored ? 1 : 0;
    rare.rbp_base = static_cast<unsigned>(saved_rbp.base);
    rare.rbp_offset = saved_rbp.offset / 8;
    rare.beyond = static_cast<unsigned>(beyond / 8);
    rare.offset = top.offset / 8;
    const bool fits = rare.rbp_offset == saved_rbp.offset / 8 &&
                      static_cast<int>(rare.beyond) == beyond / 8 && rare.offset == top.offset / 8;
    return fits ? std::bit_cast<std::uint32_t>(rare) : 0;
  }

  static inline HEAPSMITH_THREAD_LOCAL Range readable_{};
  std::array<std::atomic<std::uint64_t>, std::size_t{1} << kIndexBits> rules_{};
  bool follows_generated_ = false;
  std::atomic<bool> met_generated_{false};
};

}  // namespace heapsmith::trace
