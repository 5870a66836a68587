// Each of Brug's layers alone, over a mock parent.

#include <doctest.h>

#include <cstring>
#include <map>
#include <mutex>
#include <thread>

#include "heapsmith/brug/counter_heap.hpp"
#include "heapsmith/brug/restoring_heap.hpp"
#include "heapsmith/brug/switch_heap.hpp"
#include "heapsmith/brug/yielding_heap.hpp"
#include "heapsmith/layers/top/mmap_heap.hpp"
#include "support/mock_heap.hpp"
#include "support/model.hpp"
#include "support/process.hpp"

namespace {

using namespace heapsmith;

/// What every one of the layers asks for.
struct MockBooks {
  brug::Settings chosen{.switch_point = 8 * kKiB, .counter_threshold = 2};
  brug::Stats counts;
  std::atomic<int> ageings = 0;

  [[nodiscard]] const brug::Settings& settings() const noexcept { return chosen; }
  brug::Stats& own_stats() noexcept { return counts; }
  void age() noexcept { ++ageings; }
  static bool trim() noexcept { return false; }
};

/// Whole pages from the ledger, each with a record.
class MockMappings : public MockBooks {
 public:
  static constexpr std::size_t alignment = kPageSize;
  static constexpr bool thread_safe = true;

  void* malloc(std::size_t size) noexcept {
    const std::size_t length = align_up(std::clamp<std::size_t>(size, 1, kMaxSize), kPageSize);
    auto* start = static_cast<std::byte*>(test::Ledger::current->take(length, kPageSize));
    if (start != nullptr) {
      const std::lock_guard guard(mutex_);
      span::Span& block = spans_[start];
      block.start = start;
      block.length = length;
      block.state = span::State::fixed;
    }
    return start;
  }

  void free(void* block) noexcept {
    const std::lock_guard guard(mutex_);
    spans_.erase(block);
    test::Ledger::current->give_back(block);
  }

  span::Span& span_of(const void* block) {
    const std::lock_guard guard(mutex_);
    return spans_.at(block);
  }

  bool owns(const void* block) noexcept {
    const std::lock_guard guard(mutex_);
    return spans_.contains(block);
  }

  void* malloc_growing(std::size_t size, const void* source, std::size_t used) noexcept {
    void* block = malloc(size);
    return block != nullptr ? std::memcpy(block, source, used) : nullptr;
  }

  bool knows(const void* block) noexcept { return owns(block); }
  std::size_t usable_size(const void* block) { return span_of(block).length; }
  void* resize(void* block, std::size_t size) noexcept { return resize_by_copy(*this, block, size); }

 private:
  std::mutex mutex_;
  std::map<const void*, span::Span> spans_;
};

/// Everything is in its base, and it counts the offers of a mapping.
struct MockSwitch : test::AbleMockHeap, MockBooks {
  int offers = 0;

  static bool is_mapped(const void* /*block*/) noexcept { return false; }
  std::size_t size_in_base(const void* block) noexcept { return usable_size(block); }
  void* resize_in_base(void* block, std::size_t size) noexcept { return AbleMockHeap::resize(block, size); }

  void* move_to_mapping(void* /*block*/, std::size_t /*size*/) noexcept {
    ++offers;
    return nullptr;
  }
};

using Switch = brug::SwitchHeap<test::AbleMockHeap, MockMappings>;
using Counter = brug::CounterHeap<MockSwitch>;

TEST_CASE_TEMPLATE("brug: each layer follows the model alone", H, Switch, Counter) {
  for (const unsigned refuse_one_in : {0U, 4U}) {
    const test::Ledger ledger(refuse_one_in);
    H heap;
    test::check_model(heap, {.largest_bits = 15, .may_fail = refuse_one_in > 0});
  }
}

TEST_CASE("brug: the switch sends large and grown blocks to its parent, and ages it") {
  const test::Ledger ledger;
  Switch heap;
  void* block = heap.malloc(8 * kKiB);
  CHECK_FALSE(heap.is_mapped(block));
  block = heap.resize(block, 9 * kKiB);
  CHECK(heap.is_mapped(block));
  heap.free(block);
  for (int step = 0; step < 300; ++step) {
    heap.free(heap.malloc(8));
  }
  CHECK(heap.ageings > 0);
}

TEST_CASE("brug: the counter gives room, and then offers a mapping") {
  const test::Ledger ledger;
  Counter heap;
  void* block = heap.malloc(1000);
  for (std::size_t size = 1010; size < 4000; size += 10) {
    block = heap.resize(block, size);
  }
  CHECK(heap.own_stats().room_ahead.value() > 0);
  CHECK(heap.offers > 0);
  heap.free(block);
}

/// Whole pages that are really mapped, each with a record.
class MockPages : public MmapHeap {
 public:
  static constexpr std::size_t alignment = kPageSize;

