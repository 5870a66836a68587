// A library whose constructor starts threads. ANVIL_CHECK=1 shows whether Anvil had read its settings by
// then.

#include "work.h"

static _Atomic int threads;

int early_threads(void) { return threads; }

static void* report(void* unused) {
  void* block = malloc(1);
  require(malloc_usable_size(block) == 1, "the checking heap serves the first thread");
  free(block);
  ++threads;
  return unused;
}

__attribute__((constructor)) static void start(void) { on_threads(report); }
