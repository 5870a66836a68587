#pragma once

#include <csignal>
#include <cstdint>
#include <ctime>

#include "heapsmith/core/system_call.hpp"

namespace heapsmith::trace {

/// Holds signals back for a scope in which the recorder writes. A write to a closed pipe, or past
/// `ulimit -f`, raises one that would kill the program; and no check beforehand can rule that out.
class HeldSignals {
 public:
  HeldSignals() noexcept {
    const std::uint64_t held = ~kFaults;
    system_call(SYS_rt_sigprocmask, SIG_BLOCK, &held, &before_, sizeof held);
    if ((before_ & kOfWrites) != 0) {
      system_call(SYS_rt_sigpending, &pending_, sizeof pending_);
    }
  }

  HeldSignals(const HeldSignals&) = delete;
  HeldSignals& operator=(const HeldSignals&) = delete;
  ~HeldSignals() { system_call(SYS_rt_sigprocmask, SIG_SETMASK, &before_, nullptr, sizeof before_); }

  /// For after a write that may have failed: takes back what it raised, and leaves the program's own.
  void take_back() const noexcept {
    std::uint64_t raised = 0;
    system_call(SYS_rt_sigpending, &raised, sizeof raised);
    raised &= kOfWrites & ~pending_;
    const timespec no_wait{};
    while (raised != 0 && system_call(SYS_rt_sigtimedwait, &raised, nullptr, &no_wait, sizeof raised) > 0) {
    }
  }

 private:
  static constexpr std::uint64_t kOfWrites = (1ULL << (SIGPIPE - 1)) | (1ULL << (SIGXFSZ - 1));
  /// A fault that is blocked kills the process, and sandboxes serve system calls from a handler.
  static constexpr std::uint64_t kFaults = (1ULL << (SIGSEGV - 1)) | (1ULL << (SIGBUS - 1)) |
                                           (1ULL << (SIGILL - 1)) | (1ULL << (SIGFPE - 1)) |
                                           (1ULL << (SIGTRAP - 1)) | (1ULL << (SIGSYS - 1));

  std::uint64_t before_ = 0;
  std::uint64_t pending_ = 0;
};

}  // namespace heapsmith::trace
