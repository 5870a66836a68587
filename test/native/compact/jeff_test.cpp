#include <doctest.h>

#include <cstring>
#include <random>
#include <thread>
#include <vector>

#include "heapsmith/compact.hpp"
#include "heapsmith/platform/pages.hpp"
#include "support/pattern.hpp"

namespace {

using namespace heapsmith;
using namespace std::chrono_literals;

/// Its clock ticks once for each reading, so a budget is a number of slices.
struct Jeff {
  std::vector<std::byte> buffer;
  CompactingHeap heap;

  explicit Jeff(std::size_t capacity = 512 * kKiB, jeff_variant variant = JEFF_COMPACTION,
                int auto_compact = 0)
      : buffer(capacity), heap(buffer, {variant, 0, auto_compact, tick, nullptr, nullptr}) {}

  static std::uint64_t tick(void* /*context*/) {
    static std::uint64_t ticks = 0;
    return ++ticks;
  }

  /// Fills the heap and frees every other block. Gives the rest.
  std::vector<jeff_handle> fragment(std::size_t size) {
    std::vector<jeff_handle> all;
    while (const jeff_handle handle = heap.allocate(size)) {
      all.push_back(handle);
    }
    std::vector<jeff_handle> kept;
    for (std::size_t index = 0; index < all.size(); ++index) {
      (all.size() - index) % 2 == 0 ? static_cast<void>(heap.free(all[index])) : kept.push_back(all[index]);
    }
    return kept;
  }

