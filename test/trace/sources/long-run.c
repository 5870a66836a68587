// A service that leaks as it churns.
//
//   long-run ROUNDS [kill | sizes | crowded]
//
// Each round leaks 100 bytes, or with `sizes` a size of its own. A thousand older blocks are freed or resized
// late. With `crowded`, no descriptor is free for the first half.

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

enum { kOld = 1000 };

void* volatile sink;

__attribute__((noinline)) static void leak(size_t size) { sink = malloc(size); }
__attribute__((noinline)) static void* early(void) { return sink = malloc(300); }
__attribute__((noinline)) static void* grown(void* block) { return sink = realloc(block, 700); }
__attribute__((noinline)) static void arena(void) {
  sink = mmap(NULL, 1 << 20, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

__attribute__((noinline)) static void churn(int round) {
  for (int call = 0; call < 10; ++call) {
    free(sink = malloc(16 + ((round + call) % 200)));
  }
}

int main(int count, char** words) {
  const char* how = count > 2 ? words[2] : "";
  static void* old[kOld];
  arena();
  for (int index = 0; index < kOld; ++index) {
    old[index] = early();
  }
  if (strcmp(how, "crowded") == 0 && setrlimit(RLIMIT_NOFILE, &(struct rlimit){32, 32}) == 0) {
    while (open("/dev/null", O_RDONLY) >= 0) {
    }
  }
  for (int round = 0; round < atoi(words[1]); ++round) {
    for (int file = 20; file < 32 && round == atoi(words[1]) / 2 && strcmp(how, "crowded") == 0; ++file) {
      close(file);
    }
    leak(strcmp(how, "sizes") == 0 ? round % 20000 : 100);
    churn(round);
  }
  for (int index = 0; index < kOld / 2; ++index) {
    index % 5 == 0 ? (void)grown(old[index]) : free(old[index]);
  }
  if (strcmp(how, "kill") == 0) {
    raise(SIGKILL);
  }
  return 0;
}
