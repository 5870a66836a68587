#pragma once

// What the kernel allows this process. Nothing here allocates, changes `errno` or goes through libc; and
// under the program's own filter, each answer is the last that could be had.

#include <linux/futex.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <ctime>
#include <optional>
#include <string_view>

#include "heapsmith/platform/bare_thread.hpp"
#include "heapsmith/platform/clocks.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/platform/file_lines.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/kernel.hpp"
#include "heapsmith/platform/system_call.hpp"
#include "heapsmith/platform/text.hpp"

namespace heapsmith::host {

/// Whether the helper thread may open files. In the program's own table that would take the number that the
/// program has just closed in order to reuse it.
[[gnu::visibility("hidden")]] inline constinit std::atomic<bool> helper_has_descriptors{false};

/// A program's own sandbox may kill it for that.
inline bool may_open_files() noexcept {
  return (!BareThread::is_caller() || helper_has_descriptors) && Filters::allow_extras();
}

/// Lets other threads run, for a tenth of a millisecond at most. It is no cancellation point.
inline void pause_briefly() noexcept {
  const timespec moment{0, 20000};
  const int unchanging = 0;
  system_call(SYS_futex, &unchanging, FUTEX_WAIT_PRIVATE, 0, &moment);
}

/// Gives the calling thread an empty table of descriptors, on Linux 5.9 or later.
inline void take_own_descriptors() noexcept {
  constexpr unsigned kUnshare = 2;
  helper_has_descriptors = extra_call(kernel::kCloseRange, 0, UINT32_MAX, kUnshare) == 0;
}

/// Makes every other thread's earlier stores visible to this one, and this one's to their later loads. So
/// they need no fence of their own. False if the kernel will not.
[[nodiscard]] inline bool fence_all_threads() noexcept {
  const auto fence = [] { return extra_call(kernel::kMembarrier, kernel::kFenceOwnThreads) == 0; };
  return fence() || (extra_call(kernel::kMembarrier, kernel::kRegisterForFences) == 0 && fence());
}

/// Of the whole process; 0 where that cannot be read.
[[gnu::noinline]] inline std::size_t resident_bytes() noexcept {
  std::size_t pages = 0;
  std::array<char, 128> buffer{};
  if (may_open_files()) {
    read_lines(buffer, "/proc/self/statm", [&](std::string_view line) {
      line.remove_prefix(line.find(' ') + 1);
      line.remove_suffix(line.size() - std::min(line.find(' '), line.size()));
      pages = text::parse_count(line).value_or(0);
    });
  }
  return pages * page_size();
}

[[gnu::noinline]] inline std::optional<std::uint64_t> thread_page_faults() noexcept {
  rusage usage{};
  return extra_call(SYS_getrusage, RUSAGE_THREAD, &usage) == 0 ? std::optional<std::uint64_t>(usage.ru_minflt)
                                                               : std::nullopt;
}

namespace detail {

/// Calls `visit` with the line of a file that holds one setting, if that can be read.
template <class Visit>
void read_setting(const char* path, Visit visit) noexcept {
  if (may_open_files()) {
    Errand::run([&] { for_each_line<64>(path, visit); });
  }
}

enum class HugePageMode : unsigned char { unread, unknown, always, on_advice, never };

[[gnu::noinline]] inline HugePageMode read_huge_page_mode() noexcept {
  HugePageMode mode = HugePageMode::unknown;
  const auto note = [&](std::string_view line) {
    text::take_until(line, '[');
    const std::string_view chosen = text::take_until(line, ']');
    mode = chosen == "always" ? HugePageMode::always : mode;
    mode = chosen == "madvise" ? HugePageMode::on_advice : mode;
    mode = chosen == "never" ? HugePageMode::never : mode;
  };
  // Since Linux 6.8 each size has a setting of its own, which usually says to inherit the general one.
  if (page_size() == kPageSize) {
    read_setting("/sys/kernel/mm/transparent_hugepage/hugepages-2048kB/enabled", note);
  }
  if (mode == HugePageMode::unknown) {
    read_setting("/sys/kernel/mm/transparent_hugepage/enabled", note);
  }
  return mode;
}

inline HugePageMode huge_page_mode() noexcept {
  static constinit std::atomic<HugePageMode> mode{HugePageMode::unread};
  if (mode.load(std::memory_order_relaxed) == HugePageMode::unread) {
    mode.store(read_huge_page_mode(), std::memory_order_relaxed);
  }
  return mode.load(std::memory_order_relaxed);
}

}  // namespace detail

/// Whether memory is known to get huge pages without asking.
inline bool huge_pages_by_default() noexcept {
  return detail::huge_page_mode() == detail::HugePageMode::always;
}

/// The same, or the setting cannot be read.
inline bool huge_pages_perhaps_by_default() noexcept {
  return huge_pages_by_default() || detail::huge_page_mode() == detail::HugePageMode::unknown;
}

/// Whether asking for huge pages can work. The process's own switch is read every time, because
/// programs such as Redis turn it off after they have started.
inline bool huge_pages_available() noexcept {
  return page_size() == kPageSize && detail::huge_page_mode() != detail::HugePageMode::never &&
         Filters::allow_extras() && system_call(SYS_prctl, kernel::kGetHugePagesOff) != 1;
}

/// The processors that this thread may run on, as far as the first 1,024; 0 if the kernel has never said.
[[gnu::noinline]] inline unsigned processors() noexcept {
  static constinit std::atomic<unsigned> known{0};
  if (std::array<std::uint64_t, 16> allowed{};
      extra_call(SYS_sched_getaffinity, 0, sizeof allowed, allowed.data()) > 0) {
    unsigned count = 0;
    for (const std::uint64_t word : allowed) {
      count += static_cast<unsigned>(std::popcount(word));
    }
    known.store(count, std::memory_order_relaxed);
  }
  return known.load(std::memory_order_relaxed);
}

/// The mappings that a heap may make: half of `vm.max_map_count`, so that the program has room for its own.
[[gnu::noinline]] inline std::size_t mapping_allowance() noexcept {
  constexpr std::size_t kKernelDefault = 65530;
  static constinit std::atomic<std::size_t> allowance{0};
  if (allowance.load(std::memory_order_relaxed) == 0) {
    std::size_t count = 0;
    detail::read_setting("/proc/sys/vm/max_map_count",
                         [&](std::string_view line) { count = text::parse_count(line).value_or(0); });
    allowance.store((count > 1 ? count : kKernelDefault) / 2, std::memory_order_relaxed);
  }
  return allowance.load(std::memory_order_relaxed);
}

/// One of `ulimit`'s figures, with SIZE_MAX for none.
inline std::optional<std::size_t> resource_limit(int resource) noexcept {
  rlimit limit{};
  return extra_call(SYS_prlimit64, 0, resource, nullptr, &limit) == 0
             ? std::optional<std::size_t>(limit.rlim_cur)
             : std::nullopt;
}

/// The tighter of `ulimit -v` and `ulimit -d` in bytes; SIZE_MAX without either.
[[gnu::noinline]] inline std::size_t address_space_limit() noexcept {
  static constinit std::atomic<std::size_t> known{SIZE_MAX};
  const auto space = resource_limit(RLIMIT_AS);
  if (const auto data = resource_limit(RLIMIT_DATA); space && data) {
    known.store(std::min(*space, *data), std::memory_order_relaxed);
  }
  return known.load(std::memory_order_relaxed);
}

/// The addresses that a heap may hold beyond its blocks. Under `ulimit -v` the program's own mappings need
/// the space, and cannot ask the heap to give way; a 64th is little enough for a limit with any margin.
inline std::size_t spare_addresses() noexcept { return address_space_limit() / 64; }

/// For a process that may soon be unable to ask.
inline void read_settings_now() noexcept {
  static_cast<void>(huge_pages_by_default());
  static_cast<void>(mapping_allowance());
  static_cast<void>(processors());
  static_cast<void>(address_space_limit());
}

}  // namespace heapsmith::host
