// Programs that confine themselves, and launchers that confine them.

#include <errno.h>
#include <grp.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <pthread.h>
#include <sched.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "helper-probes.h"

enum { kNobody = 65534 };

static void say_outcome(const char* call, long result) {
  printf("%s: %s\n", call, result == 0 ? "done" : strerror(errno));
}

/// Under glibc there is none to wait for.
static void start_any_helper(void) {
  if (getenv("LD_PRELOAD") != NULL) {
    start_helper();
  }
}

static void unshare_namespaces(void) {
  start_any_helper();
  const int flags = CLONE_NEWUSER | CLONE_NEWNS;
  say_outcome("unshare", argument_is(0, "syscall") ? syscall(SYS_unshare, flags) : unshare(flags));
  AWAIT(getenv("LD_PRELOAD") == NULL || helper() != 0);
}

static void enter_namespaces(void) {
  const pid_t child = fork();
  if (child == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    unshare(CLONE_NEWUSER | CLONE_NEWNS);
    raise(SIGSTOP);
    _exit(0);
  }
  CHECK(waitpid(child, NULL, WUNTRACED) == child);
  int files[2];
  const char* kinds[] = {"user", "mnt"};
  for (int index = 0; index < 2; ++index) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/ns/%s", child, kinds[index]);
    files[index] = open(path, O_RDONLY);
  }
  kill(child, SIGCONT);
  CHECK(status_of_child(child) == 0);
  for (int index = 0; index < 2; ++index) {
    start_any_helper();
    say_outcome(kinds[index],
                argument_is(0, "syscall") ? syscall(SYS_setns, files[index], 0) : setns(files[index], 0));
  }
}

/// Gives two system calls an outcome. It needs a privilege, or the promise to gain none.
static bool add_filter(const char* how, unsigned first, unsigned second, unsigned outcome) {
  struct sock_filter steps[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, first, 1, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, second, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, outcome),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  const struct sock_fprog program = {sizeof steps / sizeof steps[0], steps};
  if (strcmp(how, "prctl") == 0) {
    return prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
  }
  if (strcmp(how, "seccomp") == 0) {
    return syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &program) == 0;
  }
  long result = SYS_seccomp;
  __asm__ volatile("syscall"
                   : "+a"(result)
                   : "D"((long)SECCOMP_SET_MODE_FILTER), "S"(0L), "d"(&program)
                   : "rcx", "r11", "memory");
  return result == 0;
}

static void promise(void) { CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) == 0); }

static void kill_on(const char* how, unsigned first, unsigned second) {
  promise();
  CHECK(add_filter(how, first, second, SECCOMP_RET_KILL_PROCESS));
}

static void filter_first(void) {
  kill_on(arguments[0], SYS_clone, SYS_clone3);
  ages_in_calls();
}

static void filter_later(void) {
  start_helper();
  kill_on(arguments[0], SYS_clone, SYS_clone3);
  CHECK(threads() == 1);
  burst();
  CHECK(threads() == 1);
}

/// As libseccomp does to learn what the kernel has.
static void filter_fails(void) {
  start_helper();
  CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_STRICT, 1, NULL) == -1 && errno != 0);
  AWAIT(helper() != 0);
}

/// The pause itself must make no call that the program did not ask for.
static void filter_then_drop(void) {
  start_helper();
  kill_on("prctl", SYS_getpid, SYS_futex);
  CHECK(setuid(getuid()) == 0);
  const pid_t child = fork();
  if (child == 0) {
    _exit(0);
  }
  CHECK(status_of_child(child) == 0);
  syscall(SYS_exit, 0);
}

/// Sandboxes make their processes so, to put them in namespaces.
static void filter_in_copy(void) {
  const pid_t child = (pid_t)syscall(SYS_clone, SIGCHLD, 0L, 0L, 0L, 0L);
  if (child == 0) {
    // What a small heap reads is read by now, and only a large one looks at its cgroup.
    free_chain(make_chain(1));
    kill_on("prctl", SYS_openat, SYS_clone);
    burst();
    _exit(0);
  }
  CHECK(status_of_child(child) == 0);
}

static void launch(void) {
  if (argument_is(0, "killing")) {
    kill_on("prctl", SYS_clone, SYS_clone3);
  } else if (argument_is(0, "refusing")) {
    promise();
    CHECK(add_filter("prctl", SYS_clone, SYS_clone3, SECCOMP_RET_ERRNO | EPERM));
  } else if (argument_is(0, "runtime")) {
    unshare(CLONE_NEWUSER);
    if (!add_filter("prctl", SYS_clone3, SYS_unshare, SECCOMP_RET_ERRNO | ENOSYS)) {
      kill_on("prctl", SYS_mincore, SYS_ptrace);
    }
    dprintf(STDOUT_FILENO, "%s\n", status_number("NoNewPrivs") == 0 ? "privileged" : "unprivileged");
  } else {
    kill_on("prctl", SYS_mincore, SYS_ptrace);
  }
  const pid_t child = argument_is(0, "shell") ? fork() : 0;
  if (child == 0) {
    execv("/proc/self/exe", arguments);
  }
  _exit(status_of_child(child));
}

static void gives_back_with_threads(void) {
  pthread_t thread = 0;
  CHECK(pthread_create(&thread, NULL, free_chain, NULL) == 0 && pthread_join(thread, NULL) == 0);
  gives_back();
}

