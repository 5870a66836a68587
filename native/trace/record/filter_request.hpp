#pragma once

#include <sys/prctl.h>
#include <sys/syscall.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdint>

#include "filter_program.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/trace/readable.hpp"

namespace heapsmith::trace {

/// Every system call that the recorder makes while it records. docs/traces.md lists them too.
inline constexpr std::array<std::uint32_t, 24> kRecorderCalls{
    SYS_openat,    SYS_close,      SYS_read,     SYS_pread64,        SYS_pwrite64,      SYS_write,
    SYS_fstat,     SYS_newfstatat, SYS_readlink, SYS_getcwd,         SYS_fcntl,         SYS_flock,
    SYS_fallocate, SYS_unlinkat,   SYS_poll,     SYS_mmap,           SYS_munmap,        SYS_madvise,
    SYS_futex,     SYS_getpid,     SYS_getppid,  SYS_rt_sigprocmask, SYS_rt_sigpending, SYS_rt_sigtimedwait};

/// A call for a seccomp filter, which the program is about to make.
class FilterRequest {
 public:
  /// From the first arguments of libc's `prctl` or `syscall`. PR_SET_SECCOMP is the number of neither call.
  static FilterRequest of(long first, long second, long third, long fourth) noexcept {
    return static_cast<int>(first) == PR_SET_SECCOMP ? FilterRequest(SYS_prctl, first, second, third)
                                                     : FilterRequest(first, second, third, fourth);
  }

  /// True too of one that has nothing to install, as when libseccomp asks what the kernel can do. Only a
  /// trace with a bound `renames`.
  [[nodiscard]] bool spares_recorder(bool renames) const noexcept {
    if (is_strict()) {
      return number_ == kernel::kSeccomp && (static_cast<unsigned>(second_) != 0 || program_ != nullptr);
    }
    const std::span steps = this->steps();
    const auto allows = [&](std::uint32_t call) { return FilterProgram(steps).always_allows(call); };
    return steps.empty() ||
           (std::ranges::all_of(kRecorderCalls, allows) && (!renames || allows(SYS_renameat)));
  }

  /// The kernel checks the flags and the caller's rights before it reads the steps. So the same call with
  /// steps that cannot be read tells whether it would get that far.
  [[nodiscard]] bool is_likely_to_hold() const noexcept {
    if (is_strict()) {
      return !Filters::has_inherited() && !Filters::has_new_one();
    }
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    const sock_fprog unreadable{1, reinterpret_cast<sock_filter*>(0 - kPageSize)};
    return FilterProgram(steps()).always_ends() &&
           system_call(number_, first_, second_, &unreadable) == -EFAULT;
  }

  /// A positive `result` is a listener's descriptor, if one was asked for; or else a thread that refused.
  [[nodiscard]] bool has_held(long result) const noexcept {
    const bool listens = number_ == kernel::kSeccomp && (second_ & kernel::kNewListener) != 0;
    return listens ? static_cast<int>(result) >= 0 : static_cast<int>(result) == 0;
  }

 private:
  FilterRequest(long number, long first, long second, long program) noexcept
      : number_(number),
        first_(first),
        second_(second),
        program_(reinterpret_cast<const sock_fprog*>(program)) {}  // NOLINT(performance-no-int-to-ptr)

  [[nodiscard]] bool is_strict() const noexcept {
    return number_ == SYS_prctl ? second_ == SECCOMP_MODE_STRICT
                                : static_cast<unsigned>(first_) == kernel::kSetStrictMode;
  }

  /// None, if the kernel could not take them either.
  [[nodiscard]] std::span<const sock_filter> steps() const noexcept {
    if (!can_read(program_, sizeof *program_) || program_->len > BPF_MAXINSNS ||
        !can_read(program_->filter, program_->len * sizeof(sock_filter))) {
      return {};
    }
    return {program_->filter, program_->len};
  }

  // The system call, and its three arguments.
  long number_;
  long first_;
  long second_;
  const sock_fprog* program_;
};

}  // namespace heapsmith::trace
