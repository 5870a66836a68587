// Hosts that watch what happens inside a call of the allocator: its stack, its system calls, and what it
// calls.

#include <dlfcn.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <ucontext.h>

#include "every-path.h"
#include "filters.h"

/// Says that this thread is inside the allocator; it may be lib-wrapping.so's.
static volatile bool* inside;
static char* frame;

static size_t small_blocks(void) { return strtoul(arguments[0], NULL, 10); }

__attribute__((noinline)) static void* call(void* (*function)(void*, size_t), void* block, size_t size) {
  char* here = __builtin_frame_address(0);
  frame = frame == NULL || here < frame ? here : frame;
  *inside = true;
  void* result = function(block, size);
  *inside = false;
  return result;
}

static atomic_int sleepers;

static void* fill_cache_and_sleep(void* unused) {
  free_chain(make_chain(1));
  ++sleepers;
  pause();
  return unused;
}

static size_t small_count;

static void take_paths_with_and_without_room(void) {
  take_every_path(small_count);
  struct rlimit limit;
  getrlimit(RLIMIT_AS, &limit);
  // By turns, so that the heap gives way, tries again and fails.
  for (int round = 0; round < 4; ++round) {
    raw_call(SYS_setrlimit, RLIMIT_AS,
             (long)&(struct rlimit){round % 2 == 0 ? 0 : limit.rlim_cur, limit.rlim_max}, 0);
    wave(small_count / 4, 9, 300, true);
    wave(40, 21, 5, true);
    grow(2, 8 * kMiB, true);
  }
}

/// Prints the most that a call has used of a fiber's stack.
static void measure_stack(void) {
  enum { kSize = 65536, kPaint = 0xa5 };
  static unsigned char stack[kSize];
  static ucontext_t host;
  static ucontext_t fiber;
  pthread_t sleeper = 0;
  CHECK(pthread_create(&sleeper, NULL, fill_cache_and_sleep, NULL) == 0);
  AWAIT(sleepers == 1);
  small_count = small_blocks();
  CHECK(getcontext(&fiber) == 0);
  fiber.uc_stack = (stack_t){.ss_sp = memset(stack, kPaint, kSize), .ss_size = kSize};
  fiber.uc_link = &host;
  makecontext(&fiber, take_paths_with_and_without_room, 0);
  CHECK(swapcontext(&host, &fiber) == 0);
  const unsigned char* deepest = stack;
  while (*deepest == kPaint) {
    ++deepest;
  }
  printf("%td\n", (unsigned char*)frame - deepest);
}

static void* take_paths_on_thread(void* unused) {
  inside = ((volatile bool* (*)(void))dlsym(RTLD_DEFAULT, "forbid_wrapped_calls"))();
  take_every_path(small_blocks());
  return unused;
}

static void beside_wrappers(void) {
  pthread_t thread = 0;
  CHECK(pthread_create(&thread, NULL, take_paths_on_thread, NULL) == 0 && pthread_join(thread, NULL) == 0);
}

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define ALLOW_IF(value) \
  BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
#define KILL BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS)

/// Kills for all but what glibc's malloc does, by the flags too, as OpenSSH's filter does; and a test's last
/// words.
static void under_own_filter(void) {
  struct sock_filter steps[] = {
      LOAD(nr),
      ALLOW_IF(SYS_brk),
      ALLOW_IF(SYS_munmap),
      ALLOW_IF(SYS_mremap),
      ALLOW_IF(SYS_mprotect),
      ALLOW_IF(SYS_futex),
      ALLOW_IF(SYS_getrandom),
      ALLOW_IF(SYS_write),
      ALLOW_IF(SYS_exit_group),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 4),
      LOAD(args[2]),
      ALLOW_IF(MADV_DONTNEED),
      KILL,
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mmap, 0, 4),
      LOAD(args[3]),
      BPF_STMT(BPF_ALU | BPF_AND | BPF_K,
               ~(unsigned)(MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE)),
      ALLOW_IF(0),
      KILL,
  };
  if (argument_is(2, "late")) {
    take_every_path(small_blocks());
  }
  promise();
  CHECK(install(arguments[1], steps, sizeof steps / sizeof steps[0]));
  take_every_path(small_blocks());
}

/// `madvise` says yes and does nothing, as in some emulators.
static void with_idle_advice(void) {
  if (argument_is(1, "inherited")) {
    promise();
    CHECK(add_filter("prctl", SYS_madvise, SYS_madvise, SECCOMP_RET_ERRNO));
    CHECK(execl("/proc/self/exe", "calls", "plain", arguments[0], NULL) == 0);
  }
  take_every_path(small_blocks());
  promise();
  CHECK(add_filter(arguments[1], SYS_madvise, SYS_madvise, SECCOMP_RET_ERRNO));
  take_every_path(small_blocks());
}

/// Takes the paths as a program that a filter was made for.
static void launch_under_filter(void) {
  kill_on("prctl", SYS_prctl, SYS_sched_getaffinity);
  CHECK(execl("/proc/self/exe", "calls", "plain", arguments[0], NULL) == 0);
}

static void plain(void) { take_every_path(small_blocks()); }

/// Fills a table again and again as a user who may not read `pagemap`, and prints the faults for each.
static void tables_unseen(void) {
  enum { kRounds = 200 };
  CHECK(prctl(PR_SET_DUMPABLE, 0L, 0L, 0L, 0L) == 0 && (getuid() != 0 || setuid(kNobody) == 0));
  void* tables[12];
  for (int index = 0; index < 12; ++index) {
    tables[index] = touched(calloc(kMiB, 1), kMiB, true, true);
  }
  for (int index = 0; index < 12; ++index) {
    free(tables[index]);
  }
  struct rusage before;
  struct rusage after;
  getrusage(RUSAGE_SELF, &before);
  for (int round = 0; round < kRounds; ++round) {
    free(touched(calloc(kMiB, 1), kMiB, true, true));
  }
  getrusage(RUSAGE_SELF, &after);
  printf("%ld\n", (after.ru_minflt - before.ru_minflt) / kRounds);
}

/// Writes an address past the end of blocks of the sizes that a list of free blocks might have.
static void stray_writes(void) {
  static long victim[64];
  static long* blocks[4096];
  for (size_t size = 16; size <= 4096; size *= 2) {
    long* stray = malloc(size);
    for (int round = 0; round < 3; ++round) {
      for (int index = 0; index < 300; ++index) {
        blocks[index] = malloc(40);
      }
      for (int index = 0; index < 300; ++index) {
        free(blocks[index]);
      }
    }
    for (size_t word = 0; word < 8; ++word) {
      stray[(size / sizeof *stray) + word] = (long)victim;
    }
    for (int index = 0; index < 4096; ++index) {
      CHECK(malloc(40) != victim);
    }
  }
}

int main(int count, char** command) {
  static volatile bool unwatched;
  inside = &unwatched;
  static const struct Scenario scenarios[] = {
      {"plain", plain},
      {"stack", measure_stack},
      {"beside-wrappers", beside_wrappers},
      {"own-filter", under_own_filter},
      {"idle-advice", with_idle_advice},
      {"launch-under-filter", launch_under_filter},
      {"tables-unseen", tables_unseen},
      {"stray-writes", stray_writes},
      {NULL, NULL},
  };
  return count > 1 ? play(scenarios, command) : 2;
}
