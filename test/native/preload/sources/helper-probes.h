// What the programs of helper-thread.test.js and hosts.test.js share. No probe allocates, so a program that
// polls is idle.
#pragma once

#include <dirent.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum {
  kBurstMiB = 32,
  /// What may stay of a burst: records, and pages that are partly used.
  kLeftMiB = 8,
  /// Only there to end a hang.
  kDeadlineSeconds = 30,
  kNobody = 65534,
};

static const size_t kMiB = (size_t)1 << 20;

static inline void check(bool holds, const char* what, const char* function) {
  if (!holds) {
    dprintf(STDERR_FILENO, "%s: not so: %s\n", function, what);
    _exit(1);
  }
}

static inline void sleep_ms(long milliseconds) {
  const struct timespec time = {milliseconds / 1000, milliseconds % 1000 * 1000000};
  nanosleep(&time, NULL);
}

static inline bool wait_a_little(time_t since, const char* what, const char* function) {
  check(time(NULL) - since < kDeadlineSeconds, what, function);
  sleep_ms(2);
  return true;
}

#define CHECK(condition) check(condition, #condition, __func__)
#define AWAIT(condition)                                                                               \
  for (const time_t since = time(NULL); !(condition) && wait_a_little(since, #condition, __func__);) { \
  }

/// A line of a thread's status, after its name; "" if the thread has gone. It lasts until the next call.
static inline const char* status_of(pid_t thread, const char* name) {
  static char text[16384];
  char word[64];
  snprintf(word, sizeof word, "/proc/self/task/%d/status", thread);
  const int file = open(word, O_RDONLY);
  const ssize_t length = file >= 0 ? read(file, text + 1, sizeof text - 2) : 0;
  close(file);
  text[0] = '\n';
  text[length > 0 ? length + 1 : 1] = '\0';
  const int skipped = snprintf(word, sizeof word, "\n%s:\t", name);
  char* line = strstr(text, word);
  return line != NULL ? strsep(&(char*){line + skipped}, "\n") : "";
}

static inline long status_number(const char* name) {
  const char* text = status_of((pid_t)syscall(SYS_gettid), name);
  check(*text != '\0', name, __func__);
  return strtol(text, NULL, 10);
}

static inline long threads(void) { return status_number("Threads"); }
static inline long resident_mib(void) { return status_number("RssAnon") / 1024; }
static inline bool given_back(void) { return resident_mib() <= kLeftMiB; }
static inline bool kept(void) { return resident_mib() >= kBurstMiB; }

/// The helper's id, or 0. It takes its name a moment after it starts.
static inline pid_t helper(void) {
  _Alignas(struct dirent) char entries[8192];
  const int folder = open("/proc/self/task", O_RDONLY);
  const ssize_t length = syscall(SYS_getdents64, folder, entries, sizeof entries);
  close(folder);
  CHECK(length > 0);
  for (ssize_t at = 0; at < length; at += ((struct dirent*)(entries + at))->d_reclen) {
    const pid_t thread = (pid_t)strtol(((struct dirent*)(entries + at))->d_name, NULL, 10);
    if (strcmp(status_of(thread, "Name"), "heapsmith") == 0) {
      return thread;
    }
  }
  return 0;
}

static inline void* filled(size_t size) {
  void* block = malloc(size);
  CHECK(block != NULL);
  return memset(block, 0x5a, size);
}

/// Small blocks, each of which starts with the address of the next.
static inline void* make_chain(size_t mib) {
  enum { kSize = 256 };
  void* first = NULL;
  for (size_t count = mib * kMiB / kSize; count > 0; --count) {
    void** block = (void**)filled(kSize);
    *block = first;
    first = (void*)block;
  }
  return first;
}

static inline void* free_chain(void* block) {
  while (block != NULL) {
    void* next = *(void**)block;
    free(block);
    block = next;
  }
  return NULL;
}

static inline void burst(void) { free_chain(make_chain(kBurstMiB)); }

static inline bool helped_after_call(void) {
  free_chain(make_chain(kLeftMiB));
  return helper() != 0;
}

/// Requires a long warm period, for which the helper then stays. After a fork it takes several calls.
static inline pid_t start_helper(void) {
  AWAIT(helped_after_call());
  return helper();
}

/// A program that looked more often would not be asleep.
static inline bool alone_after_sleep(void) {
  sleep_ms(50);
  return given_back() && threads() == 1;
}

static inline void gives_back(void) {
  burst();
  AWAIT(alone_after_sleep());
}

static inline bool given_back_after_call(void) {
  free(filled(kMiB));
  CHECK(threads() == 1);
  return given_back();
}

static inline void ages_in_calls(void) {
  burst();
  AWAIT(given_back_after_call());
}

/// As a shell gives it.
static inline int status_of_child(pid_t child) {
  int status = 0;
  CHECK(child > 0 && waitpid(child, &status, 0) == child);
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

struct Scenario {
  const char* name;
  void (*play)(void);
};

/// Those that follow the scenario's name.
static char** arguments;

static inline bool argument_is(int index, const char* word) { return strcmp(arguments[index], word) == 0; }

static inline int play(const struct Scenario* scenario, char** command) {
  arguments = command + 1;
  for (; !argument_is(0, scenario->name); ++scenario) {
    check(scenario[1].name != NULL, arguments[0], __func__);
  }
  ++arguments;
  scenario->play();
  return 0;
}
