// Work for any allocator: blocks of every scale that are filled, grown and checked.
#pragma once

#include <malloc.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static inline void require(bool holds, const char* what) {
  if (!holds) {
    fprintf(stderr, "expected that %s\n", what);
    _exit(1);
  }
}

static inline bool is_all(const char* block, size_t size, char value) {
  return block[0] == value && memcmp(block, block + 1, size - 1) == 0;
}

static inline void* work(void* unused) {
  for (size_t size = 1; size < 6000000; size += (size / 2) + 1) {
    char* block = calloc(1, size);
    require(block != NULL && is_all(block, size, 0), "calloc gives zeroes");
    char* grown = realloc(memset(block, 7, size), 2 * size);
    require(grown != NULL && is_all(grown, size, 7), "realloc keeps the contents");
    free(memset(grown, 9, 2 * size));
    if (size % 3 == 0) {
      void* page = valloc(size);
      require(page != NULL && (uintptr_t)page % (size_t)getpagesize() == 0,
              "valloc gives a page of the kernel's");
      free(page);
    }
  }
  return unused;
}

static inline void on_threads(void* (*function)(void*)) {
  pthread_t threads[3];
  for (size_t index = 0; index < 3; ++index) {
    require(pthread_create(&threads[index], NULL, function, NULL) == 0, "a thread starts");
  }
  for (size_t index = 0; index < 3; ++index) {
    pthread_join(threads[index], NULL);
  }
}
