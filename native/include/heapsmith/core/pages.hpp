#pragma once

// Every memory system call. Addresses and lengths are multiples of the page size, lengths are above 0
// and far enough below SIZE_MAX to add, and ranges are the caller's own. Nothing here changes `errno`.
// They go through libc, where sanitizers watch them; but a `BareThread` may advise, unmap and map tables too.

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/single_threaded.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <cstddef>

#include "heapsmith/core/align.hpp"
#include "heapsmith/core/bare_thread.hpp"
#include "heapsmith/core/errno_guard.hpp"

namespace heapsmith {

inline constexpr std::size_t kPageSize = 4 * kKiB;
inline constexpr std::size_t kHugePageSize = 2 * kMiB;

namespace pages {

/// By number where libc's headers may be older than the kernel. A kernel refuses what it lacks.
enum class Advice : unsigned char {
  discard = MADV_DONTNEED,
  huge = MADV_HUGEPAGE,
  never_huge = MADV_NOHUGEPAGE,
  split = 20,     // MADV_COLD, Linux 5.4, which splits a huge page that it covers in part
  populate = 23,  // MADV_POPULATE_WRITE, Linux 5.14
  collapse = 25,  // MADV_COLLAPSE, Linux 6.1
};

inline bool advise(void* start, std::size_t length, Advice advice) noexcept {
  if (BareThread::is_caller()) {
    return system_call(SYS_madvise, start, length, static_cast<int>(advice)) == 0;
  }
  const ErrnoGuard keep_errno;
  return ::madvise(start, length, static_cast<int>(advice)) == 0;
}

namespace detail {

inline std::byte* or_null(void* result) noexcept {
  return result == MAP_FAILED ? nullptr : static_cast<std::byte*>(result);
}

}  // namespace detail

/// Fresh zeroed pages, or null.
[[nodiscard]] inline std::byte* map(std::size_t length, int protection = PROT_READ | PROT_WRITE) noexcept {
  const ErrnoGuard keep_errno;
  return detail::or_null(::mmap(nullptr, length, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
}

[[nodiscard]] inline bool protect(void* start, std::size_t length, int protection) noexcept {
  const ErrnoGuard keep_errno;
  return ::mprotect(start, length, protection) == 0;
}

/// Opens pages that were mapped with `PROT_NONE`.
[[nodiscard]] inline bool make_writable(void* start, std::size_t length) noexcept {
  return protect(start, length, PROT_READ | PROT_WRITE);
}

/// Gives pages back; `length` may be 0. At `vm.max_map_count` the kernel refuses to split a mapping,
/// and then only the addresses are lost.
inline void unmap(void* start, std::size_t length) noexcept {
  const ErrnoGuard keep_errno;
  if (length > 0 &&
      (BareThread::is_caller() ? system_call(SYS_munmap, start, length) : ::munmap(start, length)) != 0) {
    advise(start, length, Advice::discard);
  }
}

/// Like `map`, for a heap's own records: a system with huge pages always on would join such mappings into
/// one.
[[nodiscard]] inline std::byte* map_table(std::size_t length) noexcept {
  constexpr int kFlags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK;
  if (BareThread::is_caller()) {
    const long start = system_call(SYS_mmap, nullptr, length, PROT_READ | PROT_WRITE, kFlags, -1, 0);
    return start > 0 ? reinterpret_cast<std::byte*>(start) : nullptr;  // NOLINT(performance-no-int-to-ptr)
  }
  const ErrnoGuard keep_errno;
  return detail::or_null(::mmap(nullptr, length, PROT_READ | PROT_WRITE, kFlags, -1, 0));
}

/// Like `map`, on `boundary`, a power of two; and at `wanted` if that is on it and free.
[[nodiscard]] inline std::byte* map_near(std::byte* wanted, std::size_t length,
                                         std::size_t boundary) noexcept {
  const ErrnoGuard keep_errno;
  if (wanted != nullptr || boundary <= kPageSize) {
    std::byte* start = detail::or_null(::mmap(wanted + padding_to(wanted, boundary), length,
                                              PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    if (is_aligned(start, boundary)) {
      return start;
    }
    unmap(start, length);
  }
  const std::size_t excess = boundary - kPageSize;
  std::byte* start = map(length + excess);
  if (start == nullptr) {
    return nullptr;
  }
  const std::size_t head = padding_to(start, boundary);
  unmap(start, head);
  unmap(start + head + length, excess - head);
  return start + head;
}

namespace detail {

/// Maps `length + excess`, and keeps the `length` bytes that lie `offset` past a huge-page boundary.
inline std::byte* map_at_offset(std::size_t length, std::size_t excess, std::size_t offset,
                                int protection) noexcept {
  std::byte* start = map(length + excess, protection);
  if (start == nullptr) {
    return nullptr;
  }
  const std::size_t head = (offset - address_of(start)) % kHugePageSize;
  unmap(start, head);
  unmap(start + head + length, excess - head);
  return start + head;
}

/// libc does not count helper threads, and each library of a stack may have one.
inline bool has_one_thread() noexcept {
  // The folder's links are its own two, and one for each thread.
  struct stat tasks{};
  return __libc_single_threaded != 0 && !BareThread::exists() &&
         (system_call(SYS_newfstatat, AT_FDCWD, "/proc/self/task", &tasks) != 0 || tasks.st_nlink <= 3);
}

}  // namespace detail

/// Resizes a range, moving it if need be. On null it is as it was.
[[nodiscard]] inline std::byte* remap(void* start, std::size_t length, std::size_t new_length) noexcept {
  const ErrnoGuard keep_errno;
  return detail::or_null(::mremap(start, length, new_length, MREMAP_MAYMOVE));
}

/// Like `remap`, for growth, but a move keeps the offset within a huge page. Any other move would
/// split every huge page of the range. It needs more address space than `remap`, for a moment.
[[nodiscard]] inline std::byte* remap_keeping_huge_pages(void* start, std::size_t length,
                                                         std::size_t new_length) noexcept {
  static constinit std::atomic<bool> lost_a_target{false};
  const ErrnoGuard keep_errno;
  if (::mremap(start, length, new_length, 0) != MAP_FAILED) {
    return static_cast<std::byte*>(start);
  }
  if (errno != ENOMEM || lost_a_target.load(std::memory_order_relaxed)) {
    return nullptr;
  }
  // Some kernels charge the growth before they drop the target, so prove that there is room for both.
  const std::size_t excess = kHugePageSize + new_length - length;
  std::byte* target = detail::map_at_offset(new_length, excess, address_of(start), PROT_NONE);
  if (target == nullptr ||
      ::mremap(start, length, new_length, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target) {
    return target;
  }
  // A failed move may have unmapped the target already, and another thread may have mapped there since.
  // With other threads about, the only safe course is to abandon those addresses, and not to risk more.
  if (detail::has_one_thread()) {
    unmap(target, new_length);
  } else {
    lost_a_target.store(true, std::memory_order_relaxed);
  }
  return nullptr;
}

/// The most that one call of `count_resident` may cover.
inline constexpr std::size_t kResidencyWindow = 256 * kPageSize;

/// How many pages of the range are in memory; 0 if the kernel will not say.
inline std::size_t count_resident(void* start, std::size_t length) noexcept {
  std::array<unsigned char, kResidencyWindow / kPageSize> flags{};
  if (system_call(SYS_mincore, start, length, flags.data()) != 0) {
    return 0;
  }
  return static_cast<std::size_t>(
      std::count_if(flags.begin(), flags.end(), [](unsigned char flag) { return (flag & 1U) != 0; }));
}

/// The same where `mincore` may be forbidden: systemd's usual filter for services kills a process that calls
/// it.
inline std::size_t count_resident_by_file(void* start, std::size_t length) noexcept {
  std::array<std::uint64_t, kResidencyWindow / kPageSize> entries{};
  if (const long file = system_call(SYS_openat, AT_FDCWD, "/proc/self/pagemap", O_RDONLY | O_CLOEXEC);
      file >= 0) {
    constexpr std::size_t kEntry = sizeof entries[0];
    system_call(SYS_pread64, file, entries.data(), length / kPageSize * kEntry,
                address_of(start) / kPageSize * kEntry);
    system_call(SYS_close, file);
  }
  return static_cast<std::size_t>(
      std::count_if(entries.begin(), entries.end(), [](std::uint64_t entry) { return entry >> 63U != 0; }));
}

}  // namespace pages
}  // namespace heapsmith
