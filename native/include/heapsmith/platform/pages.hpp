#pragma once

// Every memory system call. Addresses are multiples of `page_size()`, and the kernel rounds lengths up to
// one. Those are above 0 and far enough below SIZE_MAX to add, and ranges are the caller's own. Nothing here
// changes `errno`. They go straight to the kernel, so a `BareThread` may use them, and no other library can
// stand in between.

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdint>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/errno_guard.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/platform/libc.hpp"
#include "heapsmith/platform/tally.hpp"

namespace heapsmith::pages {

namespace detail {

/// Gives `call()`, a system call that takes the kernel's lock on the process's mappings.
template <class Call>
[[gnu::always_inline]] inline long tallied(Call call) noexcept {
  const std::uint64_t began = tally::now();
  const long result = call();
  tally::add(tally::Event::memory_calls);
  tally::add(tally::Event::memory_call_ns, tally::now() - began);
  return result;
}

}  // namespace detail

/// By number where libc's headers may be older than the kernel. A kernel refuses what it lacks.
enum class Advice : unsigned char {
  discard = MADV_DONTNEED,
  huge = MADV_HUGEPAGE,
  never_huge = MADV_NOHUGEPAGE,
  split = 20,     // MADV_COLD, Linux 5.4, which splits a huge page that it covers in part
  populate = 23,  // MADV_POPULATE_WRITE, Linux 5.14
  collapse = 25,  // MADV_COLLAPSE, Linux 6.1
};

/// Whether the kernel took the advice, which need not mean that it has acted on it: see `discard`.
inline bool advise(void* start, std::size_t length, Advice advice) noexcept {
  const auto call = [=] { return system_call(SYS_madvise, start, length, static_cast<int>(advice)); };
  // Populating is the page faults that would come anyway, and holds up no other thread's.
  return (advice == Advice::discard || Filters::allow_extras()) &&
         (advice == Advice::populate ? call() : detail::tallied(call)) == 0;
}

namespace detail {

#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
inline constexpr bool kSanitized = true;
#elif defined(__has_feature)
inline constexpr bool kSanitized = __has_feature(thread_sanitizer) || __has_feature(address_sanitizer);
#else
inline constexpr bool kSanitized = false;
#endif

/// As `system_call`. A sanitizer must see mappings come and go, and does so in `libc_function`.
template <class Function, class... Arguments>
[[gnu::always_inline]] inline long change_mappings(long number, [[maybe_unused]] Function* libc_function,
                                                   Arguments... arguments) noexcept {
  if constexpr (kSanitized) {
    const ErrnoGuard keep_errno;
    const auto result = (long)libc_function(arguments...);
    return result != -1 ? result : -errno;
  } else {
    return tallied([=] { return system_call(number, arguments...); });
  }
}

inline std::byte* or_null(long result) noexcept {
  return result > 0 ? reinterpret_cast<std::byte*>(result) : nullptr;  // NOLINT(performance-no-int-to-ptr)
}

inline std::byte* map_at(void* wanted, std::size_t length, int protection, int flags = 0) noexcept {
  return or_null(change_mappings(SYS_mmap, ::mmap, wanted, length, protection,
                                 MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0));
}

inline long remap_to(void* start, std::size_t length, std::size_t new_length, int flags,
                     void* target = nullptr) noexcept {
  return change_mappings(SYS_mremap, ::mremap, start, length, new_length, flags, target);
}

}  // namespace detail

/// Fresh zeroed pages, or null.
[[nodiscard]] inline std::byte* map(std::size_t length, int protection = PROT_READ | PROT_WRITE) noexcept {
  return detail::map_at(nullptr, length, protection);
}

[[nodiscard]] inline bool protect(void* start, std::size_t length, int protection) noexcept {
  return detail::tallied([=] { return system_call(SYS_mprotect, start, length, protection); }) == 0;
}

/// Opens pages that were mapped with `PROT_NONE`.
[[nodiscard]] inline bool make_writable(void* start, std::size_t length) noexcept {
  return protect(start, length, PROT_READ | PROT_WRITE);
}

/// Gives pages back; `length` may be 0. At `vm.max_map_count` the kernel refuses to split a mapping,
/// and then only the addresses are lost.
inline void unmap(void* start, std::size_t length) noexcept {
  if (length > 0 && detail::change_mappings(SYS_munmap, ::munmap, start, length) != 0) {
    advise(start, length, Advice::discard);
  }
}

/// Some emulators and filters say yes to `Advice::discard` and do nothing. So it is tried on a page of its
/// own, and again once the program has a new filter.
[[gnu::noinline]] inline bool discarding_works() noexcept {
  enum class Verdict : std::uint8_t { untried, works, idle };
  static constinit std::atomic<Verdict> verdict{Verdict::untried};
  static constinit std::atomic<int> filters{0};
  const int filters_now = Filters::allow_extras() ? 0 : 1 + Filters::new_ones();
  if (verdict == Verdict::untried || filters != filters_now) [[unlikely]] {
    std::byte* page = map(page_size());
    if (page == nullptr) {
      return false;
    }
    volatile std::byte& first = *page;
    first = std::byte{1};
    if (advise(page, page_size(), Advice::discard)) {
      verdict = first == std::byte{0} ? Verdict::works : Verdict::idle;
      filters = filters_now;
    }
    unmap(page, page_size());
  }
  return verdict == Verdict::works && filters == filters_now;
}

/// Takes the pages out of a range, which then reads as zero. On false any part of it may be as it was.
[[nodiscard]] inline bool discard(void* start, std::size_t length) noexcept {
  return discarding_works() && advise(start, length, Advice::discard);
}

/// Whether a new mapping would be resident at once, as after `mlockall`; or none can be had.
[[gnu::noinline]] inline bool new_mappings_are_locked() noexcept {
  std::byte* page = map(page_size());
  const bool locked = page == nullptr || !advise(page, page_size(), Advice::discard);
  unmap(page, page != nullptr ? page_size() : 0);
  return locked;
}

/// Lies unused on each side of a heap's own records, so that a write just outside a block cannot reach them.
inline std::size_t table_margin() noexcept { return page_size(); }

/// Like `map`, for those records. They are mapped as a stack, or a system with huge pages always on would
/// join them into one.
[[nodiscard]] inline std::byte* map_table(std::size_t length) noexcept {
  std::byte* start = detail::map_at(nullptr, length + (2 * table_margin()), PROT_READ | PROT_WRITE,
                                    Filters::has_new_one() ? 0 : MAP_STACK);
  return start != nullptr ? start + table_margin() : nullptr;
}

/// `table` may be null.
inline void unmap_table(void* table, std::size_t length) noexcept {
  if (table != nullptr) {
    unmap(static_cast<std::byte*>(table) - table_margin(), length + (2 * table_margin()));
  }
}

/// Like `map`, on `boundary`, a power of two; and at `wanted` if that is on it and free.
[[nodiscard]] inline std::byte* map_near(std::byte* wanted, std::size_t length,
                                         std::size_t boundary) noexcept {
  if (wanted != nullptr || boundary <= page_size()) {
    std::byte* start = detail::map_at(wanted + padding_to(wanted, boundary), length, PROT_READ | PROT_WRITE);
    if (is_aligned(start, boundary)) {
      return start;
    }
    unmap(start, length);
  }
  const std::size_t excess = boundary - page_size();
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

/// Maps `length + excess`, and keeps the `length` bytes that lie `offset` past a multiple of `period`.
inline std::byte* map_at_offset(std::size_t length, std::size_t excess, std::size_t offset,
                                std::size_t period, int protection) noexcept {
  std::byte* start = map(length + excess, protection);
  if (start == nullptr) {
    return nullptr;
  }
  const std::size_t head = (offset - address_of(start)) % period;
  unmap(start, head);
  unmap(start + head + length, excess - head);
  return start + head;
}

/// libc does not count helper threads, and each library of a stack may have one.
[[gnu::noinline]] inline bool surely_has_one_thread() noexcept {
  // The folder's links are its own two, and one for each thread.
  struct stat tasks{};
  return !libc::has_started_threads() &&
         extra_call(SYS_newfstatat, AT_FDCWD, "/proc/self/task", &tasks) == 0 && tasks.st_nlink == 3;
}

}  // namespace detail

/// Resizes a range, moving it if need be. On null it is as it was.
[[nodiscard]] inline std::byte* remap(void* start, std::size_t length, std::size_t new_length) noexcept {
  return detail::or_null(detail::remap_to(start, length, new_length, MREMAP_MAYMOVE));
}

/// Like `remap`, for growth, but a move keeps the offset within a huge page, or a shorter `period`. Any other
/// move would split every huge page of the range. It needs more address space than `remap`, for a moment.
[[nodiscard]] inline std::byte* remap_keeping_huge_pages(void* start, std::size_t length,
                                                         std::size_t new_length,
                                                         std::size_t period = kHugePageSize) noexcept {
  static constinit std::atomic<bool> lost_a_target{false};
  const long in_place = detail::remap_to(start, length, new_length, 0);
  if (in_place != -ENOMEM || lost_a_target.load(std::memory_order_relaxed)) {
    return detail::or_null(in_place);
  }
  // Some kernels charge the growth before they drop the target, so prove that there is room for both.
  const std::size_t excess = period + new_length - length;
  std::byte* target = detail::map_at_offset(new_length, excess, address_of(start), period, PROT_NONE);
  if (target == nullptr ||
      detail::remap_to(start, length, new_length, MREMAP_MAYMOVE | MREMAP_FIXED, target) > 0) {
    return target;
  }
  // A failed move may have unmapped the target already, and another thread may have mapped there since.
  // With other threads about, the only safe course is to abandon those addresses, and not to risk more.
  if (detail::surely_has_one_thread()) {
    unmap(target, new_length);
  } else {
    lost_a_target.store(true, std::memory_order_relaxed);
  }
  return nullptr;
}

}  // namespace heapsmith::pages
