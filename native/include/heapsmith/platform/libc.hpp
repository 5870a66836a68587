#pragma once

// Where glibc from 2.17 on and musl differ. The family is fixed when a binary is built, and the version is
// found when it runs.
//
// With HEAPSMITH_PORTABLE, a binary names nothing that glibc 2.17's libc.so.6 lacks, so it loads there
// wherever it was built: see libc_functions.hpp. A static program cannot be built that way.

#include <unistd.h>

#include <atomic>
#include <cstring>

#ifdef __GLIBC__
#include <gnu/libc-version.h>

#define HEAPSMITH_GLIBC 1
/// The exception specification that libc's headers give its functions, for a definition of one.
#define HEAPSMITH_AS_LIBC noexcept

// glibc exports these, but no longer declares them.
// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" void _IO_list_lock() noexcept;
extern "C" void _IO_list_unlock() noexcept;
extern "C" void _IO_list_resetlock() noexcept;
// NOLINTEND(bugprone-reserved-identifier)
#else
#define HEAPSMITH_GLIBC 0
#define HEAPSMITH_AS_LIBC
#endif

#pragma GCC visibility push(hidden)

namespace heapsmith::libc {

inline constexpr bool kIsGlibc = HEAPSMITH_GLIBC != 0;

/// A symbol that only libc exports.
inline constexpr const char* kMark = kIsGlibc ? "gnu_get_libc_version" : "__dls3";

#if HEAPSMITH_GLIBC
inline bool is_glibc_from(const char* version) noexcept {
  return strverscmp(gnu_get_libc_version(), version) >= 0;
}

/// For across a fork: stdio allocates under locks that the holder of this one may be waiting for.
inline void lock_streams() noexcept { _IO_list_lock(); }
inline void unlock_streams(bool in_child) noexcept { in_child ? _IO_list_resetlock() : _IO_list_unlock(); }
#else
inline bool is_glibc_from(const char* /*version*/) noexcept { return false; }

/// musl hides that lock.
inline void lock_streams() noexcept {}
inline void unlock_streams(bool /*in_child*/) noexcept {}
#endif

/// Whether threads and `dlopen` are in libraries of their own, which a program may load late or never.
inline bool is_in_parts() noexcept { return kIsGlibc && !is_glibc_from("2.34"); }

/// From a constructor's third parameter. glibc may not have set `environ` by then, and musl passes nothing.
inline char** environment_from(char** parameter) noexcept { return kIsGlibc ? parameter : environ; }

/// `struct mallinfo` of `int`, and `struct mallinfo2` of `size_t`.
template <class Field>
struct HeapInfo {
  Field arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost;
};

// Only glibc 2.32 and later tell whether the program has started a thread. Elsewhere both answers are false.
#ifdef HEAPSMITH_PORTABLE
inline constexpr char kNoThreadFlag = 0;
inline constinit std::atomic<const char*> thread_flag{&kNoThreadFlag};

inline bool tells_of_threads() noexcept {
  return thread_flag.load(std::memory_order_relaxed) != &kNoThreadFlag;
}
inline bool has_one_thread() noexcept { return *thread_flag.load(std::memory_order_relaxed) != 0; }
#else
#pragma GCC visibility push(default)
[[gnu::weakref("__libc_single_threaded")]] static char thread_flag;
#pragma GCC visibility pop

inline bool tells_of_threads() noexcept { return &thread_flag != nullptr; }
inline bool has_one_thread() noexcept { return tells_of_threads() && thread_flag != 0; }
#endif

inline bool has_started_threads() noexcept { return tells_of_threads() && !has_one_thread(); }

}  // namespace heapsmith::libc

#pragma GCC visibility pop
