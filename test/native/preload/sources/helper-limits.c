// Programs that say what Anvil does under a cgroup's limit and in each mode of huge pages.

#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>

#include "helper-probes.h"

/// Takes pairs of a mock and the file that it stands for, then "--" and a scenario. Nobody else sees them.
static void with_mocks(void) {
  CHECK(unshare(CLONE_NEWUSER | CLONE_NEWNS) == 0);
  CHECK(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0);
  for (; !argument_is(0, "--"); arguments += 2) {
    CHECK(mount(arguments[0], arguments[1], NULL, MS_BIND, NULL) == 0);
  }
  CHECK(execv("/proc/self/exe", arguments) == 0);
}

static void left_at_once(void) {
  burst();
  printf("%ld\n", resident_mib());
}

static void count_threads(void) {
  burst();
  printf("%ld\n", threads());
}

/// Takes a file to rename and its new name.
static void neighbour_grows(void) {
  burst();
  sleep_ms(50);
  CHECK(kept());
  CHECK(rename(arguments[0], arguments[1]) == 0);
  AWAIT(given_back());
}

/// The advice on the mapping of an address. It does not depend on whether the kernel has huge pages to spare.
static const char* advice_at(const void* address) {
  FILE* maps = fopen("/proc/self/smaps", "r");
  CHECK(maps != NULL);
  char line[1024] = "";
  bool inside = false;
  while (fgets(line, sizeof line, maps) != NULL && !(inside && strncmp(line, "VmFlags:", 8) == 0)) {
    char* rest = NULL;
    const size_t start = strtoul(line, &rest, 16);
    if (*rest == '-') {
      inside = start <= (size_t)address && (size_t)address < strtoul(rest + 1, NULL, 16);
    }
  }
  fclose(maps);
  CHECK(inside);
  if (strstr(line, " hg") != NULL) {
    return "huge";
  }
  return strstr(line, " nh") != NULL ? "small" : "none";
}

static void advice(void) {
  char* sparse = calloc(64, kMiB);
  CHECK(sparse != NULL);
  for (size_t mib = 0; mib < 64; ++mib) {
    sparse[mib * kMiB] = 1;
  }
  // Any will do, since Anvil backs off if the kernel stalls.
  bool huge = false;
  for (int round = 0; round < 8; ++round) {
    huge = strcmp(advice_at(make_chain(2)), "huge") == 0 || huge;
  }
  printf("{\"dense\": \"%s\", \"sparse\": \"%s\", \"resident\": %ld}\n", huge ? "huge" : "small",
         advice_at(sparse + (32 * kMiB)), resident_mib());
  free(sparse);
}

static void advice_when_disabled(void) {
  CHECK(prctl(PR_SET_THP_DISABLE, 1L, 0L, 0L, 0L) == 0);
  advice();
}

int main(int count, char** command) {
  static const struct Scenario scenarios[] = {
      {"with-mocks", with_mocks},
      {"gives-back", gives_back},
      {"left-at-once", left_at_once},
      {"count-threads", count_threads},
      {"neighbour-grows", neighbour_grows},
      {"advice", advice},
      {"advice-when-disabled", advice_when_disabled},
      {NULL, NULL},
  };
  return count > 1 ? play(scenarios, command) : 2;
}
