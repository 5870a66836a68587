// Programs that must run under the recorder as they do without it. The first argument names one.

#include <dlfcn.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

extern void* mallocx(size_t size, int flags) __attribute__((weak));

static sem_t stopped;
static sem_t resumed;

// NOLINTBEGIN(bugprone-signal-handler): as collectors and many programs do
static void stand_still(int signal) {
  (void)signal;
  sem_post(&stopped);
  sem_wait(&resumed);
}

static void leave(int signal) { exit(signal - SIGALRM); }
// NOLINTEND(bugprone-signal-handler)

static void* churn(void* unused) {
  for (;;) {
    free(malloc(4000));
  }
  return unused;
}

static int collect(void) {
  pthread_t worker = 0;
  sem_init(&stopped, 0, 0);
  sem_init(&resumed, 0, 0);
  signal(SIGUSR1, stand_still);
  pthread_create(&worker, NULL, churn, NULL);
  for (int round = 0; round < 40; ++round) {
    usleep(200);
    pthread_kill(worker, SIGUSR1);
    sem_wait(&stopped);
    munmap(mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 4096);
    sem_post(&resumed);
  }
  return 0;
}

static int exit_under_lock(void) {
  signal(SIGALRM, leave);
  ualarm(20000, 0);
  for (unsigned round = 0;; ++round) {
    setenv("ROUND", round % 2 == 0 ? "even" : "odd", 1);
  }
}

int main(int argc, char** argv) {
  if (argc < 2 || strcmp(argv[1], "probe") == 0) {
    return mallocx != NULL || dlsym(RTLD_DEFAULT, "tc_malloc") != NULL ||
           dlsym(RTLD_DEFAULT, "mi_free") != NULL;
  }
  return strcmp(argv[1], "collect") == 0 ? collect() : exit_under_lock();
}
