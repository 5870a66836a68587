#pragma once

// What tests need to see and to break in their own process.

#include <dlfcn.h>
#include <doctest.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <cstddef>
#include <cstdio>
#include <fstream>
#include <span>
#include <string>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/platform/libc.hpp"

namespace test {

using heapsmith::kGiB;
using heapsmith::kKiB;
using heapsmith::kMiB;

/// A function that not every libc has, and that the preloaded library does.
template <class Signature>
Signature* named(const char* name) {
  void* function = dlsym(RTLD_DEFAULT, name);
  REQUIRE(function != nullptr);
  return reinterpret_cast<Signature*>(function);
}

/// Found at the start, since a lookup may allocate.
inline auto* const trim_heap = reinterpret_cast<int (*)(std::size_t)>(dlsym(RTLD_DEFAULT, "malloc_trim"));
inline auto* const heap_info =
    reinterpret_cast<heapsmith::libc::HeapInfo<std::size_t> (*)()>(dlsym(RTLD_DEFAULT, "mallinfo2"));

inline bool turn_huge_pages_off() {
  constexpr int kSetHugePagesOff = 41;
  return prctl(kSetHugePagesOff, 1L, 0L, 0L, 0L) == 0;
}

/// A size in bytes from one of the kernel's "Name: N kB" files.
inline std::size_t size_field(const char* file, const std::string& name) {
  std::ifstream lines(file);
  for (std::string line; std::getline(lines, line);) {
    if (line.starts_with(name + ":")) {
      return std::stoul(line.substr(name.size() + 1)) * kKiB;
    }
  }
  FAIL("no ", name, " in ", file);
  return 0;
}

inline std::size_t resident() { return size_field("/proc/self/smaps_rollup", "Rss"); }
inline std::size_t in_huge_pages() { return size_field("/proc/self/smaps_rollup", "AnonHugePages"); }
inline std::size_t peak_resident() { return size_field("/proc/self/status", "VmHWM"); }
inline std::size_t address_space() { return size_field("/proc/self/status", "VmSize"); }

inline long page_faults() {
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  return usage.ru_minflt;
}

/// Like `ulimit -v`, at `extra` bytes more than the process has now.
inline void limit_address_space(std::size_t extra) {
  const rlimit limit{address_space() + extra, RLIM_INFINITY};
  REQUIRE(setrlimit(RLIMIT_AS, &limit) == 0);
}

/// For this thread, and for those that it starts.
inline bool install_filter(std::span<sock_filter> filter) {
  const sock_fprog program{static_cast<unsigned short>(filter.size()), filter.data()};
  return prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) == 0 &&
         prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
}

/// From now on a system call has the seccomp `outcome` in this process.
inline void filter_call(unsigned system_call, unsigned outcome) {
  std::array<sock_filter, 4> filter{{
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, system_call, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, outcome),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  }};
  REQUIRE(install_filter(filter));
}

/// From now on this thread gets no memory for a heap's own records, which `pages::map_table` maps as stacks.
inline bool refuse_tables() {
  std::array<sock_filter, 6> filter{{
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mmap, 0, 3),
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, args[3])),
      BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, MAP_STACK, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOMEM),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  }};
  return install_filter(filter);
}

inline void make_fail(unsigned system_call, unsigned error) {
  filter_call(system_call, SECCOMP_RET_ERRNO | error);
}

/// Whether `work` returns true in a forked child, rather than false, crashing or hanging.
template <class Work>
bool true_in_child(Work work) {
  const pid_t child = fork();
  if (child == 0) {
    alarm(30);
    _exit(work() ? 0 : 1);
  }
  int status = -1;
  return waitpid(child, &status, 0) == child && status == 0;
}

/// With no core file, and no report of doctest's.
inline void prepare_to_die() {
  const rlimit no_core{0, 0};
  setrlimit(RLIMIT_CORE, &no_core);
  signal(SIGABRT, SIG_DFL);
  signal(SIGSEGV, SIG_DFL);
}

/// What a child writes to stderr, if `work` makes it abort; otherwise "".
template <class Work>
std::string last_words(Work work) {
  std::array<int, 2> ends{};
  REQUIRE(pipe(ends.data()) == 0);
  const pid_t child = fork();
  if (child == 0) {
    prepare_to_die();
    dup2(ends[1], STDERR_FILENO);
    work();
    _exit(0);
  }
  close(ends[1]);
  int status = 0;
  waitpid(child, &status, 0);
  std::array<char, 512> words{};
  const bool aborted = read(ends[0], words.data(), words.size() - 1) > 0 && WTERMSIG(status) == SIGABRT;
  close(ends[0]);
  return aborted ? words.data() : "";
}

}  // namespace test
