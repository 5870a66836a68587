#include "heapsmith/span/span_heap.hpp"

#include <doctest.h>

#include <map>
#include <random>
#include <thread>
#include <vector>

#include "support/audit.hpp"
#include "support/process.hpp"
#include "support/span_model.hpp"

namespace span_heap_test {
namespace {

using namespace heapsmith;
using span::Fate;
using span::From;
using span::Span;

constexpr std::size_t kUnit = 16 * kKiB;
using Heap16 = SpanHeap<kUnit, test::MockPages>;
using Heap4 = SpanHeap<kPageSize, test::MockPages>;
using FineHeap = SpanHeap<kCacheLine, test::MockPages>;

TEST_CASE_TEMPLATE("SpanHeap matches the model, and keeps its invariants", H, Heap16, Heap4, FineHeap) {
  test::Kernel kernel;
  SUBCASE("when all goes well") {}
  SUBCASE("when system calls fail") { kernel.refuse_one_in = 3; }
  SUBCASE("under a limit on addresses") { kernel.limit = 12 * kMiB; }
  SUBCASE("with few mappings, each in a place of its own") {
    kernel.most_tracts = 4;
    kernel.grants_places = false;
  }
  SUBCASE("with locked pages") { kernel.locked = true; }
  H heap;
  test::SpanModel model(heap, 1);
  for (int round = 0; round < 8; ++round) {
    model.run(50);
    test::audit_spans(heap);
  }
}

/// Gives back the blocks that a test has left.
struct OnMockPages {
  test::Kernel kernel;
  Heap16 heap;

  OnMockPages() = default;
  OnMockPages(const OnMockPages&) = delete;
  OnMockPages& operator=(const OnMockPages&) = delete;

  ~OnMockPages() {
    for (const Span* block : test::audit_spans(heap)) {
      heap.give(*heap.find(block->start), Fate::keep);
    }
  }

  Span& place(span::Request request) {
    Span* block = heap.place(request);
    REQUIRE(block != nullptr);
    return *block;
  }
};

TEST_CASE_FIXTURE(OnMockPages, "SpanHeap merges freed neighbours, and reuses the best fit") {
  Span& first = place({4 * kUnit});
  Span& second = place({4 * kUnit});
  place({kUnit});
  Span& third = place({2 * kUnit});
  place({kUnit});
  const std::byte* wide = first.start;
  const std::byte* narrow = third.start;
  for (Span* block : {&third, &first, &second}) {
    heap.give(*block, Fate::keep);
  }
  CHECK(heap.usage().kept == 10 * kUnit);
  CHECK(place({2 * kUnit}).start == narrow);
  CHECK(place({.length = 8 * kUnit, .from = From::warm}).start == wide);
  CHECK(heap.place({.length = kUnit, .from = From::warm}) == nullptr);
}

TEST_CASE_FIXTURE(OnMockPages, "SpanHeap leaves a growing block its room") {
  Span& growing = place({.length = 8 * kUnit, .growing = true});
  CHECK(place({kUnit}).start >= growing.end() + (8 * kUnit));
  CHECK(heap.extend(growing, {.length = 16 * kUnit, .growing = true}));
}

TEST_CASE_FIXTURE(OnMockPages, "SpanHeap gives up its free memory for a block that needs the addresses") {
  kernel.limit = 16 * kMiB;
  Span& large = place({10 * kMiB});
  place({kUnit});
  heap.give(large, Fate::keep);
  CHECK(heap.place({15 * kMiB}) != nullptr);
  CHECK(heap.place({2 * kMiB}) == nullptr);
}

TEST_CASE_FIXTURE(OnMockPages, "SpanHeap uses a growing block's room when no other addresses can be had") {
  kernel.limit = 48 * kMiB;
  place({.length = 32 * kMiB, .growing = true});
  CHECK(heap.place({8 * kMiB}) != nullptr);
  CHECK(heap.place({12 * kMiB}) == nullptr);
  CHECK(kernel.maps < 100);
}

TEST_CASE_FIXTURE(OnMockPages, "SpanHeap knows a freed block until its addresses go") {
  Span& block = place({4 * kUnit});
  const std::byte* start = block.start;
  CHECK(heap.find(start + 16) == nullptr);
  CHECK(heap.find(start + kUnit) == nullptr);
  heap.give(block, Fate::keep);
  CHECK(heap.knows(start));
  CHECK(heap.trim());
  CHECK_FALSE(heap.knows(start));
  CHECK_FALSE(heap.trim());
}

TEST_CASE_FIXTURE(OnMockPages, "SpanHeap loses nothing when there is no memory for its records") {
  std::size_t length = kUnit;
  SUBCASE("from the start") {}
  SUBCASE("later") { place({kUnit}); }
  SUBCASE("for the map") {
    place({kUnit});
    length = 64 * kMiB;
  }
  bool refused = false;
  std::jthread([&] {
    CHECK(test::refuse_tables());
    for (int count = 0; count < 2000 && !refused; ++count) {
      refused = heap.place({length}) == nullptr;
    }
  }).join();
  CHECK(refused);
  test::audit_spans(heap);
  CHECK(heap.place({length}) != nullptr);
}

// The map never touches the addresses that it is given.
std::byte* at(std::uintptr_t address) {
  return reinterpret_cast<std::byte*>(address);  // NOLINT(performance-no-int-to-ptr)
}

TEST_CASE("SpanMap matches a simple model, across its nodes and 4 GiB apart") {
  span::SpanMap<kUnit> map;
  std::array<Span, 7> spans;
  std::map<std::byte*, Span*> model;
  std::map<std::size_t, bool> huge;
  std::mt19937_64 random(1);
  // Around the edge of a leaf, of a branch, and near both ends of the addresses.
  const std::array<std::uintptr_t, 6> centres{
      64 * kMiB,  (64 * kMiB) + (4 * kGiB),   (64 * kMiB) + (8 * kGiB),
      512 * kGiB, (512 * kGiB) + (64 * kMiB), (std::size_t{1} << 47U) - (64 * kMiB)};
  CHECK(map.find(nullptr) == nullptr);
  for (int step = 0; step < 4000; ++step) {
    std::byte* address = at(centres[random() % centres.size()] - (8 * kMiB) + (random() % 1024 * kUnit));
    if (const std::uint64_t choice = random() % 32; choice == 0) {
      const std::size_t length = (1 + (random() % 400)) * kUnit;
      map.clear(address, length);
      std::for_each(model.lower_bound(address), model.lower_bound(address + length),
                    [](auto& entry) { entry.second = nullptr; });
    } else if (choice < 8) {
      bool& was = huge[address_of(address) / kHugePageSize];
      CHECK(map.set_huge(address, choice % 2 == 0) == std::exchange(was, choice % 2 == 0));
    } else {
      map.make(address)->span = model[address] = &spans[random() % spans.size()];
    }
    CHECK(map.is_huge(address) == huge[address_of(address) / kHugePageSize]);
  }
  for (const auto& [address, span] : model) {
    CHECK(map.find(address + (random() % kUnit))->span == span);
  }
}

TEST_CASE("SpanMap needs no more memory once it has spares") {
  using Map = span::SpanMap<kUnit>;
  Map map;
  Map::Spares spares(map);
  std::jthread([&] {
    CHECK(test::refuse_tables());
    CHECK(map.make(at(kGiB)) == nullptr);
    CHECK(map.make(at(kGiB), &spares) != nullptr);
  }).join();
}

}  // namespace
}  // namespace span_heap_test
