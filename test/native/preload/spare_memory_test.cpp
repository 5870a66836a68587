#include <doctest.h>
#include <sys/mman.h>

#include <cerrno>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <thread>
#include <vector>

#include "support/process.hpp"

namespace {

using namespace test;

/// Puts this process under the usual limit on locked memory, to which root is not held.
bool limit_locked_memory() {
  const rlimit limit{8 * kMiB, 8 * kMiB};
  const bool limited = setrlimit(RLIMIT_MEMLOCK, &limit) == 0 && (geteuid() != 0 || setuid(65534) == 0);
  if (!limited) {
    // For vitest, which then skips the case. This is a child, which flushes nothing.
    dprintf(STDOUT_FILENO, "lacks: a limit of 8 MiB of locked memory for an ordinary user\n");
  }
  return limited;
}

void* own_mapping(std::size_t length) {
  return mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

TEST_SUITE_BEGIN("locked memory");

TEST_CASE("a block that was freed while locked does not use up the limit") {
  int (*lock)(const void*, std::size_t) = mlock;
  SUBCASE("mlock") {}
  SUBCASE("mlock2") {
    lock = [](const void* start, std::size_t length) {
      constexpr unsigned kOnFault = 1;
      return named<int(const void*, std::size_t, unsigned)>("mlock2")(start, length, kOnFault);
    };
  }
  CHECK(true_in_child([&] {
    if (!limit_locked_memory()) {
      return true;
    }
    void* block = calloc(5, kMiB);
    const bool first = lock(block, 5 * kMiB) == 0;
    free(block);
    errno = 0;
    const bool second = lock(own_mapping(5 * kMiB), 5 * kMiB) == 0 && errno == 0;
    return first && second && lock(own_mapping(5 * kMiB), 5 * kMiB) == -1 && errno == ENOMEM;
  }));
}

TEST_CASE("after mlockall spare memory leaves the limit to the program") {
  CHECK(true_in_child([] {
    if (!limit_locked_memory()) {
      return true;
    }
    bool granted = mlockall(MCL_FUTURE) == 0;
    for (int block = 0; block < 20; ++block) {
      granted = granted && malloc(200 * kKiB) != nullptr;
    }
    return granted && own_mapping(2 * kMiB) != MAP_FAILED;
  }));
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("ageing");

TEST_CASE("freed chunks go back with no malloc_trim while the program does small work") {
  const std::size_t before = resident();
  std::vector<void*> chunks(100);
  std::vector<void*> notes(5000);
  for (void*& chunk : chunks) {
    chunk = std::memset(malloc(kMiB), 1, kMiB);
  }
  for (void* chunk : chunks) {
    free(chunk);
  }
  for (int turn = 0; turn < 1000 && resident() > before + (10 * kMiB); ++turn) {
    for (void*& note : notes) {
      note = malloc(40);
    }
    for (void* note : notes) {
      free(note);
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  CHECK(resident() <= before + (10 * kMiB));
}

TEST_SUITE_END();

}  // namespace
