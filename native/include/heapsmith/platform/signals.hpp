#pragma once

#include <csignal>
#include <cstdint>
#include <ctime>

#include "heapsmith/platform/system_call.hpp"

namespace heapsmith::signals {

/// As the kernel has it: a bit for each signal.
using Mask = std::uint64_t;

constexpr Mask mask_of(auto... numbers) noexcept { return ((Mask{1} << (numbers - 1)) | ...); }

/// A fault cannot wait: one that is blocked kills the process, and sandboxes serve system calls from a
/// handler. Nor can 32 and 33, which libc keeps for itself, and for which another thread may be waiting.
inline constexpr Mask kThatCanWait = ~mask_of(SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGSYS, 32, 33);

/// A write to a closed pipe, or past `ulimit -f`, raises one that would kill the program; and no check
/// beforehand can rule that out.
inline constexpr Mask kOfWrites = mask_of(SIGPIPE, SIGXFSZ);

/// Gives the mask to `restore`.
inline Mask hold_back(Mask which = kThatCanWait) noexcept {
  Mask before = 0;
  system_call(SYS_rt_sigprocmask, SIG_BLOCK, &which, &before, sizeof which);
  return before;
}

inline void restore(Mask mask) noexcept {
  system_call(SYS_rt_sigprocmask, SIG_SETMASK, &mask, nullptr, sizeof mask);
}

/// Holds signals back for a scope that writes.
class Held {
 public:
  /// Requires that `which` includes `kOfWrites`.
  explicit Held(Mask which = kThatCanWait) noexcept
      : before_(hold_back(which)), programs_own_((before_ & kOfWrites) != 0 ? pending() : 0) {}

  Held(const Held&) = delete;
  Held& operator=(const Held&) = delete;
  ~Held() { restore(before_); }

  /// For after a write that may have failed: takes back what it raised, and leaves the program's own.
  void take_back() const noexcept {
    static constexpr timespec kNoWait{};
    const Mask raised = pending() & kOfWrites & ~programs_own_;
    while (raised != 0 && system_call(SYS_rt_sigtimedwait, &raised, nullptr, &kNoWait, sizeof raised) > 0) {
    }
  }

 private:
  static Mask pending() noexcept {
    Mask mask = 0;
    system_call(SYS_rt_sigpending, &mask, sizeof mask);
    return mask;
  }

  Mask before_;
  Mask programs_own_;
};

}  // namespace heapsmith::signals
