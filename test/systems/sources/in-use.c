// Under Anvil, what can be seen even where an emulator's own memory and threads are in the way.

#include <dlfcn.h>
#include <sys/stat.h>

#include "../../native/preload/sources/helper-probes.h"
#include "work.h"

enum { kBlocks = 3000, kOneIn = 50 };

static void* found(const char* name) {
  void* function = dlsym(RTLD_NEXT, name);
  require(function != NULL, name);
  return function;
}

static void thin_out(size_t size) {
  static char* blocks[kBlocks];
  for (size_t index = 0; index < kBlocks; ++index) {
    blocks[index] = memset(malloc(size), (int)(index % 100) + 1, size);
  }
  for (size_t index = 0; index < kBlocks; ++index) {
    free(index % kOneIn != 0 ? blocks[index] : NULL);
  }
  ((int (*)(size_t))found("malloc_trim"))(0);
  for (size_t index = 0; index < kBlocks; ++index) {
    blocks[index] = index % kOneIn != 0 ? calloc(1, size) : blocks[index];
  }
  for (size_t index = 0; index < kBlocks; ++index) {
    require(is_all(blocks[index], size, (char)(index % kOneIn != 0 ? 0 : (index % 100) + 1)),
            "survivors are whole, and the rest zero");
    free(blocks[index]);
  }
}

static size_t count_of(const char* name) { return ((size_t (*)(void))found(name))(); }

static void thin_out_each_size(void) {
  on_threads(work);
  for (size_t size = 700; size < 30000; size += size / 2) {
    thin_out(size);
  }
  // A program may have a C++ runtime of its own inside it, so these are called by name.
  void* object = ((void* (*)(size_t))found("_Znam"))(100);
  require(((int (*)(const void*))found("anvil_owns"))(object) != 0, "new[] is Anvil's");
  ((void (*)(void*))found("_ZdaPv"))(object);
  CHECK(count_of("anvil_returned_bytes") > 100 * kMiB);
  printf("pages of %d\n", getpagesize());
}

/// Often enough for each class to earn slot pages. A block that Anvil cannot make may come from libc.
static void replace_each_size(void) {
  int (*owns)(const void*) = (int (*)(const void*))found("anvil_owns");
  for (size_t size = 4096; size < 600000; size += size / 24) {
    for (int round = 0; round < 200; ++round) {
      void* block = NULL;
      require(posix_memalign(&block, 64, size) == 0 && owns(block) != 0, "each size is Anvil's");
      free(memset(block, 1, round == 0 ? size : 1));
    }
  }
}

/// And a constant.
static nlink_t tasks(void) {
  struct stat folder;
  CHECK(stat("/proc/self/task", &folder) == 0);
  return folder.st_nlink;
}

static void helper_starts(void) {
  const nlink_t before = tasks();
  burst();
  AWAIT(tasks() == before + 1);
}

static void helper_releases(void) {
  burst();
  AWAIT(count_of("anvil_kept_bytes") < 2 * kMiB);
}

int main(int count, char** command) {
  static const struct Scenario scenarios[] = {
      {"thin-out", thin_out_each_size},
      {"replace", replace_each_size},
      {"helper-starts", helper_starts},
      {"helper-releases", helper_releases},
      {NULL, NULL},
  };
  return count > 1 ? play(scenarios, command) : 2;
}