  void* malloc(std::size_t size) noexcept { return malloc_aligned(size, alignment); }

  void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    block_.start = static_cast<std::byte*>(MmapHeap::malloc_aligned(size, boundary));
    block_.length = size;
    return block_.start;
  }

  /// The memory stays, as in a cache.
  void free(void* /*block*/) noexcept { ++frees; }
  void* resize(void* block, std::size_t /*size*/) noexcept { return block; }
  std::size_t usable_size(const void* /*block*/) const noexcept { return block_.length; }
  bool owns(const void* block) const noexcept { return block == block_.start; }
  span::Span& span_of(const void* /*block*/) noexcept { return block_; }

  int frees = 0;

 private:
  span::Span block_;
};

TEST_CASE("brug: a page-aligned block's protection and fork advice end with it") {
  brug::RestoringHeap<MockPages> heap;
  auto* block = static_cast<char*>(heap.malloc_aligned(3 * kPageSize, kPageSize));
  block[kPageSize] = block[2 * kPageSize] = 7;
  REQUIRE(mprotect(block, kPageSize, PROT_NONE) == 0);
  REQUIRE(madvise(block + kPageSize, kPageSize, MADV_DONTFORK) == 0);
  REQUIRE(madvise(block + (2 * kPageSize), kPageSize, MADV_WIPEONFORK) == 0);
  SUBCASE("free") { heap.free(block); }
  SUBCASE("resize") { CHECK(heap.resize(block, kPageSize) == block); }
  CHECK(test::true_in_child([&] { return ++block[0] + block[kPageSize] + block[2 * kPageSize] == 15; }));
}

TEST_CASE("brug: a block that the program has unmapped in part is never reused") {
  brug::RestoringHeap<MockPages> heap;
  void* block = heap.malloc_aligned(2 * kPageSize, kPageSize);
  REQUIRE(munmap(block, kPageSize) == 0);
  heap.free(block);
  CHECK(heap.frees == 0);
}

/// A cache that is all resident, in a process whose RSS and clock the test sets.
struct MockCache : test::AbleMockHeap {
  static inline std::size_t rss = 0;
  static inline std::uint64_t now_ms = 0;
  static inline int looks = 0;
  Usage books;

  static std::uint64_t milliseconds() noexcept { return now_ms; }

  static std::size_t resident() noexcept {
    ++looks;
    return rss;
  }

  [[nodiscard]] Usage usage() const noexcept { return books; }

  std::size_t release(std::size_t bytes) noexcept {
    bytes = std::min(bytes, books.kept);
    books = {books.live, books.kept - bytes, books.returned + bytes};
    rss -= bytes;
    return bytes;
  }
};

TEST_CASE("brug: the cache yields only to others' growth past the peak") {
  brug::YieldingHeap<MockCache, MockCache> heap;
  const auto look_after = [&](long mebibytes) {
    MockCache::rss += static_cast<std::size_t>(mebibytes) * kMiB;
    MockCache::now_ms += 10;
    heap.yield_to_base(kMiB);
    return heap.books.kept / kMiB;
  };
  heap.books.kept = 100 * kMiB;
  MockCache::rss = 150 * kMiB;
  CHECK(look_after(0) == 100);
  CHECK(look_after(10) == 90);
  SUBCASE("back to the peak, and past it") {
    CHECK(look_after(-30) == 90);
    CHECK(look_after(30) == 90);
    CHECK(look_after(5) == 85);
  }
  SUBCASE("the first touch of a block of its own") {
    heap.books.live += 40 * kMiB;
    CHECK(look_after(0) == 90);
    CHECK(look_after(40) == 90);
    CHECK(look_after(5) == 85);
  }
  SUBCASE("a second round, after others have shrunk unseen") {
    CHECK(look_after(90) == 0);
    CHECK(look_after(0) == 0);
    heap.books.kept = 100 * kMiB;
    CHECK(look_after(0) == 100);
    CHECK(look_after(10) == 90);
  }
  SUBCASE("a steady program is seldom looked at") {
    CHECK(look_after(0) == 90);
    MockCache::looks = 0;
    for (int call = 0; call < 100; ++call) {
      CHECK_FALSE(heap.yield_to_base(kMiB));
    }
    CHECK(MockCache::looks == 0);
  }
}

}  // namespace
