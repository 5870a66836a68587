// Programs that copy, replace or end themselves while they have a helper.

#include <dlfcn.h>
#include <poll.h>
#include <pthread.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "filters.h"

static char* successor[] = {"/proc/self/exe", "gives-back", NULL};

static void shorten_period(void) { CHECK(setenv("ANVIL_WARM_MS", "20", 1) == 0); }

static void forks(void) {
  burst();
  const pid_t child = fork();
  if (child == 0) {
    CHECK(threads() == 1);
    gives_back();
    _exit(0);
  }
  CHECK(status_of_child(child) == 0);
  AWAIT(given_back() && threads() == 1);
}

static void forks_without_handlers(void) {
  start_helper();
  const pid_t child = argument_is(0, "_Fork") ? _Fork() : (pid_t)syscall(SYS_fork);
  if (child == 0) {
    burst();
    _exit(threads() == 1 ? 0 : 1);
  }
  CHECK(status_of_child(child) == 0 && threads() == 1);
  AWAIT(helped_after_call());
}

static void count_threads(void) { CHECK(threads() == 1); }

/// As Python does, which warns of a second thread. It may then wait for the child for good.
static void counts_at_fork(void) {
  CHECK(pthread_atfork(count_threads, count_threads, count_threads) == 0);
  for (int round = 0; round < 4; ++round) {
    burst();
    AWAIT(helper() != 0);
    const pid_t child = fork();
    if (child == 0) {
      _exit(0);
    }
    CHECK(threads() == 1 && given_back());
    CHECK(status_of_child(child) == 0);
  }
}

/// `forkpty` and `daemon` reach `fork` inside libc.
static void counts_at_inner_fork(void) {
  start_helper();
  CHECK(pthread_atfork(NULL, count_threads, NULL) == 0);
  CHECK(daemon(1, 1) == 0);
  _exit(0);
}

static void spawns(void) {
  const pid_t before = start_helper();
  shorten_period();
  pid_t child = 0;
  CHECK(posix_spawn(&child, successor[0], NULL, NULL, successor, environ) == 0);
  CHECK(status_of_child(child) == 0 && helper() == before);
}

/// The child shares our memory, but its change of ids is no business of our helper's.
static void vforks(void) {
  const pid_t before = start_helper();
  const gid_t group = getgid();
  shorten_period();
  // NOLINTBEGIN(bugprone-unsafe-functions,clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork)
  const pid_t child = vfork();
  if (child == 0) {
    _exit(setgid(group) == 0 ? execv(successor[0], successor) : 1);
  }
  // NOLINTEND(bugprone-unsafe-functions,clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork)
  CHECK(status_of_child(child) == 0 && helper() == before);
}

static void execs(void) {
  start_helper();
  shorten_period();
  CHECK(execv(successor[0], successor) == 0);
}

static void say_goodbye(void) { puts("goodbye"); }

static void* outlive(void* main_thread) {
  CHECK(pthread_join(*(pthread_t*)main_thread, NULL) == 0);
  CHECK(getenv("LD_PRELOAD") == NULL || start_helper() != 0);
  return NULL;
}

static void main_exits_alone(void) {
  static pthread_t self;
  self = pthread_self();
  atexit(say_goodbye);
  start_helper();
  pthread_t other = 0;
  CHECK(argument_is(0, "last") || pthread_create(&other, NULL, outlive, &self) == 0);
  pthread_exit(NULL);
}

static void only_thread_exits(void) {
  start_helper();
  syscall(SYS_exit, 0);
}

static void only_thread_exits_unseen(void) {
  start_helper();
  raw_call(SYS_exit, 7, 0, 0);
}

static void* outlive_and_exit(void* main_thread) {
  outlive(main_thread);
  syscall(SYS_exit, 7);
  return NULL;
}

/// Under glibc too, the status depends on the kernel.
static void last_thread_exits(void) {
  static pthread_t self;
  self = pthread_self();
  pthread_t other = 0;
  CHECK(pthread_create(&other, NULL, outlive_and_exit, &self) == 0);
  pthread_exit(NULL);
}

static void* exit_directly(void* unused) {
  syscall(SYS_exit, 0);
  return unused;
}

static void other_thread_exits(void) {
  pthread_t other = 0;
  CHECK(pthread_create(&other, NULL, exit_directly, NULL) == 0 && pthread_join(other, NULL) == 0);
  gives_back();
}

