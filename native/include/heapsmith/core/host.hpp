#pragma once

// What the kernel allows this process. Nothing here allocates or changes `errno`.

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <ctime>

#include "heapsmith/core/errno_guard.hpp"

namespace heapsmith::host {

namespace detail {

using ShortText = std::array<char, 64>;

/// The start of a file, or "". It avoids libc's wrappers: they are cancellation points, and other
/// preloaded libraries replace them with versions that allocate.
inline ShortText read_short_file(const char* path) noexcept {
  const ErrnoGuard keep_errno;
  ShortText text{};
  const long file = syscall(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
  if (file >= 0) {
    syscall(SYS_read, file, text.data(), text.size() - 1);
    syscall(SYS_close, file);
  }
  return text;
}

}  // namespace detail

/// A cheap monotonic clock that is good to a few milliseconds.
inline std::uint64_t coarse_milliseconds() noexcept {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return (static_cast<std::uint64_t>(now.tv_sec) * 1000) +
         (static_cast<std::uint64_t>(now.tv_nsec) / 1000000);
}

inline std::uint64_t nanoseconds() noexcept {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (static_cast<std::uint64_t>(now.tv_sec) * 1000000000) + static_cast<std::uint64_t>(now.tv_nsec);
}

/// Lets other threads run, for a tenth of a millisecond at most. It is no cancellation point.
inline void pause_briefly() noexcept {
  const ErrnoGuard keep_errno;
  const timespec moment{0, 20000};
  syscall(SYS_nanosleep, &moment, nullptr);
}

inline std::uint64_t thread_page_faults() noexcept {
  const ErrnoGuard keep_errno;
  rusage usage{};
  getrusage(RUSAGE_THREAD, &usage);
  return static_cast<std::uint64_t>(usage.ru_minflt);
}

/// Whether asking for huge pages can work. The process's own switch is read every time, because
/// programs such as Redis turn it off after they have started.
inline bool huge_pages_available() noexcept {
  enum class Mode : unsigned char { unread, on, off };
  static constinit std::atomic<Mode> mode{Mode::unread};
  if (mode.load(std::memory_order_relaxed) == Mode::unread) {
    const auto text = detail::read_short_file("/sys/kernel/mm/transparent_hugepage/enabled");
    mode.store(std::strstr(text.data(), "[never]") != nullptr ? Mode::off : Mode::on,
               std::memory_order_relaxed);
  }
  const ErrnoGuard keep_errno;
  return mode.load(std::memory_order_relaxed) == Mode::on && prctl(PR_GET_THP_DISABLE, 0L, 0L, 0L, 0L) != 1;
}

/// Whether a seccomp filter is in force, which may kill the process for an unusual system call.
inline bool system_calls_filtered() noexcept {
  const ErrnoGuard keep_errno;
  return prctl(PR_GET_SECCOMP, 0L, 0L, 0L, 0L) > 0;
}

/// The mappings that a heap may make: half of `vm.max_map_count`, so that the program has room for its own.
inline std::size_t mapping_allowance() noexcept {
  constexpr long kKernelDefault = 65530;
  static constinit std::atomic<std::size_t> allowance{0};
  if (allowance.load(std::memory_order_relaxed) == 0) {
    const auto text = detail::read_short_file("/proc/sys/vm/max_map_count");
    const ErrnoGuard keep_errno;
    const long count = std::strtol(text.data(), nullptr, 10);
    allowance.store(static_cast<std::size_t>(count > 1 ? count : kKernelDefault) / 2,
                    std::memory_order_relaxed);
  }
  return allowance.load(std::memory_order_relaxed);
}

/// The tighter of `ulimit -v` and `ulimit -d` in bytes; SIZE_MAX without either.
inline std::size_t address_space_limit() noexcept {
  const ErrnoGuard keep_errno;
  rlimit space{RLIM_INFINITY, RLIM_INFINITY};
  rlimit data = space;
  getrlimit(RLIMIT_AS, &space);
  getrlimit(RLIMIT_DATA, &data);
  return std::min(space.rlim_cur, data.rlim_cur);
}

}  // namespace heapsmith::host
