// A process to be looked into. It does what each line of stdin says, answers with a line, and otherwise makes
// no call of the allocator's.
//
//   hold SITE BYTES SIZE   fills blocks at site 0, 1 or 2: by malloc; by calloc; and by realloc, in steps
//   drop SITE KEEP         frees them but for one in KEEP, or all for 0
//   reserve BYTES          a block that is never touched
//   map BYTES              filled memory from mmap
//   sleepers COUNT         threads that fill their caches and sleep
//   churners COUNT         threads that keep replacing the blocks of a steady heap
//   call                   one small malloc and free
//   fork                   a child holds 8 MiB more at site 1, answers with its number, and keeps calling

#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "harness.h"

enum { kSites = 3, kChurned = 20000, kStep = 1000, kChildBytes = 8 << 20, kThreadStack = 128 << 10 };

/// Each block starts with a pointer to the one before.
static void* held[kSites];

static void* sure(void* block) {
  if (block == NULL) {
    give_up("out of memory");
  }
  escape(block);
  return block;
}

__attribute__((noinline)) static void* plain_site(size_t size) { return sure(malloc(size)); }
__attribute__((noinline)) static void* zeroed_site(size_t size) { return sure(calloc(1, size)); }

__attribute__((noinline)) static void* growing_site(size_t size) {
  void* block = NULL;
  for (size_t length = size % kStep; length <= size; length += kStep) {
    block = sure(realloc(block, length > 0 ? length : 1));
  }
  return block;
}

static void hold(size_t site, size_t bytes, size_t size) {
  void* (*const sites[kSites])(size_t) = {plain_site, zeroed_site, growing_site};
  for (size_t count = bytes / size; count > 0; --count) {
    void** block = (void**)memset(sites[site](size), 1, size);
    *block = held[site];
    held[site] = (void*)block;
  }
}

static void drop(size_t site, size_t keep) {
  size_t count = 0;
  for (void** link = &held[site]; *link != NULL;) {
    void** block = (void**)*link;
    if (keep != 0 && count++ % keep == 0) {
      link = block;
    } else {
      *link = *block;
      free((void*)block);
    }
  }
}

static void call(void) { free(sure(malloc(40))); }

static pthread_barrier_t ready;

static void* sleep_with_cache(void* unused) {
  void* blocks[64];
  for (int round = 0; round < 8; ++round) {
    for (size_t index = 0; index < 64; ++index) {
      blocks[index] = sure(malloc(100));
    }
    for (size_t index = 0; index < 64; ++index) {
      free(blocks[index]);
    }
  }
  pthread_barrier_wait(&ready);
  pause();
  return unused;
}

static void* churn(void* unused) {
  void** blocks = (void**)table_memory(kChurned * sizeof(void*));
  uint64_t state = (uintptr_t)blocks;
  for (size_t turn = 0; state != 0; ++turn) {
    const uint64_t random = next_random(&state);
    void** place = &blocks[turn < kChurned ? turn : below((uint32_t)random, kChurned)];
    const size_t size = 1 + below((uint32_t)(random >> 32U), (random & 0x3FU) == 0 ? 65536 : 2048);
    if ((random & 0x300U) != 0) {
      free(*place);
      *place = NULL;
    }
    *place = memset(sure(realloc(*place, size)), 1, size);
    if (turn == kChurned) {
      pthread_barrier_wait(&ready);
    }
  }
  return unused;
}

static void start_threads(size_t count, void* (*work)(void*)) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kThreadStack);
  pthread_barrier_init(&ready, NULL, (unsigned)count + 1);
  for (pthread_t thread; count > 0; --count) {
    if (pthread_create(&thread, &attributes, work, NULL) != 0) {
      give_up("cannot start a thread");
    }
  }
  pthread_barrier_wait(&ready);
  pthread_barrier_destroy(&ready);
}

/// The child answers.
static void start_child(void) {
  if (fork() == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    hold(1, kChildBytes, 200);
    for (printf("%d\n", getpid()); usleep(1000) == 0;) {
      call();
    }
    _exit(0);
  }
}

static void obey(const char* verb, const size_t* numbers) {
  if (strcmp(verb, "hold") == 0 && numbers[0] < kSites && numbers[2] >= sizeof(void*)) {
    hold(numbers[0], numbers[1], numbers[2]);
  } else if (strcmp(verb, "drop") == 0 && numbers[0] < kSites) {
    drop(numbers[0], numbers[1]);
  } else if (strcmp(verb, "reserve") == 0) {
    static void* volatile reserved;
    reserved = sure(malloc(numbers[0]));
    escape(reserved);
  } else if (strcmp(verb, "map") == 0) {
    table_memory(numbers[0]);
  } else if (strcmp(verb, "sleepers") == 0 || strcmp(verb, "churners") == 0) {
    start_threads(numbers[0], verb[0] == 's' ? sleep_with_cache : churn);
  } else if (strcmp(verb, "call") == 0) {
    call();
  } else {
    give_up("that line is not understood");
  }
}

int main(void) {
  static char output[64];
  setvbuf(stdout, output, _IOLBF, sizeof output);
  for (char line[128]; fgets(line, sizeof line, stdin) != NULL;) {
    char* rest = line + strcspn(line, " \n");
    size_t numbers[3] = {0};
    for (size_t index = 0; index < 3; ++index) {
      numbers[index] = strtoull(rest, &rest, 10);
    }
    line[strcspn(line, " \n")] = '\0';
    if (strcmp(line, "fork") == 0) {
      start_child();
    } else {
      obey(line, numbers);
      puts("done");
    }
  }
  _exit(0);
}
