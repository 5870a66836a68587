// Things that go wrong around a recorded program. Each scene ends by printing "survived".
// Run: mishaps SCENE [FILE], with HEAPSMITH_TRACE_FILE set.

#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

/// Enough to fill the recorder's buffer several times.
enum { kMany = 100000, kNobody = 65534 };

static const char* trace;
static const char* file;

static void must(int holds) {
  if (!holds) {
    abort();
  }
}

static void churn(int count) {
  for (int index = 0; index < count; ++index) {
    free(malloc(901));
  }
}

static void leak(int count) {
  for (int index = 0; index < count; ++index) {
    must(malloc(902) != NULL);  // NOLINT(clang-analyzer-unix.Malloc)
  }
}

static off_t size_of_trace(void) {
  struct stat status;
  must(stat(trace, &status) == 0);
  return status.st_size;
}

static void empty(void) { must(truncate(trace, 0) == 0); }
static void halve(void) { must(truncate(trace, size_of_trace() / 2) == 0); }
static void lengthen(void) { must(truncate(trace, size_of_trace() * 2) == 0); }
static void erase(void) { must(unlink(trace) == 0); }
static void move(void) { must(rename(trace, file) == 0); }
static void replace(void) { must(rename(file, trace) == 0); }
static void nothing(void) {}

/// The size is as the recorder left it, as after a cut that came just before its write.
static void hollow(void) {
  const off_t size = size_of_trace();
  halve();
  must(truncate(trace, size) == 0);
}

static void limit(void) { must(setrlimit(RLIMIT_FSIZE, &(struct rlimit){1000, 1000}) == 0); }

/// Signals are as they were before the recorder's write failed: only the program's own one waits.
static void limit_with_signal(void) {
  sigset_t signals;
  sigfillset(&signals);
  sigprocmask(SIG_BLOCK, &signals, NULL);
  must(raise(SIGPIPE) == 0);
  limit();
  churn(kMany);
  sigpending(&signals);
  must(sigismember(&signals, SIGPIPE) && !sigismember(&signals, SIGXFSZ));
}

static void empty_with_signals_blocked(void) {
  sigset_t signals;
  sigfillset(&signals);
  sigprocmask(SIG_BLOCK, &signals, NULL);
  empty();
}

static void reuse_stderr(void) {
  close(STDERR_FILENO);
  must(open(file, O_WRONLY) == STDERR_FILENO);
  empty();
}

static void lose_descriptors(void) {
  closefrom(3);
  must(setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, 3}) == 0);
}

static void wait_for_child(void) {
  int status = 0;
  must(wait(&status) > 0 && status == 0);
}

static void fork_three(void) {
  for (int count = 0; count < 3; ++count) {
    if (fork() == 0) {
      churn(kMany);
      _exit(0);
    }
    wait_for_child();
  }
}

static void fork_as_nobody(void) {
  must(setuid(kNobody) == 0);
  fork_three();
}

static void fork_on_full_disk(void) {
  static const char kZeroes[4096];
  const int filler = open(file, O_WRONLY | O_CREAT, 0600);
  if (fork() == 0) {
    while (write(filler, kZeroes, sizeof kZeroes) > 0) {
    }
    fork_three();
    must(ftruncate(filler, 0) == 0);
    _exit(0);
  }
  wait_for_child();
}

static void fork_elsewhere(void) {
  must(chdir(file) == 0);
  fork_three();
}

/// The warning of a program that starts with no folder for its trace goes to a pipe with no reader.
static void warn_into_closed_pipe(void) {
  int ends[2];
  must(pipe(ends) == 0 && dup2(ends[1], STDERR_FILENO) >= 0 && close(ends[0]) == 0);
  must(signal(SIGPIPE, SIG_DFL) != SIG_ERR);
  setenv("HEAPSMITH_TRACE_FILE", "/dev/null/trace", 1);
  setenv("HEAPSMITH_TRACE_STACKS", "perhaps", 1);
  execl("/proc/self/exe", "mishaps", "nothing", NULL);
  abort();
}

static volatile sig_atomic_t forks;
static volatile sig_atomic_t in_child;

static void fork_now(int number) {
  (void)number;
  if (fork() == 0) {
    in_child = 1;
    return;
  }
  wait_for_child();
  ++forks;
}

/// Most of these children return into the middle of a record.
static void fork_in_handler(void) {
  must(signal(SIGALRM, fork_now) != SIG_ERR);
  for (int count = 0; count < 40 && !in_child; ++count) {
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 200}, NULL);
    while (forks == count && !in_child) {
      churn(1);
    }
  }
  if (in_child) {
    churn(10);
    _exit(0);
  }
}

static void be_killed(void) {
  leak(7);
  must(raise(SIGKILL) == 0);
}

static void leave_at_once(void) {
  leak(7);
  _exit(0);
}

/// It first waits for the buffer to be emptied, so that the rest has room there.
static void end_out_of_reach(void) {
  for (const off_t size = size_of_trace(); size_of_trace() == size;) {
    free(malloc(900));
  }
  lose_descriptors();
  leak(7);
  exit(0);
}

static void fail_to_resize(void) {
  void* block = malloc(903);
  must(realloc(block, (size_t)1 << 47U) == NULL);  // NOLINT(clang-analyzer-unix.Malloc)
  must(realloc(malloc(904), 905) != NULL);         // NOLINT(clang-analyzer-unix.Malloc)
}

#define SCENE(name) {#name, name}

int main(int count, char** words) {
  static const struct {
    const char* name;
    void (*play)(void);
  } kScenes[] = {
      SCENE(nothing),
      SCENE(empty),
      SCENE(halve),
      SCENE(lengthen),
      SCENE(hollow),
      SCENE(erase),
      SCENE(move),
      SCENE(replace),
      SCENE(limit),
      SCENE(limit_with_signal),
      SCENE(empty_with_signals_blocked),
      SCENE(reuse_stderr),
      SCENE(lose_descriptors),
      SCENE(fork_three),
      SCENE(fork_as_nobody),
      SCENE(fork_on_full_disk),
      SCENE(fork_elsewhere),
      SCENE(warn_into_closed_pipe),
      SCENE(fork_in_handler),
      SCENE(be_killed),
      SCENE(leave_at_once),
      SCENE(end_out_of_reach),
      SCENE(fail_to_resize),
  };
  trace = getenv("HEAPSMITH_TRACE_FILE");
  file = words[count - 1];
  for (size_t index = 0; index < sizeof kScenes / sizeof kScenes[0]; ++index) {
    if (strcmp(words[1], kScenes[index].name) == 0) {
      churn(kMany);
      kScenes[index].play();
      churn(kMany);
      return puts("survived") < 0;
    }
  }
  return 2;
}
