// Programs that give up rights, need every task or must not wait, while they have a helper.

#include <dlfcn.h>
#include <grp.h>
#include <linux/capability.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/ptrace.h>
#include <sys/resource.h>
#include <sys/user.h>

#include "filters.h"

static const char* const kRights[] = {"CapPrm", "CapEff", "Uid",        "Gid",
                                      "Groups", "CapBnd", "NoNewPrivs", "Seccomp"};

/// The first right in which a helper differs from this thread, or null.
static const char* unlike_right(void) {
  const pid_t thread = helper();
  for (size_t index = 0; index < sizeof kRights / sizeof kRights[0]; ++index) {
    char own[4096];
    snprintf(own, sizeof own, "%s", status_of(gettid(), kRights[index]));
    if (strcmp(own, status_of(thread, kRights[index])) != 0 && *status_of(thread, "Name") != '\0') {
      return kRights[index];
    }
  }
  return NULL;
}

/// The helper of before the call has gone, whether or not the call was allowed, and the next has our rights.
static void check_replaced(const char* call) {
  static pid_t last;
  check(*status_of(last, "Name") == '\0', call, __func__);
  AWAIT(helper() != 0);
  last = helper();
  const char* unlike = unlike_right();
  check(unlike == NULL && threads() == 2, call, unlike != NULL ? unlike : __func__);
}

#define DROP(call) ((void)(call), check_replaced(#call))

static struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
static struct __user_cap_data_struct no_capabilities[2];

static void drop_through_libc(void) {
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
  DROP(syscall(SYS_capset, &header, no_capabilities));
}

/// Takes a library, whose handle then gives libc's functions as `ctypes` gets them.
static void drop_through_handle(void) {
  void* library = dlopen(arguments[0], RTLD_NOW | (argument_is(1, "deep") ? RTLD_DEEPBIND : 0));
  CHECK(library != NULL);
  start_helper();
  check_replaced("the start");
  DROP(((int (*)(gid_t))dlsym(library, "setgid"))(kNobody));
  DROP(((int (*)(uid_t))dlsym(library, "setuid"))(kNobody));
  DROP(((int (*)(int, ...))dlsym(library, "prctl"))(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L));
  DROP(((int (*)(int))dlsym(library, "unshare"))(CLONE_NEWUSER));
}

static bool given_back_after_burst(void) {
  burst();
  return given_back();
}

static void* start_helper_and_end(void* unused) {
  start_helper();
  return unused;
}

static void drop_unseen(void) {
  pthread_t other = 0;
  CHECK(!argument_is(1, "from-ended-thread") ||
        (pthread_create(&other, NULL, start_helper_and_end, NULL) == 0 && pthread_join(other, NULL) == 0));
  burst();
  AWAIT(helper() != 0);
  if (argument_is(0, "user")) {
    CHECK(raw_call(SYS_setresuid, kNobody, kNobody, kNobody) == 0);
  } else if (argument_is(0, "group")) {
    CHECK(raw_call(SYS_setresgid, kNobody, kNobody, kNobody) == 0);
  } else if (argument_is(0, "groups")) {
    CHECK(raw_call(SYS_setgroups, 1, (long)&(gid_t){kNobody}, 0) == 0);
  } else if (argument_is(0, "capabilities")) {
    CHECK(raw_call(SYS_capset, (long)&header, (long)no_capabilities, 0) == 0);
  } else {
    CHECK(raw_call(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0) == 0);
  }
  AWAIT(threads() == 1);
  CHECK(given_back());
  AWAIT(helped_after_call());
  CHECK(unlike_right() == NULL);
}

/// As before Linux 5.9, where a helper cannot have descriptors of its own.
static void on_old_kernel(void) {
  CHECK(add_filter("prctl", SYS_close_range, SYS_close_range, SECCOMP_RET_ERRNO | ENOSYS));
  CHECK(execv("/proc/self/exe", arguments - 1) == 0);
}

static void* do_nothing(void* unused) { return unused; }

