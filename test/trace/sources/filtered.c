// `filtered SCENE [HOW]` allocates, plays a scene with a seccomp filter, and allocates
// again. `filtered inherit COMMAND...` starts a command under a filter.

#include <dlfcn.h>
#include <errno.h>
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define ALLOW BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
#define KILL BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS)
#define IF(value) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1)
#define PASS(name) IF(SYS_##name), ALLOW
#define OWN_CALLS PASS(brk), PASS(mprotect), PASS(write), PASS(exit_group)
#define FORK_CALLS PASS(clone), PASS(set_robust_list), PASS(wait4), PASS(rt_sigprocmask)
#define INSTALL(...)                                                                                     \
  install(&(struct sock_fprog){sizeof((struct sock_filter[]){__VA_ARGS__}) / sizeof(struct sock_filter), \
                               (struct sock_filter[]){__VA_ARGS__}})

enum { kBefore = 901, kAfter = 902, kInThread = 903, kCount = 50000, kPage = 4096 };

static const char* how = "prctl";

static void check(int holds) {
  if (!holds) {
    _exit(3);
  }
}

static long install(const struct sock_fprog* program) {
  if (strcmp(how, "seccomp") == 0) {
    return syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, program);
  }
  if (strcmp(how, "syscall_prctl") == 0) {
    return syscall(SYS_prctl, PR_SET_SECCOMP, SECCOMP_MODE_FILTER, program);
  }
  int (*function)(int, ...) = prctl;
  if (strcmp(how, "handle") == 0) {
    function = (int (*)(int, ...))dlsym(dlopen("libc.so.6", RTLD_NOW), "prctl");
  }
  return function(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, program);
}

static void* allocate(size_t size) {
  static _Alignas(kPage) char page[kPage];
  for (int count = 0; count < kCount; ++count) {
    free(realloc(malloc(size), 2 * size));
  }
  check(mprotect(page, kPage, PROT_READ) == 0);
  return NULL;
}

static void* allocate_in_thread(void* unused) {
  (void)unused;
  return allocate(kInThread);
}

static void allocate_in_child(void) {
  const pid_t child = fork();
  if (child == 0) {
    allocate(kAfter);
    _exit(0);
  }
  int status = 1;
  check(waitpid(child, &status, 0) == child && status == 0);
}

static void promise(void) { check(prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) == 0); }

static void strict(void) { check(INSTALL(LOAD(nr), OWN_CALLS, KILL) == 0); }

static void strict_with_child(void) {
  check(INSTALL(LOAD(nr), OWN_CALLS, FORK_CALLS, KILL) == 0);
  allocate_in_child();
}

static void by_argument(void) {
  check(INSTALL(LOAD(nr), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_pwrite64, 0, 3), LOAD(args[0]),
                BPF_JUMP(BPF_JMP | BPF_JGT | BPF_K, 100, 0, 1), KILL, ALLOW) == 0);
}

static void with_error(void) {
  check(INSTALL(LOAD(nr), IF(SYS_pwrite64), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM), ALLOW) ==
        0);
}

static void out_of_reach(void) {
  closefrom(3);
  check(setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, 3}) == 0);
  strict();
}

/// Just what docs/traces.md lists.
static void lenient(void) {
  check(INSTALL(LOAD(arch), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, AUDIT_ARCH_X86_64, 1, 0), KILL, LOAD(nr),
                BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, __X32_SYSCALL_BIT, 0, 1), KILL, OWN_CALLS, FORK_CALLS,
                PASS(seccomp), PASS(openat), PASS(close), PASS(read), PASS(pread64), PASS(pwrite64),
                PASS(fstat), PASS(newfstatat), PASS(readlink), PASS(getcwd), PASS(fcntl), PASS(flock),
                PASS(fallocate), PASS(unlinkat), PASS(poll), PASS(mmap), PASS(munmap), PASS(madvise),
                PASS(futex), PASS(getpid), PASS(getppid), PASS(rt_sigpending), PASS(rt_sigtimedwait),
                KILL) == 0);
  allocate_in_child();
}

static void lenient_then_strict(void) {
  lenient();
  strict();
}

static void failing(void) {
  pthread_t thread;
  check(pthread_create(&thread, NULL, allocate_in_thread, NULL) == 0);
  check(install(NULL) == -1 && errno == EFAULT);
  check(install(&(struct sock_fprog){1, (struct sock_filter*)8}) == -1 && errno == EFAULT);
  check(syscall(SYS_seccomp, SECCOMP_SET_MODE_STRICT, 1, NULL) == -1 && errno == EINVAL);
  for (int count = 0; count < 20; ++count) {
    check(INSTALL(LOAD(nr)) == -1 && errno == EINVAL);
    const struct sock_fprog fatal = {1, (struct sock_filter[]){KILL}};
    check(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 1U << 30U, &fatal) == -1 && errno == EINVAL);
  }
  check(pthread_join(thread, NULL) == 0);
}

static void failing_then_killed(void) {
  failing();
  allocate(kAfter);
  raise(SIGKILL);
}

#define SCENE(name) {#name, name}

static const struct {
  const char* name;
  void (*play)(void);
} kScenes[] = {SCENE(strict),
               SCENE(strict_with_child),
               SCENE(by_argument),
               SCENE(with_error),
               SCENE(out_of_reach),
               SCENE(lenient),
               SCENE(lenient_then_strict),
               SCENE(failing),
               SCENE(failing_then_killed)};

int main(int count, char** words) {
  promise();
  if (count > 2 && strcmp(words[1], "inherit") == 0) {
    check(INSTALL(LOAD(nr), IF(SYS_pwrite64), KILL, IF(SYS_rt_sigprocmask), KILL, IF(SYS_getpid), KILL,
                  ALLOW) == 0);
    return execvp(words[2], words + 2);
  }
  how = count > 2 ? words[2] : how;
  allocate(kBefore);
  for (size_t index = 0; count > 1 && index < sizeof kScenes / sizeof kScenes[0]; ++index) {
    if (strcmp(words[1], kScenes[index].name) == 0) {
      kScenes[index].play();
    }
  }
  allocate(kAfter);
  return write(STDOUT_FILENO, "survived\n", 9) != 9;
}
