#include <doctest.h>
#include <malloc.h>
#include <pthread.h>

#include <atomic>
#include <cstdlib>
#include <cstring>
#include <list>
#include <thread>
#include <vector>

#include "support/pattern.hpp"
#include "support/process.hpp"

namespace {

using namespace test;

/// Takes a block through the small, the growing and the large path.
bool churn() {
  void* block = malloc(100);
  write_pattern(block, 100, 7);
  block = realloc(realloc(block, 200 * kKiB), 900 * kKiB);
  const bool kept = block != nullptr && has_pattern(block, 100, 7);
  free(block);
  const std::list<int> objects(50);
  return kept && objects.back() == 0;
}

void churn_or_abort() {
  if (!churn()) {
    std::abort();
  }
}

struct ChurnsOnExit {
  ~ChurnsOnExit() { churn_or_abort(); }
};

TEST_SUITE_BEGIN("every library");

TEST_CASE("a child forked while other threads allocate can allocate") {
  pthread_atfork(churn_or_abort, churn_or_abort, churn_or_abort);
  void* inherited = malloc(kMiB);
  write_pattern(inherited, kMiB, 1);
  std::vector<std::jthread> threads(3);
  for (std::jthread& thread : threads) {
    thread = std::jthread([](const std::stop_token& stop) {
      while (!stop.stop_requested()) {
        free(malloc(50));
        const std::list<long> objects(3000);
        free(malloc(200 * kKiB));
      }
    });
  }
  for (int child = 0; child < 40; ++child) {
    REQUIRE(true_in_child([&] { return churn() && has_pattern(realloc(inherited, 5 * kMiB), kMiB, 1); }));
  }
  free(inherited);
}

TEST_CASE("two threads can make the first call that reaches glibc at once") {
  const std::array<void (*)(), 4> calls{[] { trim_heap(0); }, [] { heap_info(); }, [] { free(valloc(100)); },
                                        [] {
#ifdef M_ARENA_TEST
                                          mallopt(M_ARENA_TEST, 8);
#endif
                                        }};
  for (std::size_t child = 0; child < 50 * calls.size(); ++child) {
    REQUIRE(true_in_child([&] {
      std::atomic<int> waiting{2};
      const auto call_together = [&] {
        for (--waiting; waiting > 0;) {
        }
        calls[child % calls.size()]();
      };
      const std::jthread first(call_together);
      const std::jthread second(call_together);
      return true;
    }));
  }
}

TEST_CASE("destructors allocate in thousands of short threads and RSS stays flat") {
  pthread_key_t key{};
  pthread_key_create(&key, [](void* block) {
    free(block);
    churn_or_abort();
  });
  atexit(churn_or_abort);
  const auto run_threads = [&](int count) {
    for (int index = 0; index < count; ++index) {
      std::thread([&] {
        thread_local const ChurnsOnExit churns;
        pthread_setspecific(key, std::memset(malloc(8 * kKiB), 1, 8 * kKiB));
      }).join();
    }
    return resident();
  };
  const std::size_t settled = run_threads(300);
  CHECK(run_threads(2000) < settled + (8 * kMiB));
}

TEST_CASE("blocks freed after their thread has ended are reused") {
  std::size_t settled = 0;
  for (int round = 0; round < 40; ++round) {
    std::vector<void*> blocks(200);
    std::thread([&] {
      for (std::size_t index = 0; index < blocks.size(); ++index) {
        const std::size_t size = index < 3 ? 300 * kKiB : 4000;
        blocks[index] = std::memset(malloc(size), 1, size);
      }
    }).join();
    for (void* block : blocks) {
      free(block);
    }
    settled = round == 5 ? resident() : settled;
  }
  CHECK(resident() < settled + (16 * kMiB));
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("ended threads");

TEST_CASE("small objects are reused when their threads have ended and some of each live on") {
  std::list<std::array<long, 10>> survivors;
  std::size_t settled = 0;
  for (int round = 0; round < 600; ++round) {
    std::list<std::array<long, 10>> objects;
    std::thread([&] { objects.resize(100); }).join();
    survivors.splice(survivors.end(), objects, objects.begin());
    settled = round == 5 ? resident() : settled;
  }
  CHECK(resident() < settled + (4 * kMiB));
}

TEST_SUITE_END();

}  // namespace