static void count_threads(void) {
  burst();
  printf("%ld\n", threads());
}

static bool helped_after_call(void) {
  free(filled(kLeftMiB * kMiB));
  return helper() != 0;
}

static void no_more_threads(void) {
  // The limit does not bind root.
  CHECK(getuid() != 0 || setuid(kNobody) == 0);
  struct rlimit limit;
  CHECK(getrlimit(RLIMIT_NPROC, &limit) == 0);
  CHECK(setrlimit(RLIMIT_NPROC, &(struct rlimit){0, limit.rlim_max}) == 0);
  void* chain = make_chain(kBurstMiB);
  errno = EDOM;
  free_chain(chain);
  CHECK(errno == EDOM);
  AWAIT(given_back_after_call());
  CHECK(setrlimit(RLIMIT_NPROC, &limit) == 0);
  AWAIT(helped_after_call());
}

/// The helper of before the call has gone, whether or not the call was allowed, and the next has our rights.
static void check_replaced(const char* call) {
  static pid_t last;
  AWAIT(helper() != 0);
  check(helper() != last && threads() == 2, call, __func__);
  last = helper();
  const char* names[] = {"Uid", "Gid", "Groups", "CapPrm", "CapEff", "CapBnd", "NoNewPrivs"};
  for (size_t index = 0; index < sizeof names / sizeof names[0]; ++index) {
    char own[4096];
    snprintf(own, sizeof own, "%s", status_of(gettid(), names[index]));
    check(strcmp(own, status_of(last, names[index])) == 0, call, names[index]);
  }
}

#define DROP(call) ((void)(call), check_replaced(#call))

static void drop_privileges(void) {
  start_helper();
  check_replaced("the start");
  DROP(prctl(PR_CAPBSET_DROP, (long)CAP_NET_RAW, 0L, 0L, 0L));
  DROP(initgroups("nobody", 1));
  DROP(setgroups(0, NULL));
  DROP(setegid(1));
  DROP(setregid(2, 2));
  DROP(setresgid(3, 3, 3));
  DROP(syscall(SYS_setgid, 4));
  DROP(setgid(kNobody));
  DROP(seteuid(1));
  DROP(setreuid(-1, 0));
  DROP(setresuid(2, 0, 0));
  DROP(syscall(SYS_setresuid, 3, 0, 0));
  DROP(prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L));
  DROP(prctl(PR_SET_KEEPCAPS, 1L, 0L, 0L, 0L) + setuid(kNobody));
  struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
  struct __user_cap_data_struct none[2] = {{0}};
  DROP(syscall(SYS_capset, &header, none));
}

static bool alone_after_changes(int changes, long apart_ms) {
  for (; changes > 0; --changes) {
    CHECK(seteuid(geteuid()) == 0);
  }
  const bool alone = threads() == 1;
  sleep_ms(apart_ms);
  return alone;
}

/// As a file server does for each request. It must not pay for a new thread each time.
static void change_ids_often(void) {
  start_helper();
  AWAIT(alone_after_changes(500, 0));
}

static void change_ids_now_and_then(void) {
  burst();
  AWAIT(alone_after_changes(1, 30) && given_back());
}

/// Those of docs/anvil.md, and the two that this test needs.
static void filter_of_listed_calls(void) {
  const unsigned allowed[] = {SYS_mmap,      SYS_mremap, SYS_munmap,    SYS_madvise,           SYS_futex,
                              SYS_nanosleep, SYS_prctl,  SYS_prlimit64, SYS_sched_getaffinity, SYS_write,
                              SYS_exit_group};
  enum { kCount = sizeof allowed / sizeof allowed[0] };
  struct sock_filter steps[kCount + 3] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr))};
  for (unsigned index = 0; index < kCount; ++index) {
    steps[1 + index] =
        (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, allowed[index], kCount - index, 0);
  }
  steps[kCount + 1] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS);
  steps[kCount + 2] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
  const struct sock_fprog program = {kCount + 3, steps};
  CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0);
  burst();
  void* grown = NULL;
  for (size_t size = 200000; size < kBurstMiB * kMiB; size *= 2) {
    free(filled(size));
    free(calloc(size, 1));
    void* moved = realloc(grown, size);
    CHECK(moved != NULL);
    grown = memset(moved, 1, size);
  }
  free(grown);
  malloc_trim(0);
}

int main(int count, char** command) {
  static const struct Scenario scenarios[] = {
      {"unshare", unshare_namespaces},
      {"setns", enter_namespaces},
      {"filter-first", filter_first},
      {"filter-later", filter_later},
      {"filter-fails", filter_fails},
      {"filter-then-drop", filter_then_drop},
      {"filter-in-copy", filter_in_copy},
      {"filter-of-listed-calls", filter_of_listed_calls},
      {"launch", launch},
      {"gives-back", gives_back},
      {"gives-back-with-threads", gives_back_with_threads},
      {"ages-in-calls", ages_in_calls},
      {"count-threads", count_threads},
      {"no-more-threads", no_more_threads},
      {"drop-privileges", drop_privileges},
      {"change-ids-often", change_ids_often},
      {"change-ids-now-and-then", change_ids_now_and_then},
      {NULL, NULL},
  };
  return count > 1 ? play(scenarios, command) : 2;
}