/// The user must have no other task. It may then have one more.
static void use_last_task(void) {
  CHECK(setuid((uid_t)2000000000 + (uid_t)getpid()) == 0);
  start_helper();
  const struct rlimit two = {2, 2};
  pthread_t thread = 0;
  if (argument_is(0, "setrlimit")) {
    CHECK(setrlimit(RLIMIT_NPROC, &two) == 0 && threads() == 1);
    burst();
    CHECK(threads() == 1 && given_back());
    return;
  }
  CHECK(raw_call(SYS_setrlimit, RLIMIT_NPROC, (long)&two, 0) == 0);
  if (argument_is(0, "pthread_create")) {
    CHECK(pthread_create(&thread, NULL, do_nothing, NULL) == 0);
  } else if (argument_is(0, "fork")) {
    const pid_t child = fork();
    CHECK(child == 0 || status_of_child(child) == 0);
  } else {
    AWAIT(threads() == 1);
  }
}

static void change_policy(void) {
  const bool real_time = argument_is(0, "fifo");
  CHECK(!argument_is(1, "later") || start_helper() != 0);
  CHECK(sched_setscheduler(0, real_time ? SCHED_FIFO : SCHED_IDLE,
                           &(struct sched_param){real_time ? 1 : 0}) == 0);
  AWAIT(threads() == 1);
  burst();
  CHECK(threads() == 1 && given_back());
}

static void* become_real_time(void* unused) {
  CHECK(sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){1}) == 0);
  pause();
  return unused;
}

static void beside_real_time_thread(void) {
  start_helper();
  pthread_t thread = 0;
  CHECK(pthread_create(&thread, NULL, become_real_time, NULL) == 0);
  AWAIT(helper() == 0);
}

/// Each is the first process of its namespace, and so the child has the number of its parent.
static void fork_into_namespaces(void) {
  for (int depth = 0; depth < 2; ++depth) {
    CHECK(unshare(CLONE_NEWPID | CLONE_NEWNS) == 0);
    const pid_t child = fork();
    if (child != 0) {
      _exit(status_of_child(child));
    }
    CHECK(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0 &&
          mount("proc", "/proc", "proc", 0, NULL) == 0);
  }
  drop_through_libc();
}

/// In its sleep, where it holds no lock.
static bool stopped_asleep(pid_t thread) {
  CHECK(ptrace(PTRACE_SEIZE, thread, 0, 0) == 0 && ptrace(PTRACE_INTERRUPT, thread, 0, 0) == 0);
  CHECK(waitpid(thread, NULL, __WALL) == thread);
  const long call = ptrace(PTRACE_PEEKUSER, thread, offsetof(struct user_regs_struct, orig_rax), 0);
  return call == SYS_futex || ptrace(PTRACE_DETACH, thread, 0, 0) != 0;
}

/// Its parent keeps the helper from running.
static void starve(void) {
  int ends[2];
  CHECK(pipe(ends) == 0);
  const pid_t child = fork();
  pid_t thread = 0;
  if (child == 0) {
    thread = start_helper();
    CHECK(write(ends[1], &thread, sizeof thread) == sizeof thread);
    AWAIT(given_back_after_burst());
    CHECK(helper() == thread);
    _exit(0);
  }
  CHECK(read(ends[0], &thread, sizeof thread) == sizeof thread);
  AWAIT(stopped_asleep(thread));
  CHECK(waitpid(thread, NULL, __WALL) == thread && status_of_child(child) == 0);
}

int main(int count, char** command) {
  static const struct Scenario scenarios[] = {
      {"through-libc", drop_through_libc},
      {"through-handle", drop_through_handle},
      {"unseen", drop_unseen},
      {"on-old-kernel", on_old_kernel},
      {"last-task", use_last_task},
      {"policy", change_policy},
      {"beside-real-time", beside_real_time_thread},
      {"in-namespaces", fork_into_namespaces},
      {"starve", starve},
      {NULL, NULL},
  };
  return count > 1 ? play(scenarios, command) : 2;
}
