// Twenty threads, one at a time. Each allocates a hundred blocks of 64 KiB, and frees them.

#include <pthread.h>
#include <stdlib.h>

enum { kThreads = 20, kBlocks = 100, kSize = 65536 };

static void* fill_and_free(void* unused) {
  void* blocks[kBlocks];
  for (int index = 0; index < kBlocks; ++index) {
    blocks[index] = malloc(kSize);
  }
  for (int index = 0; index < kBlocks; ++index) {
    free(blocks[index]);
  }
  return unused;
}

int main(void) {
  for (int index = 0; index < kThreads; ++index) {
    pthread_t thread;
    pthread_create(&thread, NULL, fill_and_free, NULL);
    pthread_join(thread, NULL);
  }
}
