#pragma once

#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>

#include <cstddef>
#include <cstdint>
#include <span>

#include "heapsmith/platform/kernel.hpp"

namespace heapsmith::trace {

/// The BPF program of a seccomp filter.
class FilterProgram {
 public:
  constexpr explicit FilterProgram(std::span<const sock_filter> steps) noexcept : steps_(steps) {}

  /// Whether it lets the call through, whatever the arguments. A path that looks at one, or has a step that
  /// filters seldom use, counts as a refusal.
  [[nodiscard]] constexpr bool always_allows(std::uint32_t call) const noexcept {
    std::uint32_t value = 0;
    for (std::size_t index = 0; index < steps_.size(); ++index) {
      const sock_filter& step = steps_[index];
      const auto jump = [&](bool taken) { index += taken ? step.jt : step.jf; };
      switch (step.code) {
        case BPF_LD | BPF_W | BPF_ABS:
          if (step.k != offsetof(seccomp_data, nr) && step.k != offsetof(seccomp_data, arch)) {
            return false;
          }
          value = step.k == offsetof(seccomp_data, nr) ? call : AUDIT_ARCH_X86_64;
          break;
        case BPF_ALU | BPF_AND | BPF_K:
          value &= step.k;
          break;
        case BPF_JMP | BPF_JA:
          index += step.k;
          break;
        case BPF_JMP | BPF_JEQ | BPF_K:
          jump(value == step.k);
          break;
        case BPF_JMP | BPF_JGE | BPF_K:
          jump(value >= step.k);
          break;
        case BPF_JMP | BPF_JGT | BPF_K:
          jump(value > step.k);
          break;
        case BPF_JMP | BPF_JSET | BPF_K:
          jump((value & step.k) != 0);
          break;
        case BPF_RET | BPF_K:
          return lets_through(step.k & kernel::kActionBits);
        default:
          return false;
      }
    }
    return false;
  }

  /// Whether every path ends in a verdict, as the kernel demands.
  [[nodiscard]] constexpr bool always_ends() const noexcept {
    std::size_t left = steps_.size();
    for (const sock_filter& step : steps_) {
      const bool is_far = step.code == (BPF_JMP | BPF_JA);
      --left;
      if (BPF_CLASS(step.code) == BPF_JMP && (is_far ? step.k >= left : step.jt >= left || step.jf >= left)) {
        return false;
      }
    }
    return !steps_.empty() && BPF_CLASS(steps_.back().code) == BPF_RET;
  }

 private:
  static constexpr bool lets_through(std::uint32_t action) noexcept {
    return action == SECCOMP_RET_ALLOW || action == kernel::kLogCall;
  }

  std::span<const sock_filter> steps_;
};

}  // namespace heapsmith::trace
