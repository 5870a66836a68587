// Runs one command and measures it.
//
//   heapsmith-launcher [--touch BYTES] [--time-limit SECONDS] [--no-huge-pages] [--env KEY=VALUE]...
//                      [--input FILE] [--output FILE] [--directory PATH] -- COMMAND [ARGUMENT]...
//
// It writes one JSON line to descriptor 3. It exists because `ru_maxrss` survives exec, so a command
// that Node forked would report Node's size; and so that `--env` preloads into the command alone.
// Whatever the command has started is killed when it ends, at a limit of time or output, and on a signal
// to stop; it counts in the figures too.

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "lifeline.h"

enum { kReport = 3, kCannotRun = 127, kPageSize = 4096, kMostOutput = 1 << 30 };

static unsigned time_limit;
static volatile pid_t running;
static volatile sig_atomic_t stopped_by;

static void stop_command(int signal) {
  stopped_by = signal;
  kill(-running, SIGKILL);
}

static bool is_overfull(void) {
  struct stat status;
  return (fstat(STDOUT_FILENO, &status) == 0 && status.st_size > kMostOutput) ||
         (fstat(STDERR_FILENO, &status) == 0 && status.st_size > kMostOutput);
}

static void each_second(int signal) {
  static unsigned seconds;
  const int error = errno;
  if (++seconds == time_limit) {
    stop_command(signal);
  } else if (is_overfull()) {
    stop_command(SIGXFSZ);
  } else {
    alarm(1);
  }
  errno = error;
}

/// A descendant that has left the command's process group comes here as an orphan.
static void kill_descendants(void) {
  kill(-running, SIGKILL);
  for (bool any = true; any;) {
    FILE* children = fopen("/proc/thread-self/children", "re");
    char text[16] = {0};
    any = children != NULL && fscanf(children, "%15s", text) == 1;
    if (children != NULL) {
      fclose(children);
    }
    const pid_t child = (pid_t)strtol(text, NULL, 10);
    any = any && child > 0 && kill(child, SIGKILL) == 0 && waitpid(child, NULL, 0) == child;
  }
}

static _Noreturn void fail(const char* what) {
  fprintf(stderr, "cannot run %s: %s\n", what, strerror(errno));
  _exit(kCannotRun);
}

static void redirect(int target, const char* path, int flags) {
  const int file = open(path, flags | O_CLOEXEC, 0600);
  if (file < 0 || dup2(file, target) < 0) {
    fail(path);
  }
}

static void enter(const char* directory) {
  if (chdir(directory) != 0) {
    fail(directory);
  }
}

static double now_seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + ((double)now.tv_nsec / 1e9);
}

static double seconds_of(struct timeval time) { return (double)time.tv_sec + ((double)time.tv_usec / 1e6); }

/// A virtual machine's host takes idle pages back, and whoever touches them next pays. Let that be us.
static void touch(size_t bytes) {
  char* memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory != MAP_FAILED) {
    madvise(memory, bytes, MADV_HUGEPAGE);
    for (size_t offset = 0; offset < bytes; offset += kPageSize) {
      ((volatile char*)memory)[offset] = 1;
    }
    munmap(memory, bytes);
  }
}

/// Nothing outlives a benchmark that was interrupted.
static void die_with(pid_t parent, int signal) {
  if (prctl(PR_SET_PDEATHSIG, signal) != 0 || getppid() != parent) {
    _exit(kCannotRun);
  }
}

/// The parent may have gone before this program began, which only the lifeline shows.
static void follow_parent(void) {
  die_with(getppid(), SIGTERM);
  struct pollfd lifeline = {.fd = kLifeline, .events = POLLIN};
  if (fcntl(kLifeline, F_SETFD, FD_CLOEXEC) == 0 && poll(&lifeline, 1, 0) > 0) {
    _exit(kCannotRun);
  }
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, NULL);
}

