// Sleeps until its parent has gone, and then removes a temporary directory.
//
//   heapsmith-sweeper DIRECTORY 4<LIFELINE
//
// It exists because a library may not take over its program's signals, and nothing can take SIGKILL.

#include <errno.h>
#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "lifeline.h"

// A command that is being killed at the same moment may still add a file, so it tries for a second.
enum { kAttempts = 50, kPauseNanoseconds = 20 * 1000 * 1000, kMostOpenDirectories = 16 };

static int remove_entry(const char* path, const struct stat* status, int kind, struct FTW* place) {
  (void)status;
  (void)kind;
  (void)place;
  remove(path);
  return 0;
}

int main(int argc, char** argv) {
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, NULL);
  char nothing = 0;
  if (argc != 2 || read(kLifeline, &nothing, 1) != 0) {
    fprintf(stderr, "usage: heapsmith-sweeper DIRECTORY 4<LIFELINE\n");
    return 2;
  }
  for (int attempt = 0; attempt < kAttempts; ++attempt) {
    nftw(argv[1], remove_entry, kMostOpenDirectories, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
    if (access(argv[1], F_OK) != 0 && errno == ENOENT) {
      return 0;
    }
    nanosleep(&(struct timespec){.tv_nsec = kPauseNanoseconds}, NULL);
  }
  return 1;
}
