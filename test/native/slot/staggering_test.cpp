// Anvil's blocks from 4 KiB up: where they start, and what zeroing and copying touch.

#include <doctest.h>

#include <algorithm>
#include <set>
#include <vector>

#include "heapsmith/anvil.hpp"
#include "support/shards.hpp"

namespace slot_staggering_test {
namespace {

using namespace heapsmith;
using Layout = AnvilSlots::Layout;

TEST_CASE("StaggeredClasses: each size gets the first class that is not round, and loses under a quarter") {
  for (std::size_t size = kPageSize; size <= Layout::largest; size += 16) {
    const auto* first = std::ranges::find_if(
        Layout::shapes, [=](const slot::Shape& shape) { return shape.size >= size && shape.offsets > 1; });
    REQUIRE(&Layout::shapes[Layout::class_for(size)] == first);
    REQUIRE(first->length / first->slots < size + (size / 4));
  }
  for (const slot::Shape& shape : Layout::shapes) {
    CHECK(((shape.offsets - 1) * kCacheLine) + (std::size_t{shape.slots} * shape.size) <= shape.length);
  }
}

TEST_CASE("StaggeredClasses: an aligned request gets the first class that will do") {
  for (std::size_t boundary = 32; boundary <= slot::kUnit; boundary *= 2) {
    for (std::size_t size = boundary; size <= 64 * kKiB; size += boundary) {
      const slot::Shape& shape = Layout::shapes[Layout::class_for(size, boundary)];
      REQUIRE((shape.size >= size && shape.alignment() >= boundary));
      REQUIRE(shape.size <= size + (size / 4));
    }
  }
}

/// Has the class of `size` earn pages for `count` blocks.
void heat(std::size_t size, std::size_t count) {
  AnvilHeap heap;
  std::vector<void*> blocks;
  while (size <= Layout::largest && blocks.size() < count) {
    if (AnvilHeap::slots().prefers_slot(Layout::class_for(size))) {
      blocks.push_back(heap.malloc(size));
    }
  }
  std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
}

TEST_CASE("Anvil starts equal arrays in many sets of the cache") {
  const test::HeldClock clock;
  AnvilHeap heap;
  std::size_t slots = 0;
  SUBCASE("as spans") {}
  SUBCASE("as slots") { slots = 64; }
  for (const std::size_t size : {4 * kKiB, 8 * kKiB, std::size_t{40000}, 64 * kKiB, 256 * kKiB, 4 * kMiB}) {
    heat(size, slots);
    std::vector<void*> arrays(64);
    std::multiset<std::size_t> sets;
    for (void*& array : arrays) {
      array = heap.malloc(size);
      sets.insert(address_of(array) % kPageSize / kCacheLine);
    }
    for (void* array : arrays) {
      // A first-level cache has eight ways or more. Memory that earlier tests have scattered may do worse.
      CHECK_MESSAGE(sets.count(address_of(array) % kPageSize / kCacheLine) <= 16, size);
      heap.free(array);
    }
  }
}

TEST_CASE("Anvil zeroes a long block that has been used, whatever was written and where") {
  const test::HeldClock clock;
  AnvilHeap heap;
  std::size_t slots = 0;
  SUBCASE("a span") {}
  SUBCASE("a slot") { slots = 40; }
  for (const std::size_t size : {std::size_t{17000}, 64 * kKiB, 128 * kKiB}) {
    heat(size, slots);
    for (const std::size_t place : {std::size_t{0}, std::size_t{16}, size / 2, size - 1}) {
      std::vector<void*> tables(40);
      for (void*& table : tables) {
        table = heap.malloc_zeroed(size);
        const auto* bytes = static_cast<const std::byte*>(table);
        REQUIRE(static_cast<std::size_t>(std::count(bytes, bytes + size, std::byte{0})) == size);
        static_cast<std::byte*>(table)[place] = std::byte{1};
      }
      for (void* table : tables) {
        heap.free(table);
      }
    }
  }
}

}  // namespace
}  // namespace slot_staggering_test
