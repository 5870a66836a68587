#pragma once

#include <csignal>
#include <cstdint>
#include <initializer_list>

#include "heapsmith/core/system_call.hpp"

namespace heapsmith::signals {

/// As the kernel has it: a bit for each signal.
using Mask = std::uint64_t;

/// Holds back the signals that can wait, and gives the mask to `restore`. A fault cannot: one that is
/// blocked kills the process, and sandboxes serve system calls from a handler. Nor can the two that libc
/// keeps for itself, for which another thread may be waiting.
inline Mask hold_back() noexcept {
  constexpr int kCancel = 32;
  constexpr int kSetId = 33;
  Mask most = ~Mask{0};
  for (const int urgent : {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGSYS, kCancel, kSetId}) {
    most ^= Mask{1} << (urgent - 1);
  }
  Mask before = 0;
  system_call(SYS_rt_sigprocmask, SIG_BLOCK, &most, &before, sizeof most);
  return before;
}

inline void restore(Mask mask) noexcept {
  system_call(SYS_rt_sigprocmask, SIG_SETMASK, &mask, nullptr, sizeof mask);
}

}  // namespace heapsmith::signals