  void* address(jeff_handle handle) { return heap.scoped_lock(handle).as<void>(); }
};

TEST_CASE("jeff: a block costs 16 bytes with its handle, or 8") {
  Jeff wide;
  Jeff small(512 * kKiB, JEFF_SMALLEST_HEADERS);
  const auto cost = [](Jeff& jeff, std::size_t size) {
    const std::size_t before = jeff.heap.stats().free;
    CHECK(jeff.heap.allocate(size) != 0);
    return before - jeff.heap.stats().free - size;
  };
  CHECK((cost(wide, 24) == 16 && cost(wide, 300008) == 16));
  CHECK((cost(small, 28) == 8 && cost(small, 300012) == 8));
}

TEST_CASE("jeff: the variants differ in what a fragmented heap can give") {
  Jeff never(512 * kKiB, JEFF_NO_COMPACTION, 1);
  Jeff asked;
  Jeff by_itself(512 * kKiB, JEFF_SMALLEST_HEADERS, 1);
  for (Jeff* jeff : {&never, &asked, &by_itself}) {
    jeff->fragment(100);
  }
  CHECK(by_itself.heap.allocate(200 * kKiB) != 0);
  CHECK(asked.heap.allocate(1000) == 0);
  CHECK(asked.heap.compact().moved_blocks > 2000);
  const jeff_stats stats = asked.heap.stats();
  CHECK(stats.largest >= stats.free - 24);
  CHECK(asked.heap.allocate(stats.largest + 1) == 0);
  CHECK(asked.heap.allocate(stats.largest) != 0);
  CHECK(never.heap.compact().moved_blocks == 0);
  CHECK(never.heap.allocate(1000) == 0);
}

TEST_CASE_FIXTURE(Jeff, "jeff: an emptied heap gives its handles' room back too") {
  const std::size_t at_first = heap.stats().largest;
  const jeff_handle first = heap.allocate(8);
  for (const jeff_handle handle : fragment(1)) {
    heap.free(handle);
  }
  CHECK(heap.stats().largest < at_first * 3 / 4);
  heap.compact(0ns);
  const jeff_handle meanwhile = heap.allocate(8);
  heap.compact();
  CHECK(heap.stats().largest >= at_first - 64);
  heap.free(first);
  heap.free(meanwhile);
  CHECK(heap.stats().largest == at_first);
  CHECK_MESSAGE(CompactingHeap(buffer).free(first) == JEFF_BAD_HANDLE, "a new heap in the same buffer");
}

TEST_CASE_FIXTURE(Jeff, "jeff: blocks from above fill the hole below a locked one") {
  const jeff_handle low = heap.allocate(100 * kKiB);
  const jeff_handle pinned = heap.allocate(8);
  const void* place = heap.lock(pinned);
  const std::vector<jeff_handle> above{heap.allocate(200 * kKiB), heap.allocate(60 * kKiB),
                                       heap.allocate(100)};
  heap.free(low);
  while (heap.compact(0ns).done == 0) {
  }
  CHECK((address(pinned) == place && address(above[0]) > place));
  CHECK((address(above[1]) < place && address(above[2]) < place));
  CHECK(heap.stats().largest > 205 * kKiB);
}

TEST_CASE("jeff: the longest hole is given up only for a longer one") {
  const auto largest_after = [](std::size_t first, std::size_t second) {
    Jeff jeff;
    const jeff_handle low = jeff.heap.allocate(200 * kKiB);
    static_cast<void>(jeff.heap.lock(jeff.heap.allocate(8)));
    REQUIRE((jeff.heap.allocate(first) != 0 && jeff.heap.allocate(second) != 0));
    jeff.heap.free(low);
    jeff.heap.compact();
    return jeff.heap.stats().largest / kKiB;
  };
  CHECK(largest_after(40 * kKiB, 250 * kKiB) == 200);
  CHECK(largest_after(60 * kKiB, 130 * kKiB) > 300);
  CHECK(largest_after(100 * kKiB, 95 * kKiB) > 300);
}

TEST_CASE_FIXTURE(Jeff,
                  "jeff: the longest hole stays where the stretch that wanted it has been filled since") {
  std::vector<jeff_handle> holes;
  for (const int size : {-10000, 0, -6000, 3000, 3000, 0, 5000}) {
    const jeff_handle handle = heap.allocate(std::abs(size) * std::size_t{19});
    REQUIRE(handle != 0);
    if (size < 0) {
      holes.push_back(handle);
    } else if (size == 0) {
      static_cast<void>(heap.lock(handle));
    }
  }
  for (const jeff_handle hole : holes) {
    heap.free(hole);
  }
  heap.compact();
  CHECK(heap.stats().largest >= 10000 * 19);
}

TEST_CASE("jeff: compaction never leaves a smaller largest block, wherever the locks are") {
  for (unsigned seed = 0; seed < 2000; ++seed) {
    CAPTURE(seed);
    std::mt19937 random(seed);
    Jeff jeff(64 * kKiB, seed % 2 == 0 ? JEFF_COMPACTION : JEFF_SMALLEST_HEADERS);
    std::vector<jeff_handle> handles;
    const unsigned size_bits = 5 + (random() % 9);
    while (const jeff_handle handle = jeff.heap.allocate(1 + (random() % (2U << (random() % size_bits))))) {
      handles.push_back(handle);
    }
    const unsigned locked_in_1000 = 1U << (random() % 9);
    bool freeing = false;
    for (const jeff_handle handle : handles) {
      freeing = random() % (freeing ? 4 : 8) == 0 ? !freeing : freeing;
      if (freeing) {
        jeff.heap.free(handle);
      } else if (random() % 1000 < locked_in_1000) {
        static_cast<void>(jeff.heap.lock(handle));
      }
    }
    const std::size_t before = jeff.heap.stats().largest;
    while (jeff.heap.compact(seed % 3 == 0 ? 0ns : 1h).done == 0) {
    }
    CHECK(jeff.heap.stats().largest >= before);
    CHECK(jeff.heap.check() == nullptr);
  }
}

TEST_CASE("jeff: a budget bounds every kind of work, and the pass resumes") {
  for (const std::size_t size : {std::size_t{8}, 3 * kMiB / 2}) {
    Jeff jeff(8 * kMiB);
    const std::vector<jeff_handle> kept = jeff.fragment(size);
    test::write_pattern(jeff.address(kept.back()), size, 3);
    std::size_t calls = 0;
    std::size_t moved = 0;
    for (jeff_report report{}; report.done == 0; ++calls) {
      report = jeff.heap.compact(0ns);
      REQUIRE((report.moved_bytes <= 32 * kKiB && report.moved_blocks <= 256));
      moved += report.moved_blocks;
    }
    CHECK(calls > 100);
    CHECK((moved == kept.size() || moved == kept.size() - 1));
    CHECK(test::has_pattern(jeff.address(kept.back()), size, 3));
    CHECK(jeff.heap.compact(0ns).done == 1);
  }
}

TEST_CASE_FIXTURE(Jeff, "jeff: stale, foreign and made-up handles harm nothing") {
  Jeff other;
  const jeff_handle stale = heap.allocate(10);
  heap.free(stale);
  const jeff_handle live = heap.allocate(10);
  for (const jeff_handle bad : {stale, other.heap.allocate(10), jeff_handle{0}, ~jeff_handle{0}, live + 1}) {
    CHECK((heap.free(bad) == JEFF_BAD_HANDLE && heap.unlock(bad) == JEFF_BAD_HANDLE));
    CHECK((heap.resize(bad, 1) == JEFF_BAD_HANDLE && heap.lock(bad) == nullptr));
  }
  CHECK((heap.allocate(SIZE_MAX) == 0 && heap.resize(live, SIZE_MAX) == JEFF_NO_ROOM));
  int locks = 0;
  while (heap.lock(live) != nullptr) {
    ++locks;
  }
  CHECK(locks == 1023);
  CHECK((heap.size(live) == 10 && heap.check() == nullptr));
}

TEST_CASE_FIXTURE(Jeff, "jeff: the checker finds an overrun") {
  const jeff_handle first = heap.allocate(24);
  static_cast<void>(heap.allocate(24));
  std::memset(address(first), 0xFC, 32);
  CHECK(heap.check() != nullptr);
}

TEST_CASE("jeff: bad buffers and options are refused") {
  std::array<std::byte, 2048> buffer{};
  jeff_heap* heap = nullptr;
  jeff_options options{};
  CHECK(compact::create(buffer.data(), 100, options, heap) == JEFF_BUFFER_TOO_SMALL);
  CHECK(compact::create(buffer.data(), 16 * kGiB, options, heap) == JEFF_BUFFER_TOO_LARGE);
  CHECK(compact::create(buffer.data(), 1024, options, heap) == JEFF_OK);
  options.alignment = 24;
  CHECK_THROWS_AS(CompactingHeap(buffer, options), std::invalid_argument);
}

TEST_CASE("jeff: a heap past 4 GiB") {
  constexpr std::size_t kCapacity = 5 * kGiB;
  void* memory =
      mmap(nullptr, kCapacity, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  REQUIRE(memory != MAP_FAILED);
  for (const jeff_variant variant : {JEFF_COMPACTION, JEFF_SMALLEST_HEADERS}) {
    CompactingHeap heap({static_cast<std::byte*>(memory), kCapacity},
                        {variant, 0, 0, nullptr, nullptr, nullptr});
    const jeff_handle vast = heap.allocate((4 * kGiB) + 5);
    const jeff_handle beyond = heap.allocate(5000);
    CHECK(heap.size(vast) == (4 * kGiB) + 5);
    test::write_pattern(heap.scoped_lock(beyond).as<void>(), 5000, 1);
    heap.free(vast);
    heap.compact();
    CHECK(test::has_pattern(heap.scoped_lock(beyond).as<void>(), 5000, 1));
    CHECK(heap.stats().largest > kCapacity - (10 * kKiB));
  }
  munmap(memory, kCapacity);
}

TEST_CASE("jeff: a heap of very many blocks compacts whole, whatever bytes they hold") {
  constexpr std::size_t kBlocks = 70000;
  std::vector<std::byte> buffer(4 * kMiB);
  CompactingHeap heap(buffer);
  std::vector<jeff_handle> handles(kBlocks);
  for (jeff_handle& handle : handles) {
    handle = heap.allocate(20);
    test::write_pattern(heap.scoped_lock(handle).as<void>(), 20, handle);
  }
  for (std::size_t index = 0; index < kBlocks; index += 3) {
    heap.free(std::exchange(handles[index], 0));
  }
  CHECK(heap.compact().moved_blocks == kBlocks - ((kBlocks + 2) / 3));
  CHECK(heap.check() == nullptr);
  CHECK(std::ranges::all_of(handles, [&](jeff_handle handle) {
    return handle == 0 || test::has_pattern(heap.scoped_lock(handle).as<void>(), 20, handle);
  }));
}

TEST_CASE("jeff: threads use their locked blocks while others compact") {
  std::vector<std::byte> buffer(256 * kKiB);
  LockedCompactingHeap heap(buffer, {JEFF_COMPACTION, 0, 1, nullptr, nullptr, nullptr});
  {
    std::array<std::jthread, 3> threads;
    for (std::size_t seed = 0; std::jthread & thread : threads) {
      thread = std::jthread([&heap, seed = ++seed] {
        std::array<jeff_handle, 20> handles{};
        for (std::size_t step = 0; step < 1500; ++step) {
          jeff_handle& handle = handles[step * seed * 7 % handles.size()];
          if (const auto lock = heap.scoped_lock(handle)) {
            CHECK(test::has_pattern(lock.as<void>(), lock.bytes().size(), handle));
          }
          heap.free(handle);
          handle = heap.allocate(step * 37 % 900);
          const auto lock = heap.scoped_lock(handle);
          test::write_pattern(lock.as<void>(), lock.bytes().size(), handle);
          heap.compact(0ns);
        }
      });
    }
  }
  CHECK(heap.check() == nullptr);
}

}  // namespace
