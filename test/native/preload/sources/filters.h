// System call filters for the programs of these tests.
#pragma once

#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "helper-probes.h"

/// Passes libc by, and every wrapper of it.
static inline long raw_call(long number, long first, long second, long third) {
  __asm__ volatile("xorl %%r10d, %%r10d; xorl %%r8d, %%r8d; syscall"
                   : "+a"(number)
                   : "D"(first), "S"(second), "d"(third)
                   : "rcx", "r8", "r10", "r11", "memory");
  return number;
}

static inline void promise(void) { CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) == 0); }

/// It needs a privilege, or the `promise` to gain none.
static inline bool install(const char* how, struct sock_filter* steps, unsigned short count) {
  const struct sock_fprog program = {count, steps};
  if (strcmp(how, "prctl") == 0) {
    return prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
  }
  if (strcmp(how, "seccomp") == 0) {
    return syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &program) == 0;
  }
  return raw_call(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, (long)&program) == 0;
}

/// Gives two system calls an outcome.
static inline bool add_filter(const char* how, unsigned first, unsigned second, unsigned outcome) {
  struct sock_filter steps[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, first, 1, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, second, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, outcome),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  return install(how, steps, sizeof steps / sizeof steps[0]);
}

static inline void kill_on(const char* how, unsigned first, unsigned second) {
  promise();
  CHECK(add_filter(how, first, second, SECCOMP_RET_KILL_PROCESS));
}
