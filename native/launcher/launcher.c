// Runs one command and measures it.
//
//   heapsmith-launcher [OPTION]... -- COMMAND [ARGUMENT]...
//
//   --env KEY=VALUE, --input FILE, --output FILE, --directory PATH, --no-huge-pages    for the command
//   --touch BYTES             first touch this much memory
//   --time-limit SECONDS
//   --sample SECONDS          sample the memory of all that it starts; see sampler.h
//   --skip GENERATIONS        but for these
//   --rest SECONDS            what it leaves running gets this long, and is then sampled
//   --server                  it may go into the background, and runs until SIGUSR1 comes here; then it is
//                             sampled and gets SIGTERM. Its stderr goes with its stdout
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
#include <unistd.h>

#include "clock.h"
#include "lifeline.h"
#include "sampler.h"
#include "tree.h"

enum { kReport = 3, kCannotRun = 127, kPageSize = 4096, kMostOutput = 1 << 30 };
/// PR_SET_THP_DISABLE, which the headers of Linux 3.10 lack.
enum { kSetHugePagesOff = 41 };

/// Between a server's SIGTERM and its SIGKILL.
static const double kGraceSeconds = 5;
static const double kNever = 1e18;

static struct {
  double time_limit;
  double rest;
  bool server;
  bool sampled;
  struct Sampling sampling;
} options;

static struct {
  pid_t id;
  bool ended;
  int status;
  int crash;  ///< the signal of a fault that killed any process that was reaped here, or 0
} child;

static bool is_overfull(void) {
  struct stat status;
  return (fstat(STDOUT_FILENO, &status) == 0 && status.st_size > kMostOutput) ||
         (fstat(STDERR_FILENO, &status) == 0 && status.st_size > kMostOutput);
}

static bool is_crash(int signal) {
  return signal == SIGSEGV || signal == SIGABRT || signal == SIGBUS || signal == SIGILL || signal == SIGFPE;
}

/// Gives whether any descendant is left. One whose parent has gone comes here as an orphan.
static bool reap(int flags) {
  int status = 0;
  pid_t ended = 0;
  for (; (ended = waitpid(-1, &status, flags)) > 0; flags = WNOHANG) {
    if (ended == child.id && !child.ended) {
      child.ended = true;
      child.status = status;
    }
    if (WIFSIGNALED(status) && is_crash(WTERMSIG(status))) {
      child.crash = WTERMSIG(status);
    }
  }
  return ended == 0;
}

enum Until { kCommandEnds, kServerEnds, kAllEnd };

/// Gives 0, or what came first: a signal, SIGALRM for the `deadline`, or SIGXFSZ for too much output.
static int wait_until(enum Until until, double deadline) {
  const int heeded[] = {SIGCHLD, SIGINT, SIGTERM, SIGHUP, SIGQUIT, until == kServerEnds ? SIGUSR1 : SIGCHLD};
  sigset_t signals;
  sigemptyset(&signals);
  for (size_t index = 0; index < sizeof heeded / sizeof *heeded; ++index) {
    sigaddset(&signals, heeded[index]);
  }
  while (reap(WNOHANG) &&
         !(child.ended && (until == kCommandEnds || (until == kServerEnds && child.status != 0)))) {
    const double left = deadline - now_seconds();
    if (left <= 0 || is_overfull()) {
      return left <= 0 ? SIGALRM : SIGXFSZ;
    }
    const struct timespec pause = as_timespec(left < 1 ? left : 1);
    const int signal = sigtimedwait(&signals, NULL, &pause);
    if (signal > 0 && signal != SIGCHLD) {
      return signal;
    }
  }
  return 0;
}

