// Forks and signals that come at the worst moment. A deadlock ends in the alarm or in the runner's time
// limit.

#include <doctest.h>
#include <sys/time.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <thread>
#include <vector>

#include "support/process.hpp"

extern "C" void allocate_under_mutex();

namespace {

using namespace test;

template <class Work>
std::jthread repeat(Work work) {
  return std::jthread([work](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      work();
    }
  });
}

void fork_often(int children) {
  alarm(100);
  for (int child = 0; child < children; ++child) {
    // musl leaves a stream locked that another thread held.
    REQUIRE(true_in_child([] {
      return (!heapsmith::libc::kIsGlibc || fflush(nullptr) == 0) && malloc(200 * kKiB) != nullptr;
    }));
  }
}

void signal_in(long microseconds) {
  const itimerval soon{{0, 0}, {0, microseconds}};
  setitimer(ITIMER_REAL, &soon, nullptr);
}

void fork_and_wait() {
  const pid_t child = fork();
  if (child == 0) {
    _exit(0);
  }
  waitpid(child, nullptr, 0);
}

TEST_SUITE_BEGIN("fork handlers");

TEST_CASE("fork does not deadlock with threads that allocate inside stdio") {
  std::string text(600 * kKiB, 'x');
  const std::jthread reader = repeat([&] {
    FILE* file = fmemopen(text.data(), text.size(), "r");
    char* line = nullptr;
    std::size_t capacity = 0;
    CHECK(getline(&line, &capacity, file) == text.size());
    free(line);
    fclose(file);
  });
  const std::jthread flusher = repeat([] { fflush(nullptr); });
  fork_often(100);
}

TEST_CASE("fork does not deadlock with a library that allocates under the mutex that its handler takes") {
  const std::jthread user = repeat([] {
    allocate_under_mutex();
    usleep(1);  // or the fork would rarely get the mutex
  });
  fork_often(60);
}

TEST_CASE("fork does not deadlock with a thread inside realloc") {
  const std::jthread grower = repeat([] { free(realloc(realloc(malloc(16), 20 * kKiB), 100 * kKiB)); });
  fork_often(60);
}

TEST_CASE("fork does not deadlock with a thread inside popen") {
  unsetenv("LD_PRELOAD");
  // With other streams open, popen allocates for each under a lock.
  std::array<FILE*, 12> kept{};
  for (FILE*& stream : kept) {
    stream = popen("exit", "r");
  }
  // One thread is seldom caught there; a second waits for that lock beside the fork, and may get it first.
  const auto use_pipe = [] { pclose(popen("exit", "r")); };
  const std::array openers{repeat(use_pipe), repeat(use_pipe)};
  fork_often(60);
}

void fork_in_handlers_during(void (*interrupted)(std::size_t)) {
  static volatile sig_atomic_t forks = 0;
  signal(SIGALRM, [](int) {
    fork_and_wait();
    forks = forks + 1;
    signal_in(200 + (forks * 37L % 400));
  });
  signal_in(500);
  for (std::size_t round = 0; forks < 100; ++round) {
    interrupted(round);
  }
  signal(SIGALRM, SIG_IGN);
  CHECK(malloc(kMiB) != nullptr);
}

TEST_CASE("a program with one thread can fork in a signal handler inside the heap") {
  fork_in_handlers_during([](std::size_t round) { free(malloc((200 + (round % 7 * 8)) * kKiB)); });
}

TEST_CASE("a program with one thread can fork in a signal handler inside fork") {
  fork_in_handlers_during([](std::size_t) { fork_and_wait(); });
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("signal handlers");

TEST_CASE("a signal handler can exit from inside a large allocation while an exit handler frees") {
  static std::array<void*, 4> blocks{};
  for (long round = 0; round < 40; ++round) {
    const pid_t child = fork();
    if (child == 0) {
      for (void*& block : blocks) {
        block = malloc(300 * kKiB);
      }
      atexit([] {
        std::ranges::for_each(blocks, free);
        _exit(0);
      });
      signal(SIGALRM, [](int) { exit(1); });  // NOLINT(bugprone-signal-handler)
      signal_in(300 + (round * 13));
      for (std::size_t step = 0;; ++step) {
        free(malloc((200 + (step % 7 * 8)) * kKiB));
      }
    }
    int status = -1;
    alarm(100);
    REQUIRE((waitpid(child, &status, 0) == child && status == 0));
  }
}

TEST_SUITE_END();

}  // namespace
