#include "heapsmith/core/shards.hpp"

#include <doctest.h>

#include <latch>
#include <mutex>
#include <random>
#include <set>
#include <vector>

#include "heapsmith/core/record_pool.hpp"
#include "support/process.hpp"
#include "support/shards.hpp"

namespace shards_test {
namespace {

using namespace heapsmith;
using test::in_shard;

/// The choices of threads that all run at once, after so many uses each.
std::set<unsigned> choices(std::size_t threads, int uses) {
  std::set<unsigned> all;
  std::mutex mutex;
  std::latch together(static_cast<std::ptrdiff_t>(threads));
  std::vector<std::jthread> running(threads);
  for (std::jthread& thread : running) {
    thread = std::jthread([&] {
      for (int use = 0; use < uses; ++use) {
        static_cast<void>(ShardChoice::use());
      }
      together.arrive_and_wait();
      const std::lock_guard guard(mutex);
      all.insert(ShardChoice::current());
    });
  }
  running.clear();
  return all;
}

TEST_CASE("threads spread over two shards for each processor, but only once they have made many calls") {
  const test::Processors many(64);
  CHECK(*choices(32, 8).rbegin() < 4);
  CHECK(choices(32, 100).size() > 16);
  const test::Processors few(4);
  CHECK(*choices(32, 100).rbegin() < 8);
}

TEST_CASE("a thread that keeps finding another at work in its shard moves on") {
  Shards<ShardBase> shards;
  std::latch locked(1);
  std::latch over(1);
  std::jthread holder([&] {
    in_shard(2, [&] {
      const Lock::Entry entry = shards.own().enter();
      locked.count_down();
      over.wait();
    });
  });
  locked.wait();
  in_shard(2, [&] {
    // Nobody else has come since, so however often it looks, that is one clash.
    for (int use = 0; use < 1000; ++use) {
      static_cast<void>(shards.own());
    }
    CHECK(ShardChoice::current() == 2);
    for (int use = 0; use < 1000 && ShardChoice::current() == 2; ++use) {
      in_shard(2, [&] { static_cast<void>(shards.own()); });
      static_cast<void>(shards.own());
    }
    CHECK(ShardChoice::current() != 2);
  });
  over.count_down();
}

TEST_CASE("Shards makes one for each choice as it is needed, and does without where it cannot") {
  Shards<ShardBase> shards;
  in_shard(3, [&] { CHECK(shards.own().number() == 0); });
  in_shard(1, [&] {
    shards.before_fork();
    CHECK(shards.own().number() == 0);
    shards.after_fork();
    CHECK(test::refuse_tables());
    CHECK(shards.own().number() == 0);
  });
  CHECK(shards.count() == 1);
  in_shard(1, [&] { CHECK(shards.own().number() == 1); });
  in_shard(1, [&] { CHECK(&shards.own() == &shards[1]); });
  CHECK(shards.count() == 2);
}

TEST_CASE("Borrowing allows any gain, but only so much waste in a time") {
  constexpr std::uint64_t kNow = 100000;
  Borrowing borrowing;
  const auto attempts_allowed = [&](std::uint64_t now_ms, std::size_t lost, std::size_t got) {
    int attempts = 0;
    for (; attempts < 1000 && borrowing.is_allowed(now_ms); ++attempts) {
      borrowing.note_loss(lost);
      borrowing.note_attempt(got);
    }
    return attempts;
  };
  CHECK(attempts_allowed(kNow, 0, kMiB) == 1000);
  CHECK(attempts_allowed(kNow, 0, 0) == 257);
  CHECK(attempts_allowed(kNow + 10, kMiB, kMiB) == 10);
}

TEST_CASE("Lenders offers each other member once, from the next on") {
  std::mt19937_64 random(1);
  Lenders lenders;
  std::set<std::size_t> model;
  for (int step = 0; step < 2000; ++step) {
    const std::size_t shard = (random() % 5 * 64 + 254 + random() % 4) % kMostShards;
    if (random() % 4 == 0) {
      lenders.add(*model.insert(shard).first);
    } else {
      lenders.remove(shard);
      model.erase(shard);
    }
    const std::size_t own = (shard + (random() % 2)) % kMostShards;
    std::vector<std::size_t> expected(model.upper_bound(own), model.end());
    expected.insert(expected.end(), model.begin(), model.lower_bound(own));
    std::vector<std::size_t> offered;
    CHECK(lenders.first_of(
              own, [&](std::size_t lender) { return offered.push_back(lender), std::size_t{0}; }) == 0);
    CHECK(offered == expected);
    CHECK(lenders.has_other_than(own) == !expected.empty());
  }
}

TEST_CASE("record pools that are balanced need no more memory, though their records all flow one way") {
  RecordPool source;
  RecordPool sink;
  REQUIRE(source.reserve(1, 64));
  std::jthread([&] {
    CHECK(test::refuse_tables());
    int moved = 0;
    for (; moved < 100000 && source.reserve(1, 64); ++moved) {
      sink.give(source.take(64));
      source.balance_with(sink);
    }
    CHECK(moved == 100000);
  }).join();
}

}  // namespace
}  // namespace shards_test