/// Once the command has been reaped, its number may be another group's. A child that may not be killed is
/// left.
static void kill_descendants(void) {
  if (!child.ended) {
    kill(-child.id, SIGKILL);
  }
  for (bool any = true; any;) {
    FILE* children = fopen("/proc/thread-self/children", "re");
    any = false;
    for (char text[16] = {0}; children != NULL && fscanf(children, "%15s", text) == 1;) {
      const pid_t each = (pid_t)strtol(text, NULL, 10);
      any = (each > 0 && kill(each, SIGKILL) == 0) || any;
    }
    if (children != NULL) {
      fclose(children);
    }
    any = any && reap(0);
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
}

static void block_only(int signal) {
  sigset_t signals;
  sigemptyset(&signals);
  if (signal != 0) {
    sigaddset(&signals, signal);
  }
  sigprocmask(SIG_SETMASK, &signals, NULL);
}

static bool apply(const char* name, char* value) {
  if (strcmp(name, "--touch") == 0) {
    touch(strtoull(value, NULL, 10));
  } else if (strcmp(name, "--time-limit") == 0) {
    options.time_limit = strtod(value, NULL);
  } else if (strcmp(name, "--sample") == 0) {
    options.sampled = true;
    options.sampling.interval_seconds = strtod(value, NULL);
  } else if (strcmp(name, "--skip") == 0) {
    options.sampling.generations_skipped = (unsigned)strtoul(value, NULL, 10);
  } else if (strcmp(name, "--rest") == 0) {
    options.rest = strtod(value, NULL);
  } else if (strcmp(name, "--env") == 0) {
    putenv(value);
  } else if (strcmp(name, "--input") == 0) {
    redirect(STDIN_FILENO, value, O_RDONLY);
  } else if (strcmp(name, "--output") == 0) {
    redirect(STDOUT_FILENO, value, O_WRONLY | O_CREAT | O_TRUNC);
  } else if (strcmp(name, "--directory") == 0) {
    enter(value);
  } else {
    return false;
  }
  return true;
}

/// Applies the options, and gives the command; null if there is none.
static char** prepare(char** argument) {
  bool huge_pages = true;
  for (; *argument != NULL && strcmp(*argument, "--") != 0; ++argument) {
    if (strcmp(*argument, "--no-huge-pages") == 0) {
      huge_pages = false;
    } else if (strcmp(*argument, "--server") == 0) {
      options.server = true;
    } else if (argument[1] != NULL && apply(argument[0], argument[1])) {
      ++argument;
    } else {
      return NULL;
    }
  }
  if (options.server) {
    dup2(STDOUT_FILENO, STDERR_FILENO);
  }
  if (!huge_pages && prctl(kSetHugePagesOff, 1L, 0L, 0L, 0L) != 0) {
    fail("without huge pages");
  }
  return *argument != NULL && argument[1] != NULL ? argument + 1 : NULL;
}

static void start(char** command) {
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, NULL);
  prctl(PR_SET_CHILD_SUBREAPER, 1L, 0L, 0L, 0L);
  const pid_t launcher = getpid();
  child.id = fork();
  if (child.id == 0) {
    setpgid(0, 0);
    die_with(launcher, SIGKILL);
    block_only(0);
    execvp(command[0], command);
    fail(command[0]);
  }
  if (child.id < 0) {
    fail(command[0]);
  }
  setpgid(child.id, child.id);
}

static bool is_request_to_end(int cause) {
  return cause != 0 && cause != SIGALRM && cause != SIGXFSZ && cause != SIGUSR1;
}

static const char* truth(bool value) { return value ? "true" : "false"; }

/// `began` is on the monotonic clock.
static void report(double began, double seconds, int cause, bool rested) {
  struct rusage usage;
  getrusage(RUSAGE_CHILDREN, &usage);
  FILE* line = fdopen(kReport, "w");
  if (line == NULL) {
    fail("with a report");
  }
  const int own_signal = WIFSIGNALED(child.status) ? WTERMSIG(child.status) : 0;
  fputc('{', line);
  print_samples(line);
  fprintf(line,
          "\"began\":%.6f,\"seconds\":%.9f,\"cpuSeconds\":%.6f,\"peakRssBytes\":%ld,\"pageFaults\":%ld,"
          "\"exitCode\":%d,\"signal\":%d,\"timedOut\":%s,\"overfull\":%s,\"rested\":%s}\n",
          began, seconds, seconds_of(usage.ru_utime) + seconds_of(usage.ru_stime), usage.ru_maxrss * 1024,
          usage.ru_minflt + usage.ru_majflt, WIFEXITED(child.status) ? WEXITSTATUS(child.status) : 0,
          options.server && child.crash != 0 ? child.crash : own_signal, truth(cause == SIGALRM),
          truth(is_overfull()), truth(rested));
  fclose(line);
}

int main(int argc, char** argv) {
  follow_parent();
  block_only(SIGUSR1);
  char** command = argc > 0 && fcntl(kReport, F_SETFD, FD_CLOEXEC) == 0 ? prepare(argv + 1) : NULL;
  if (command == NULL) {
    fprintf(stderr, "usage: heapsmith-launcher [OPTION]... -- COMMAND [ARGUMENT]... 3>REPORT\n");
    return 2;
  }

  const double began = now_seconds();
  start(command);
  if (options.sampled && !start_sampler(options.sampling, began)) {
    const int error = errno;
    kill_descendants();
    errno = error;
    fail("with a thread to sample memory");
  }
  const int cause = wait_until(options.server ? kServerEnds : kCommandEnds,
                               options.time_limit > 0 ? began + options.time_limit : kNever);
  const double seconds = now_seconds() - began;
  int later_cause = cause == 0 && options.rest > 0 ? wait_until(kAllEnd, now_seconds() + options.rest) : 0;
  const bool rested = cause == SIGUSR1 || later_cause == SIGALRM;
  if (options.sampled) {
    stop_sampler(rested);
  }
  if (cause == SIGUSR1) {
    signal_tree(SIGTERM);
    later_cause = wait_until(kAllEnd, now_seconds() + kGraceSeconds);
  }
  kill_descendants();
  if (is_request_to_end(cause) || is_request_to_end(later_cause)) {
    return 128 + (is_request_to_end(cause) ? cause : later_cause);
  }
  report(began, seconds, cause, rested);
}
