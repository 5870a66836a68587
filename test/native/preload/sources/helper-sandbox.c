// Programs that confine themselves, and launchers that confine them.

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "filters.h"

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

static void filter_first(void) {
  kill_on(arguments[0], SYS_clone, SYS_clone3);
  ages_in_calls();
}

static void filter_later(void) {
  start_helper();
  kill_on(arguments[0], SYS_clone, SYS_clone3);
  CHECK(threads() == 1);
  burst();
  CHECK(threads() == 1 && given_back());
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

/// Takes a command. Its filter is one that a service manager might have.
static void launch_other(void) {
  kill_on("prctl", SYS_mincore, SYS_ptrace);
  const pid_t child = fork();
  if (child == 0) {
    execv(arguments[0], arguments);
  }
  _exit(status_of_child(child));
}

static void gives_back_with_threads(void) {
  pthread_t thread = 0;
  CHECK(pthread_create(&thread, NULL, free_chain, NULL) == 0 && pthread_join(thread, NULL) == 0);
  gives_back();
}

static void left_at_once(void) {
  burst();
  CHECK(threads() == 1 && given_back());
}

static void count_threads(void) {
  burst();
  printf("%ld\n", threads());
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

int main(int count, char** command) {
  static const struct Scenario scenarios[] = {
      {"unshare", unshare_namespaces},
      {"setns", enter_namespaces},
      {"filter-first", filter_first},
      {"filter-later", filter_later},
      {"filter-fails", filter_fails},
      {"filter-then-drop", filter_then_drop},
      {"filter-in-copy", filter_in_copy},
      {"launch", launch},
      {"launch-other", launch_other},
      {"gives-back", gives_back},
      {"gives-back-with-threads", gives_back_with_threads},
      {"ages-in-calls", ages_in_calls},
      {"left-at-once", left_at_once},
      {"count-threads", count_threads},
      {"no-more-threads", no_more_threads},
      {"change-ids-often", change_ids_often},
      {"change-ids-now-and-then", change_ids_now_and_then},
      {NULL, NULL},
  };
  return count > 1 ? play(scenarios, command) : 2;
}
