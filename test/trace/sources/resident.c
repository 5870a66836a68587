// Memory whose RSS is not what its blocks say.
//
//   resident blocks           1 GiB that is never touched, 64 blocks with a quarter touched, and 48 MiB that
//   is filled resident mmap|sbrk|once   an allocator of its own leaks 48 MiB, from pieces or from one long
//   mapping

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

enum { kMiB = 1 << 20 };

void* volatile sink;
static const char* how;

__attribute__((noinline)) static void* reserved(void) { return sink = malloc(1024UL * kMiB); }
__attribute__((noinline)) static void* partly(void) { return sink = memset(malloc(kMiB), 1, kMiB / 4); }
__attribute__((noinline)) static void* filled(void) { return sink = memset(malloc(kMiB), 1, kMiB); }

__attribute__((noinline)) static char* refill(void) {
  static char* next;
  if (strcmp(how, "sbrk") == 0) {
    return sink = sbrk(kMiB);
  }
  if (next == NULL || strcmp(how, "mmap") == 0) {
    const size_t length = strcmp(how, "once") == 0 ? 256UL * kMiB : kMiB;
    next = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  }
  next += kMiB;
  return next - kMiB;
}

__attribute__((noinline)) static void handle(void) { sink = memset(refill(), 1, kMiB); }

int main(int count, char** words) {
  how = count > 1 ? words[1] : "";
  prctl(PR_SET_THP_DISABLE, 1L, 0L, 0L, 0L);
  free(sink = malloc(1));
  void* reserve = strcmp(how, "blocks") == 0 ? reserved() : NULL;
  for (int round = 0; round < 64 && reserve != NULL; ++round) {
    partly();
  }
  for (int round = 0; round < 48; ++round) {
    reserve != NULL ? (void)filled() : handle();
    usleep(2000);
  }
  return 0;
}
