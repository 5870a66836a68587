// Programs that free memory in various ways, and then make no calls.

#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "helper-probes.h"

#ifndef __GLIBC__
/// Anvil has it, where libc does not.
int malloc_trim(size_t pad) __attribute__((weak));
#endif

static atomic_int sleepers;
static void* _Atomic handed_over;
static unsigned char* survivors[512];
static size_t survivor_count;

_Noreturn static void sleep_for_good(void) {
  ++sleepers;
  for (;;) {
    pause();
  }
}

static void start_sleepers(int count, void* (*work)(void*)) {
  for (int index = 1; index <= count; ++index) {
    pthread_t thread = 0;
    CHECK(pthread_create(&thread, NULL, work, NULL) == 0);
    AWAIT(sleepers == index);
  }
}

static void* hand_over(void* unused) {
  (void)unused;
  handed_over = make_chain(kBurstMiB);
  sleep_for_good();
}

static void* fill_cache(void* unused) {
  (void)unused;
  enum { kStackBytes = 32768, kSmallest = 512 };
  for (size_t size = kSmallest; size <= 4096; size += size / 8) {
    for (int round = 0; round < 4; ++round) {
      void* blocks[kStackBytes / kSmallest];
      for (size_t index = 0; index < kStackBytes / size; ++index) {
        blocks[index] = filled(size);
      }
      for (size_t index = 0; index < kStackBytes / size; ++index) {
        free(blocks[index]);
      }
    }
  }
  sleep_for_good();
}

/// Most pages keep one block.
static void leave_survivors(void) {
  size_t count = 0;
  for (void* block = make_chain(kBurstMiB * 3UL / 2); block != NULL; ++count) {
    void* next = *(void**)block;
    if (count % 400 == 0) {
      survivors[survivor_count++] = memset(block, 0xa5, 256);
    } else {
      free(block);
    }
    block = next;
  }
}

static void free_as_told(void) {
  if (argument_is(0, "own")) {
    burst();
  } else if (argument_is(0, "other")) {
    start_sleepers(1, hand_over);
    free_chain(handed_over);
  } else if (argument_is(0, "survivors")) {
    leave_survivors();
  } else {
    CHECK(argument_is(0, "caches"));
    start_sleepers(80, fill_cache);
  }
}

static void check_survivors(void) {
  for (size_t index = 0; index < survivor_count; ++index) {
    CHECK(survivors[index][0] == 0xa5 && memcmp(survivors[index], survivors[index] + 1, 255) == 0);
  }
}

static long wake_ups(void) {
  struct rusage usage;
  CHECK(getrusage(RUSAGE_SELF, &usage) == 0);
  return usage.ru_nvcsw;
}

static void idle(void) {
  free_as_told();
  AWAIT(given_back() && threads() == 1 + sleepers);
  check_survivors();
  const long before = wake_ups();
  sleep_ms(100);
  // The sleep itself is one, and page faults may add a few. A helper would add ten.
  CHECK(wake_ups() - before <= 4 && threads() == 1 + sleepers);
}

static void trim(void) {
  free_as_told();
  CHECK(resident_mib() >= 2L * kLeftMiB);
  CHECK(malloc_trim(0) == 1);
  CHECK(given_back());
  check_survivors();
}

static void twice(void) {
  gives_back();
  gives_back();
}

static void small(void) {
  for (int round = 0; round < 20; ++round) {
    free_chain(make_chain(1));
    free(filled(kMiB));
    CHECK(threads() == 1);
  }
}

static void stays_warm(void) {
  burst();
  sleep_ms(200);
  CHECK(kept());
  printf("%ld\n", threads());
}

static void left_at_once(void) {
  burst();
  printf("%ld\n", resident_mib());
}

static void signals(void) {
  sigset_t before;
  sigset_t after;
  sigemptyset(&before);
  sigaddset(&before, SIGUSR2);
  sigprocmask(SIG_SETMASK, &before, NULL);
  const uint64_t unblockable = (1U << (SIGKILL - 1)) | (1U << (SIGSTOP - 1));
  CHECK(strtoull(status_of(start_helper(), "SigBlk"), NULL, 16) == ~unblockable);
  sigprocmask(SIG_SETMASK, NULL, &after);
  CHECK(sigismember(&after, SIGUSR2) && !sigismember(&after, SIGUSR1));
  // It would end the process if the helper took it.
  sigaddset(&before, SIGUSR1);
  sigprocmask(SIG_SETMASK, &before, NULL);
  kill(getpid(), SIGUSR1);
  CHECK(sigwaitinfo(&before, NULL) == SIGUSR1);
}

static atomic_bool stop;
static _Atomic(size_t*) shared[4096];

/// Every word of a block has its length, and the helper's mistakes would show as zeroes or as another's.
static void replace_block(unsigned* seed, bool refill) {
  size_t* block = NULL;
  if (refill) {
    const size_t words = 2 + (rand_r(seed) % ((size_t)4 << (rand_r(seed) % 13)));
    block = malloc(words * sizeof words);
    CHECK(block != NULL);
    for (size_t index = 0; index < words; ++index) {
      block[index] = words;
    }
  }
  block = atomic_exchange(&shared[rand_r(seed) % 4096], block);
  CHECK(block == NULL || (block[0] > 1 && memcmp(block, block + 1, (block[0] - 1) * sizeof *block) == 0));
  free(block);
}

static void* churn(void* seed) {
  for (unsigned step = 0; step < 20000 || !stop; ++step) {
    replace_block(seed, step / 8192 % 2 == 0);
    if (step % 8192 == 0) {
      sleep_ms(25);
    }
  }
  return NULL;
}

/// A helper may leave just before the last frees, and a few MiB are then too little to call another. So what
/// one burst leaves depends on the scheduler.
static bool given_back_after_burst(void) {
  burst();
  AWAIT(threads() == 1);
  return given_back();
}

static void busy(void) {
  unsigned seeds[] = {1, 2, 3, 4};
  pthread_t workers[3];
  for (int index = 0; index < 3; ++index) {
    CHECK(pthread_create(&workers[index], NULL, churn, &seeds[index]) == 0);
  }
  for (int round = 0; round < 12; ++round) {
    free_chain(make_chain(6));
    sleep_ms(round % 13);
    const pid_t child = fork();
    for (int step = 0; step < 1000; ++step) {
      replace_block(&seeds[3], true);
    }
    malloc_trim(0);
    if (child == 0) {
      _exit(0);
    }
    CHECK(status_of_child(child) == 0 && prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) == 0);
  }
  stop = true;
  for (int index = 0; index < 3; ++index) {
    pthread_join(workers[index], NULL);
  }
  for (int index = 0; index < 4096; ++index) {
    free(shared[index]);
  }
  AWAIT(given_back_after_burst());
}

int main(int count, char** command) {
  static const struct Scenario scenarios[] = {
      {"idle", idle},
      {"trim", trim},
      {"twice", twice},
      {"small", small},
      {"stays-warm", stays_warm},
      {"left-at-once", left_at_once},
      {"ages-in-calls", ages_in_calls},
      {"signals", signals},
      {"busy", busy},
      {NULL, NULL},
  };
  return count > 1 ? play(scenarios, command) : 2;
}
