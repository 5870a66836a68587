#include <doctest.h>

#include <chrono>
#include <cstring>
#include <functional>
#include <thread>
#include <vector>

#include "heapsmith/brug.hpp"
#include "support/mock_heap.hpp"
#include "support/pattern.hpp"

namespace {

using namespace heapsmith;

/// The mock gives exactly the size that is asked for, so any room is Brug's doing.
struct MockedBrug {
  test::Ledger ledger;
  BrugHeap<test::AbleMockHeap> heap;

  void* double_up(std::size_t from, std::size_t to, bool fill) {
    void* block = heap.malloc(from);
    for (std::size_t size = from; size < to; size *= 2) {
      if (fill) {
        std::memset(static_cast<char*>(block) + (size / 2), 1, size / 2);
      }
      block = heap.resize(block, 2 * size);
    }
    return block;
  }
};

/// A thread keeps the counts of blocks that earlier tests freed, and a new block may get such an address.
void with_no_counts(const std::function<void()>& test) { std::thread(test).join(); }

TEST_CASE_FIXTURE(MockedBrug, "brug: the switch point divides the base from the mappings") {
  void* small = heap.malloc(128 * kKiB);
  void* large = heap.malloc((128 * kKiB) + 1);
  CHECK(ledger.blocks() == 1);
  CHECK(ledger.size_of(small) == 128 * kKiB);
  CHECK(is_aligned(large, kPageSize));
  small = heap.resize(small, 200 * kKiB);
  CHECK(ledger.blocks() == 0);
  large = heap.resize(large, 100);
  CHECK(ledger.size_of(large) == 100);
  heap.free(small);
  heap.free(large);
}

TEST_CASE_FIXTURE(MockedBrug, "brug: a block that keeps growing gets room ahead, and then a mapping") {
  with_no_counts([&] {
    std::size_t size = 1000;
    void* block = heap.malloc(size);
    for (int step = 1; step < 8; ++step) {
      block = heap.resize(block, size += 10);
      CHECK(heap.usable_size(block) == size);
    }
    block = heap.resize(block, size += 10);
    CHECK(heap.usable_size(block) > size + 200);
    CHECK(heap.resize(block, size += 10) == block);
    while (size < 48 * kKiB) {
      block = heap.resize(block, size += 100);
    }
    CHECK(ledger.blocks() == 0);
    heap.free(block);
  });
}

TEST_CASE_FIXTURE(MockedBrug, "brug: shrinking counts down, so a block that wavers gets no room") {
  with_no_counts([&] {
    void* block = heap.malloc(1000);
    for (int step = 0; step < 50; ++step) {
      block = heap.resize(heap.resize(block, 1010), 1000);
    }
    CHECK(heap.stats().room_ahead.value() == 0);
    CHECK(heap.usable_size(block) == 1000);
    heap.free(block);
  });
}

TEST_CASE_FIXTURE(MockedBrug, "brug: the cache splits, merges and resizes what it holds") {
  // Only sizes that have been seen filled get warm memory.
  for (std::size_t size = 512 * kKiB; size <= 8 * kMiB; size *= 2) {
    heap.free(std::memset(heap.malloc(size), 1, size));
  }
  heap.trim();
  // The shrink leaves cold room above it, wherever the kernel puts mappings.
  auto* whole = static_cast<char*>(heap.resize(std::memset(heap.malloc(8 * kMiB), 1, 8 * kMiB), 3 * kMiB));
  heap.free(whole);
  const std::vector<void*> parts{heap.malloc(512 * kKiB), heap.malloc(kMiB), heap.malloc(1536 * kKiB)};
  CHECK(parts == std::vector<void*>{whole, whole + (512 * kKiB), whole + (1536 * kKiB)});
  for (const int index : {0, 2, 1}) {
    heap.free(parts[index]);
  }
  CHECK(heap.malloc(3 * kMiB) == whole);
  test::write_pattern(whole, 3 * kMiB, 5);
  heap.free(whole);

  void* longer = heap.malloc(5 * kMiB);
  CHECK_MESSAGE(test::has_pattern(longer, 3 * kMiB, 5), "the old pages came along");
  CHECK(heap.cached_bytes() == 0);
  heap.free(longer);
}

TEST_CASE_FIXTURE(MockedBrug, "brug: a block grows through a freed mapping without a remap") {
  heap.free(double_up(4 * kKiB, 8 * kMiB, true));
  const auto remaps = heap.stats().remaps.value();
  CHECK(remaps > 0);
  heap.free(double_up(4 * kKiB, 8 * kMiB, true));
  CHECK(heap.stats().remaps.value() == remaps);
}

TEST_CASE_FIXTURE(MockedBrug, "brug: the cache is bounded, empties on trim and ages out") {
  heap.configure({.cache_size = 10 * kMiB, .cache_age_ms = 60000});
  std::vector<void*> blocks(20);
  for (void*& block : blocks) {
    block = heap.malloc(2 * kMiB);
  }
  for (void* block : blocks) {
    heap.free(block);
  }
  CHECK(heap.cached_bytes() == 10 * kMiB);
  CHECK(heap.trim());
  CHECK(heap.cached_bytes() == 0);
  CHECK_FALSE(heap.trim());

  heap.configure({.cache_age_ms = 20});
  heap.free(heap.malloc(kMiB));
  std::this_thread::sleep_for(std::chrono::milliseconds(60));
  for (int step = 0; step < 300; ++step) {
    heap.free(heap.malloc(8));
  }
  CHECK(heap.cached_bytes() == 0);
}

TEST_CASE_FIXTURE(MockedBrug,
                  "brug: scratch buffers are reused, on any number of threads, until they age out") {
  heap.configure({.cache_age_ms = 1000});
  {
    std::vector<std::jthread> threads(40);
    for (std::size_t index = 0; std::jthread & thread : threads) {
      thread = std::jthread([this, seed = ++index] {
        const std::size_t size = (200 + (seed % 3 * 4)) * kKiB;
        for (int round = 0; round < 100; ++round) {
          void* block = heap.malloc(size);
          test::write_pattern(block, size, seed);
          std::this_thread::yield();
          CHECK(test::has_pattern(block, size, seed));
          heap.free(block);
        }
      });
    }
  }
  CHECK(heap.stats().cache_hits.value() > 3000);
  std::this_thread::sleep_for(std::chrono::milliseconds(1050));
  heap.age();
  CHECK_FALSE(heap.trim());
}

TEST_CASE_FIXTURE(MockedBrug, "brug: only dense growth gets huge pages, and only where they are on") {
  SUBCASE("dense") {
    heap.free(double_up(4 * kKiB, 16 * kMiB, true));
    CHECK(heap.stats().huge.value() == (host::huge_pages_available() ? 1 : 0));
  }
  SUBCASE("sparse") {
    heap.free(double_up(256 * kKiB, 16 * kMiB, false));
    CHECK(heap.stats().huge.value() == 0);
  }
  SUBCASE("turned off") {
    heap.configure({.huge_pages = false});
    heap.free(double_up(4 * kKiB, 16 * kMiB, true));
    CHECK(heap.stats().huge.value() == 0);
  }
  SUBCASE("short ones have none of their own") {
    std::vector<void*> blocks(20);
    for (void*& block : blocks) {
      block = double_up(64 * kKiB, 256 * kKiB, true);
    }
    CHECK(heap.stats().huge.value() == 0);
    for (void* block : blocks) {
      heap.free(block);
    }
  }
}

}  // namespace
