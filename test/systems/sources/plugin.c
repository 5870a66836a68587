// Brings threads and thread-local storage into a program that started with neither.

#include "work.h"

static __thread char storage[3000] __attribute__((aligned(64)));

static void* work_with_storage(void* unused) {
  memset(storage, 1, sizeof storage);
  return work(unused);
}

/// Its threads take each other's stacks, and the loader then frees the last one's storage.
void* plugin_leaks(void) {
  for (int round = 0; round < 3; ++round) {
    on_threads(work_with_storage);
  }
  return malloc(12345);
}
