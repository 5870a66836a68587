#pragma once

// What the kernel allows this process. Nothing here allocates or changes `errno`.

#include <fcntl.h>
#include <linux/membarrier.h>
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

#include "heapsmith/core/bare_thread.hpp"
#include "heapsmith/core/errno_guard.hpp"
#include "heapsmith/core/filters.hpp"
#include "heapsmith/core/system_call.hpp"
#include "heapsmith/core/text.hpp"

namespace heapsmith::host {

/// Whether the helper thread may open files. In the program's own table that would take the number that the
/// program has just closed in order to reuse it.
[[gnu::visibility("hidden")]] inline constinit std::atomic<bool> helper_has_descriptors{false};

/// A program's own sandbox may kill it for that.
inline bool may_open_files() noexcept {
  return !Filters::has_new_one() && (!BareThread::is_caller() || helper_has_descriptors);
}

namespace detail {

using ShortText = std::array<char, 64>;

/// The start of a file, or "".
inline ShortText read_short_file(const char* path) noexcept {
  ShortText text{};
  const long file = may_open_files() ? system_call(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC) : -1;
  if (file >= 0) {
    system_call(SYS_read, file, text.data(), text.size() - 1);
    system_call(SYS_close, file);
  }
  return text;
}

}  // namespace detail

/// A cheap monotonic clock that is good to a few milliseconds.
inline std::uint64_t coarse_milliseconds() noexcept {
  timespec now{};
  if (BareThread::is_caller()) [[unlikely]] {
    system_call(SYS_clock_gettime, CLOCK_MONOTONIC_COARSE, &now);
  } else {
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  }
  return (static_cast<std::uint64_t>(now.tv_sec) * 1000) +
         (static_cast<std::uint64_t>(now.tv_nsec) / 1000000);
}

inline std::uint64_t nanoseconds() noexcept {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (static_cast<std::uint64_t>(now.tv_sec) * 1000000000) + static_cast<std::uint64_t>(now.tv_nsec);
}

/// The processor time that this thread has had, or the whole process.
inline std::uint64_t thread_nanoseconds(clockid_t clock = CLOCK_THREAD_CPUTIME_ID) noexcept {
  timespec now{};
  system_call(SYS_clock_gettime, clock, &now);
  return (static_cast<std::uint64_t>(now.tv_sec) * 1000000000) + static_cast<std::uint64_t>(now.tv_nsec);
}

/// That of the rest of the process.
inline std::uint64_t others_nanoseconds() noexcept {
  const std::uint64_t own = thread_nanoseconds();
  return thread_nanoseconds(CLOCK_PROCESS_CPUTIME_ID) - own;
}

/// Lets other threads run, for a tenth of a millisecond at most. It is no cancellation point.
inline void pause_briefly() noexcept {
  const timespec moment{0, 20000};
  system_call(SYS_nanosleep, &moment, nullptr);
}

/// Gives the calling thread an empty table of descriptors, on Linux 5.9 or later.
inline void take_own_descriptors() noexcept {
  constexpr long kCloseRange = 436;
  constexpr unsigned kUnshare = 2;
  helper_has_descriptors = system_call(kCloseRange, 0, UINT32_MAX, kUnshare) == 0;
}

/// Makes every other thread's earlier stores visible to this one, and this one's to their later loads. So
/// they need no fence of their own. False if the kernel will not.
[[nodiscard]] inline bool fence_all_threads() noexcept {
  const auto fence = [] { return system_call(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED) == 0; };
  return fence() || (system_call(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) == 0 && fence());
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
  return detail::huge_page_mode() != detail::HugePageMode::never &&
         system_call(SYS_prctl, PR_GET_THP_DISABLE) != 1;
}

/// The processors that this thread may run on, as far as the first 1,024; 0 if the kernel will not say.
inline unsigned processors() noexcept {
  std::array<std::uint64_t, 16> allowed{};
  system_call(SYS_sched_getaffinity, 0, sizeof allowed, allowed.data());
  unsigned count = 0;
  for (const std::uint64_t word : allowed) {
    count += static_cast<unsigned>(std::popcount(word));
  }
  return count;
}

/// Whether a seccomp filter is in force, which may kill the process for an unusual system call.
inline bool system_calls_filtered() noexcept { return system_call(SYS_prctl, PR_GET_SECCOMP) > 0; }

/// The mappings that a heap may make: half of `vm.max_map_count`, so that the program has room for its own.
inline std::size_t mapping_allowance() noexcept {
  constexpr std::size_t kKernelDefault = 65530;
  static constinit std::atomic<std::size_t> allowance{0};
  if (allowance.load(std::memory_order_relaxed) == 0) {
    const auto file = detail::read_short_file("/proc/sys/vm/max_map_count");
    const std::size_t count = text::parse_count(text::trimmed(file.data())).value_or(0);
    allowance.store((count > 1 ? count : kKernelDefault) / 2, std::memory_order_relaxed);
  }
  return allowance.load(std::memory_order_relaxed);
}

/// For a process that may soon be unable to open files.
inline void read_settings_now() noexcept {
  static_cast<void>(huge_pages_by_default());
  static_cast<void>(mapping_allowance());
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
