#include "harness.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

size_t number_argument(int argc, char** argv, int index) {
  char* end = NULL;
  errno = 0;
  const size_t number = index < argc ? strtoull(argv[index], &end, 10) : 0;
  if (number == 0 || errno != 0 || *end != '\0') {
    fprintf(stderr, "%s: argument %d must be a whole number above 0\n", argv[0], index);
    exit(2);
  }
  return number;
}

void give_up(const char* why) {
  fprintf(stderr, "%s\n", why);
  exit(1);
}

uint64_t now_ns(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return ((uint64_t)now.tv_sec * 1000000000U) + (uint64_t)now.tv_nsec;
}

size_t sleep_until(uint64_t time_ns) {
  const struct timespec time = {(time_t)(time_ns / 1000000000U), (long)(time_ns % 1000000000U)};
  size_t signals = 0;
  while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL) == EINTR) {
    ++signals;
  }
  return signals;
}

static size_t number_field(const char* path, const char* name) {
  char text[2048] = {0};
  const int file = open(path, O_RDONLY);
  const char* field = file >= 0 && read(file, text, sizeof text - 1) > 0 ? strstr(text, name) : NULL;
  if (field == NULL) {
    give_up("cannot read this process's size from /proc");
  }
  close(file);
  return strtoull(field + strlen(name), NULL, 10);
}

static size_t size_field(const char* path, const char* name) { return number_field(path, name) * 1024; }

size_t resident_bytes(void) { return size_field("/proc/self/smaps_rollup", "Rss:"); }
size_t anonymous_bytes(void) { return size_field("/proc/self/smaps_rollup", "Anonymous:"); }
size_t peak_resident_bytes(void) { return size_field("/proc/self/status", "VmHWM:"); }
size_t thread_count(void) { return number_field("/proc/self/status", "Threads:"); }

void* table_memory(size_t bytes) {
  void* memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) {
    give_up("no memory for the workload's tables");
  }
  madvise(memory, bytes, MADV_HUGEPAGE);
  return memset(memory, 0, bytes);
}

void add_figure(const char* name, double value) { printf("figure %s %.9g\n", name, value); }

void add_series(const char* name, const double* values, size_t count) {
  printf("series %s", name);
  for (size_t index = 0; index < count; ++index) {
    printf(" %.9g", values[index]);
  }
  printf("\n");
}

void add_mark(const char* name, uint64_t time_ns) { printf("mark %s %.6f\n", name, (double)time_ns / 1e9); }

/// In hexadecimal, because a path may hold any byte.
static void print_malloc_library(void) {
  Dl_info library = {0};
  dladdr(dlsym(RTLD_DEFAULT, "malloc"), &library);
  for (const char* letter = library.dli_fname; letter != NULL && *letter != '\0'; ++letter) {
    printf("%02x", (unsigned char)*letter);
  }
}

static void print_steps(const char* name, const uint64_t* steps) {
  printf("\"%s\":[", name);
  for (int step = 0; step < kSizeSteps; ++step) {
    printf("%" PRIu64 "%s", steps[step], step + 1 < kSizeSteps ? "," : "],");
  }
}

void report(const Tally* tallies, size_t threads) {
  Tally sum = {0};
  for (const Tally* tally = tallies; tally < tallies + threads; ++tally) {
    sum.checksum += tally->checksum;
    sum.moves += tally->moves;
    for (int step = 0; step < kSizeSteps; ++step) {
      sum.realloc_ns[step] += tally->realloc_ns[step];
      sum.fill_ns[step] += tally->fill_ns[step];
    }
  }
  printf("{\"checksum\":\"%016" PRIx64 "\",\"threads\":%zu,\"moves\":%" PRIu64 ",", sum.checksum, threads,
         sum.moves);
  print_steps("reallocNs", sum.realloc_ns);
  print_steps("fillNs", sum.fill_ns);
  printf("\"mallocLibraryHex\":\"");
  print_malloc_library();
  printf("\"}\n");
}