/// The helper's first turn comes after 10 ms.
static void exits_meanwhile(void) {
  for (int round = 0; round < 16; ++round) {
    const pid_t child = fork();
    if (child == 0) {
      free_chain(make_chain(kLeftMiB));
      sleep_ms(10 + round);
      exit(7);
    }
    CHECK(status_of_child(child) == 7);
  }
}

static void unloads(void) {
  void* library = dlopen(arguments[0], RTLD_NOW);
  CHECK(library != NULL);
  void* (*its_malloc)(size_t) = (void* (*)(size_t))dlsym(library, "malloc");
  void (*its_free)(void*) = (void (*)(void*))dlsym(library, "free");
  CHECK(its_malloc != malloc);
  its_free(memset(its_malloc(kBurstMiB * kMiB), 1, kBurstMiB * kMiB));
  CHECK(threads() == 1 && dlclose(library) == 0);
  const pid_t child = fork();
  if (child == 0) {
    exit(7);
  }
  CHECK(status_of_child(child) == 7);
}

static void closes_pipe(void) {
  int ends[2];
  CHECK(pipe(ends) == 0);
  char path[64];
  snprintf(path, sizeof path, "/proc/self/task/%d/fd/%d", start_helper(), ends[0]);
  // Where this call is refused, the helper shares the table and opens nothing.
  const bool own_table = syscall(SYS_close_range, ~0U, ~0U, 0) == 0;
  AWAIT((faccessat(AT_FDCWD, path, F_OK, AT_SYMLINK_NOFOLLOW) != 0) == own_table);
  close(ends[1]);
  struct pollfd reader = {ends[0], POLLIN, 0};
  AWAIT(poll(&reader, 1, 0) == 1);
  CHECK(helper() != 0);
}

/// As a daemon does, which counts on getting the lowest number each time.
static void closes_all(void) {
  burst();
  for (int file = 0; file < 1024; ++file) {
    close(file);
  }
  for (const time_t start = time(NULL); threads() > 1; CHECK(time(NULL) - start < kDeadlineSeconds)) {
    CHECK(open("/dev/null", O_RDONLY) == 0 && close(0) == 0);
  }
  CHECK(given_back());
  gives_back();
}

/// Calls with two arguments, from a frame that cannot be written to. A store there, even of the value that it
/// had, could undo another thread's.
static long call_from_sealed_frame(void (*function)(void), long first, long second) {
  char* stack = mmap(NULL, 2 * kMiB, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  CHECK(stack != MAP_FAILED && mprotect(stack, kMiB, PROT_READ | PROT_WRITE) == 0);
  long result = 0;
  char* frame = stack + kMiB;
  __asm__ volatile("xchgq %%rbx, %%rsp; callq *%%rdx; movq %%rbx, %%rsp"
                   : "+a"(result), "+b"(frame), "+d"(function), "+D"(first), "+S"(second)
                   :
                   : "rcx", "r8", "r9", "r10", "r11", "memory", "cc");
  return result;
}

static void wrappers(void) {
  CHECK(call_from_sealed_frame((void (*)(void))syscall, SYS_getpid, 0) == getpid());
  CHECK((int)call_from_sealed_frame((void (*)(void))prctl, PR_GET_DUMPABLE, 0) == 1);
  // The offset is the one argument that travels on the stack.
  const int file = open("/proc/self/exe", O_RDONLY);
  char expected[64];
  CHECK(pread(file, expected, sizeof expected, 4096) == sizeof expected);
  const long mapped = syscall(SYS_mmap, NULL, 4096L, (long)PROT_READ, (long)MAP_PRIVATE, (long)file, 4096L);
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  CHECK(mapped != -1 && memcmp((void*)mapped, expected, sizeof expected) == 0);
}

int main(int count, char** command) {
  static const struct Scenario scenarios[] = {
      {"gives-back", gives_back},
      {"fork", forks},
      {"bare-fork", forks_without_handlers},
      {"count-at-fork", counts_at_fork},
      {"count-at-inner-fork", counts_at_inner_fork},
      {"last-exits", last_thread_exits},
      {"raw-exit", only_thread_exits_unseen},
      {"posix_spawn", spawns},
      {"vfork", vforks},
      {"exec", execs},
      {"pthread_exit", main_exits_alone},
      {"SYS_exit", only_thread_exits},
      {"SYS_exit-of-other", other_thread_exits},
      {"exit", exits_meanwhile},
      {"dlclose", unloads},
      {"close-pipe", closes_pipe},
      {"close-all", closes_all},
      {"wrappers", wrappers},
      {NULL, NULL},
  };
  return count > 1 ? play(scenarios, command) : 2;
}
