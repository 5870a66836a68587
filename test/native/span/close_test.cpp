// The span layers with a fine unit, where blocks share pages.

#include <doctest.h>

#include <algorithm>
#include <cstring>
#include <random>
#include <set>
#include <vector>

#include "heapsmith/span.hpp"
#include "support/audit.hpp"
#include "support/model.hpp"
#include "support/process.hpp"

namespace span_close_test {
namespace {

using namespace heapsmith;
using Blocks = GrowthHeap<SpanHeap<kCacheLine, test::MockPages>>;
using Guessing = GrowthHeap<Spans<kCacheLine>>;

/// Another test's heap may still lie on the usual ground, and a heap in two pieces has two tops.
struct OnFreeGround : span::SystemPages {
  static std::byte* open_ground() noexcept {
    std::byte* start = map(nullptr, 256 * kMiB, kHugePageSize);
    unmap(start, 256 * kMiB);
    return start;
  }
};

std::byte* bytes(void* block) { return static_cast<std::byte*>(block); }

TEST_CASE("a heap with a fine unit matches the model, and can give everything back") {
  test::Kernel kernel;
  SUBCASE("when all goes well") {}
  SUBCASE("when system calls fail") { kernel.refuse_one_in = 4; }
  Blocks heap;
  test::check_model(heap,
                    {.steps = 2000, .largest_bits = 19, .live = 64, .may_fail = kernel.refuse_one_in > 0});
  CHECK(test::audit_spans(heap).empty());
  heap.trim();
  CHECK(kernel.mapped == 0);
}

TEST_CASE("short blocks lie close together, and only pages that none of them has go back") {
  constexpr std::size_t kSize = 5000;
  test::Kernel kernel;
  Blocks heap;
  std::vector<std::byte*> blocks(100);
  for (std::byte*& block : blocks) {
    block = bytes(heap.malloc(kSize));
    test::write_pattern(block, kSize, address_of(block));
  }
  CHECK(static_cast<std::size_t>(blocks.back() - blocks.front()) < blocks.size() * (kSize + kCacheLine));
  for (std::size_t index = 0; index < blocks.size(); ++index) {
    if (index % 4 != 0) {
      heap.free(std::exchange(blocks[index], nullptr));
    }
  }
  CHECK(heap.release(SIZE_MAX) >= 25 * (2 * kPageSize));
  CHECK(heap.usage().kept == 0);
  test::audit_spans(heap);
  std::erase(blocks, nullptr);
  for (std::byte* block : blocks) {
    CHECK(test::has_pattern(block, kSize, address_of(block)));
    heap.free(block);
  }
}

TEST_CASE("equal short blocks come to their next cache line at different times, unless they are aligned") {
  test::Kernel kernel;
  Blocks heap;
  std::multiset<std::size_t> leads;
  std::vector<void*> blocks;
  for (int column = 0; column < 32; ++column) {
    blocks.push_back(heap.malloc(64 * kKiB));
    leads.insert(address_of(blocks.back()) % kCacheLine);
    CHECK(heap.usable_size(blocks.back()) >= 64 * kKiB);
  }
  for (std::size_t lead = 0; lead < kCacheLine; lead += kMallocAlignment) {
    CHECK(leads.count(lead) >= 4);
  }
  for (int column = 0; column < 8; ++column) {
    blocks.push_back(heap.malloc_aligned(64 * kKiB, 32));
    CHECK(is_aligned(blocks.back(), 32));
  }
  std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
}

TEST_CASE("a worker gives memory back where glibc would, and keeps the gaps that it needs again") {
  GrowthHeap<RetainingHeap<SpanHeap<kCacheLine, OnFreeGround>>> heap;
  heap.account().after_fork(false, 0);
  heap.account().after_fork(true, 0);
  const auto kept_after_batch = [&](bool pinned) {
    std::vector<void*> blocks(128);
    std::ranges::generate(blocks, [&] { return heap.malloc(60 * kKiB); });
    for (std::size_t index = 0; index < blocks.size(); ++index) {
      if (!pinned || index % 8 != 0) {
        heap.free(std::exchange(blocks[index], nullptr));
      }
    }
    const std::size_t kept = heap.usage().kept;
    std::erase(blocks, nullptr);
    std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
    return kept;
  };
  SUBCASE("a block longer than any before it") {
    heap.free(heap.malloc(kMiB));
    CHECK(heap.usage().kept < 128 * kKiB);
    heap.free(heap.malloc(kMiB));
    CHECK(heap.usage().kept >= kMiB);
  }
  SUBCASE("the top of its heap") {
    for (int round = 0; round < 4; ++round) {
      CHECK(kept_after_batch(false) <= 256 * kKiB);
    }
  }
  SUBCASE("gaps") {
    CHECK(kept_after_batch(true) <= 256 * kKiB);
    kept_after_batch(true);
    CHECK(kept_after_batch(true) > 3 * kMiB);
  }
}

TEST_CASE("a worker cuts the top of its heap on a unit, however coarse") {
  BlockHeap<RetainingHeap<SpanHeap<kMiB, OnFreeGround>>> heap;
  heap.account().after_fork(false, 0);
  heap.account().after_fork(true, 0);
  heap.free(heap.malloc(kMiB));
  std::vector<void*> blocks(3);
  std::ranges::generate(blocks, [&] { return heap.malloc(kMiB); });
  std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
  CHECK(heap.usage().kept < 3 * kMiB);
  CHECK(heap.usage().kept % kMiB == 0);
}

TEST_CASE("a block is known by its own address alone, and keeps it when it comes again") {
  test::Kernel kernel;
  Blocks heap;
  for (const std::size_t size : {8 * kKiB, kMiB}) {
    std::vector<std::byte*> blocks(64);
    std::set<std::size_t> offsets;
    for (std::byte*& block : blocks) {
      block = bytes(heap.malloc(size));
      offsets.insert(address_of(block) % kPageSize);
      CHECK((heap.owns(block) && !heap.owns(block + kCacheLine) && !heap.owns(block - kCacheLine)));
    }
    CHECK(offsets.size() >= 32);
    CHECK(
        test::last_words([&] { heap.free(blocks[9] + kCacheLine); }).starts_with("heapsmith: invalid free"));
    heap.free(blocks[9]);
    CHECK(test::last_words([&] { heap.free(blocks[9]); }).starts_with("heapsmith: invalid free"));
    CHECK(heap.malloc(size) == blocks[9]);
    std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
  }
}

TEST_CASE("blocks that take turns with labelled ones leave no gaps in warm memory") {
  test::Kernel kernel;
  Blocks heap;
  heap.free(heap.malloc(8 * kMiB));
  std::vector<void*> blocks;
  while (heap.usage().live < 7 * kMiB) {
    blocks.push_back(heap.malloc(17000));
    blocks.push_back(heap.malloc_for(span::kLabelUnit, span::Filling::filled));
    CHECK(is_aligned(blocks.back(), span::kLabelUnit));
  }
  CHECK(heap.bytes_taken() < (8 * kMiB) + span::kLabelUnit);
  std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
}

TEST_CASE("a block that creeps among others is seldom copied, and keeps no room") {
  Guessing heap;
  std::vector<void*> blocks(200);
  constexpr std::size_t kSize = 60000;
  for (void*& block : blocks) {
    block = heap.malloc(5000);
    for (std::size_t size = 5000; size <= kSize; size += 500) {
      block = std::memset(heap.resize(block, size), 1, size);
    }
  }
  CHECK(heap.stats().bytes_copied.value() < blocks.size() * kSize);
  CHECK(heap.bytes_taken() < (blocks.size() * kSize * 9 / 8) + (2 * kHugePageSize));
  std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
}

TEST_CASE("a growing block gets the length of the last that was freed, while few others have it") {
  Guessing heap;
  const std::vector<char> source(kPageSize, 1);
  const auto start = [&] { return heap.malloc_growing(2 * kPageSize, source.data(), source.size()); };
  heap.free(heap.resize(start(), 100 * kKiB));
  std::vector<void*> blocks(100);
  std::ranges::generate(blocks, start);
  CHECK(heap.usable_size(blocks.front()) >= 100 * kKiB);
  CHECK(std::ranges::count_if(blocks, [&](void* block) { return heap.usable_size(block) > 16 * kKiB; }) == 3);
  std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
  CHECK_FALSE(heap.expects_growth(2 * kPageSize));
  heap.free(heap.resize(start(), 100 * kKiB));
  CHECK(heap.expects_growth(2 * kPageSize));
}

TEST_CASE("sparse blocks of many sizes keep to the same few pages") {
  Guessing heap;
  std::mt19937_64 random(1);
  std::vector<void*> blocks(100);
  std::set<std::uintptr_t> pages;
  for (int step = 0; step < 20000; ++step) {
    void*& block = blocks[random() % blocks.size()];
    if (block != nullptr) {
      heap.free(block);
    }
    block = std::memset(heap.malloc((70 * kKiB) + (random() % (150 * kKiB))), 1, 100);
    pages.insert(address_of(block) / kPageSize);
  }
  CHECK(pages.size() < 4 * blocks.size());
  std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
}

TEST_CASE("a buffer that is cut to what was filled leaves its place to the next") {
  Guessing heap;
  constexpr std::size_t kFilled = 64 * kKiB;
  std::vector<void*> blocks(100);
  std::set<void*> places;
  for (void*& block : blocks) {
    void* buffer = heap.malloc(kMiB - kPageSize);
    places.insert(buffer);
    test::write_pattern(std::memset(buffer, 1, kFilled), kFilled, 7);
    block = heap.resize(buffer, kFilled);
    CHECK(test::has_pattern(block, kFilled, 7));
  }
  CHECK(places.size() <= 4);
  std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
}

}  // namespace
}  // namespace span_close_test
