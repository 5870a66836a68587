#include "heapsmith/platform/lock.hpp"

#include <doctest.h>

#include <atomic>
#include <chrono>
#include <mutex>
#include <thread>

namespace {

TEST_CASE("lock: excludes other threads") {
  heapsmith::Lock lock;
  long total = 0;
  const auto add = [&] {
    for (int step = 0; step < 20000; ++step) {
      const std::lock_guard guard(lock);
      ++total;
    }
  };
  {
    const std::jthread first(add);
    const std::jthread second(add);
    const std::jthread third(add);
  }
  CHECK(total == 60000);
}

TEST_CASE("lock: across a fork it admits the forking thread alone") {
  heapsmith::Lock lock;
  std::atomic<bool> entered{false};
  lock.before_fork();
  std::thread other([&] {
    const std::lock_guard guard(lock);
    entered = true;
  });
  lock.lock();
  lock.unlock();
  std::this_thread::sleep_for(std::chrono::milliseconds(30));
  CHECK_FALSE(entered);
  lock.after_fork();
  other.join();
  CHECK(entered);
}

TEST_CASE("lock: tells its holder from other threads, and lets a signal handler in") {
  heapsmith::Lock lock;
  CHECK_FALSE(lock.interrupted());
  const std::lock_guard guard(lock);
  std::thread([&] { CHECK_FALSE(lock.interrupted()); }).join();
  CHECK(lock.around([&] { return lock.interrupted(); }));
  lock.before_fork();
  CHECK_FALSE(lock.after_fork());
  CHECK(lock.interrupted());
}

}  // namespace
