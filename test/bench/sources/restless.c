// Preloaded, it starts a thread that wakes every millisecond, as an allocator's helper might.

#include <pthread.h>
#include <unistd.h>

static void* tick(void* unused) {
  for (;;) {
    usleep(1000);
  }
  return unused;
}

__attribute__((constructor)) static void start(void) {
  pthread_t thread;
  pthread_create(&thread, NULL, tick, NULL);
}
