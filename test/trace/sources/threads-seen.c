// A malloc for replay to meet: at exit it writes how many threads asked for the trace's blocks of 777 bytes,
// and how many of those blocks another thread freed, to the file in THREADS_SEEN.

#include <malloc.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

// NOLINTBEGIN(bugprone-reserved-identifier,readability-inconsistent-declaration-parameter-name)
void* __libc_malloc(size_t size);
void __libc_free(void* block);

enum { kSize = 777, kWord = 8, kSign = 0x5EE2 };

static atomic_int threads;
static atomic_int crossed;
static _Thread_local int number;

void* malloc(size_t size) {
  int* block = __libc_malloc(size);
  if (size == kSize && block != NULL) {
    number = number != 0 ? number : ++threads;
    block[kWord] = kSign;
    block[kWord + 1] = number;
  }
  return block;
}

void free(void* block) {
  int* words = block;
  if (block != NULL && malloc_usable_size(block) >= kSize && words[kWord] == kSign) {
    words[kWord] = 0;
    crossed += words[kWord + 1] != number;
  }
  __libc_free(block);
}
// NOLINTEND(bugprone-reserved-identifier,readability-inconsistent-declaration-parameter-name)

__attribute__((destructor)) static void tell(void) {
  const char* path = getenv("THREADS_SEEN");
  FILE* file = threads > 0 && path != NULL ? fopen(path, "w") : NULL;
  if (file != NULL) {
    fprintf(file, "%d %d", threads, crossed);
    fclose(file);
  }
}