/// Applies the options, and gives the command; null if there is none.
static char** prepare(char** argument) {
  bool huge_pages = true;
  for (; *argument != NULL && strcmp(*argument, "--") != 0; ++argument) {
    if (strcmp(*argument, "--no-huge-pages") == 0) {
      huge_pages = false;
    } else if (strcmp(*argument, "--touch") == 0 && argument[1] != NULL) {
      touch(strtoull(*++argument, NULL, 10));
    } else if (strcmp(*argument, "--time-limit") == 0 && argument[1] != NULL) {
      time_limit = (unsigned)strtoul(*++argument, NULL, 10);
    } else if (strcmp(*argument, "--env") == 0 && argument[1] != NULL) {
      putenv(*++argument);
    } else if (strcmp(*argument, "--input") == 0 && argument[1] != NULL) {
      redirect(STDIN_FILENO, *++argument, O_RDONLY);
    } else if (strcmp(*argument, "--output") == 0 && argument[1] != NULL) {
      redirect(STDOUT_FILENO, *++argument, O_WRONLY | O_CREAT | O_TRUNC);
    } else if (strcmp(*argument, "--directory") == 0 && argument[1] != NULL) {
      enter(*++argument);
    } else {
      return NULL;
    }
  }
  if (!huge_pages && prctl(PR_SET_THP_DISABLE, 1L, 0L, 0L, 0L) != 0) {
    fail("without huge pages");
  }
  return *argument != NULL && argument[1] != NULL ? argument + 1 : NULL;
}

int main(int argc, char** argv) {
  follow_parent();
  char** command = argc > 0 && fcntl(kReport, F_SETFD, FD_CLOEXEC) == 0 ? prepare(argv + 1) : NULL;
  if (command == NULL) {
    fprintf(stderr, "usage: heapsmith-launcher [OPTION]... -- COMMAND [ARGUMENT]... 3>REPORT\n");
    return 2;
  }

  const int stopping[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT};
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, &before);
  prctl(PR_SET_CHILD_SUBREAPER, 1L, 0L, 0L, 0L);
  const pid_t launcher = getpid();
  const double start = now_seconds();
  const pid_t child = fork();
  if (child == 0) {
    setpgid(0, 0);
    die_with(launcher, SIGKILL);
    sigprocmask(SIG_SETMASK, &before, NULL);
    execvp(command[0], command);
    fail(command[0]);
  }
  if (child < 0) {
    fail(command[0]);
  }
  setpgid(child, child);
  running = child;
  for (size_t index = 0; index < sizeof stopping / sizeof *stopping; ++index) {
    sigaction(stopping[index], &(struct sigaction){.sa_handler = stop_command, .sa_flags = SA_RESTART}, NULL);
  }
  sigaction(SIGALRM, &(struct sigaction){.sa_handler = each_second, .sa_flags = SA_RESTART}, NULL);
  sigprocmask(SIG_SETMASK, &before, NULL);
  alarm(1);
  int status = 0;
  if (waitpid(child, &status, 0) != child) {
    fail(command[0]);
  }
  const double seconds = now_seconds() - start;
  alarm(0);
  sigprocmask(SIG_BLOCK, &all, NULL);
  kill_descendants();
  if (stopped_by != 0 && stopped_by != SIGALRM && stopped_by != SIGXFSZ) {
    return 128 + stopped_by;
  }
  struct rusage usage;
  getrusage(RUSAGE_CHILDREN, &usage);
  dprintf(kReport,
          "{\"seconds\":%.9f,\"cpuSeconds\":%.6f,\"peakRssBytes\":%ld,\"pageFaults\":%ld,"
          "\"exitCode\":%d,\"signal\":%d,\"timedOut\":%s,\"overfull\":%s}\n",
          seconds, seconds_of(usage.ru_utime) + seconds_of(usage.ru_stime), usage.ru_maxrss * 1024,
          usage.ru_minflt + usage.ru_majflt, WIFEXITED(status) ? WEXITSTATUS(status) : 0,
          WIFSIGNALED(status) ? WTERMSIG(status) : 0, stopped_by == SIGALRM ? "true" : "false",
          is_overfull() ? "true" : "false");
}
