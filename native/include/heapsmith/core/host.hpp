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
#include <bit>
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

namespace detail {

enum class HugePageMode : unsigned char { unread, always, on_advice, never };

inline HugePageMode huge_page_mode() noexcept {
  static constinit std::atomic<HugePageMode> mode{HugePageMode::unread};
  if (mode.load(std::memory_order_relaxed) == HugePageMode::unread) {
    const auto text = read_short_file("/sys/kernel/mm/transparent_hugepage/enabled");
    const auto chosen = [&](const char* word) { return std::strstr(text.data(), word) != nullptr; };
    const HugePageMode on = chosen("[always]") ? HugePageMode::always : HugePageMode::on_advice;
    mode.store(chosen("[never]") ? HugePageMode::never : on, std::memory_order_relaxed);
  }
  return mode.load(std::memory_order_relaxed);
}

}  // namespace detail

/// Whether memory gets huge pages without asking.
inline bool huge_pages_by_default() noexcept {
  return detail::huge_page_mode() == detail::HugePageMode::always;
}

/// Whether asking for huge pages can work. The process's own switch is read every time, because
/// programs such as Redis turn it off after they have started.
inline bool huge_pages_available() noexcept {
  const ErrnoGuard keep_errno;
  return detail::huge_page_mode() != detail::HugePageMode::never &&
         prctl(PR_GET_THP_DISABLE, 0L, 0L, 0L, 0L) != 1;
}

/// The processors that this thread may run on, as far as the first 1,024; 0 if the kernel will not say.
inline unsigned processors() noexcept {
  const ErrnoGuard keep_errno;
  std::array<std::uint64_t, 16> allowed{};
  syscall(SYS_sched_getaffinity, 0, sizeof allowed, allowed.data());
  unsigned count = 0;
  for (const std::uint64_t word : allowed) {
    count += static_cast<unsigned>(std::popcount(word));
  }
  return count;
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
