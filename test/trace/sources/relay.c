// Forty threads, four at a time. Each allocates a thousand blocks, and frees those of one in the round
// before.

#include <pthread.h>
#include <stdlib.h>

enum { kRounds = 10, kAtOnce = 4, kBlocks = 1000, kSize = 777 };

static void* replace(void* own) {
  void** blocks = (void**)own;
  for (int index = 0; index < kBlocks; ++index) {
    free(blocks[index]);
    blocks[index] = malloc(kSize);
  }
  return NULL;
}

int main(void) {
  static void* blocks[kAtOnce][kBlocks];
  for (int round = 0; round < kRounds; ++round) {
    pthread_t threads[kAtOnce];
    for (int index = 0; index < kAtOnce; ++index) {
      pthread_create(&threads[index], NULL, replace, (void*)blocks[index]);
    }
    for (int index = 0; index < kAtOnce; ++index) {
      pthread_join(threads[index], NULL);
    }
  }
}
