// When a long block is a slot, and when a span.

#include <doctest.h>

#include <algorithm>
#include <cstring>
#include <vector>

#include "heapsmith/slot/slot_heap.hpp"
#include "heapsmith/slot/staggered_classes.hpp"
#include "heapsmith/span.hpp"
#include "support/model.hpp"
#include "support/shards.hpp"

namespace slot_turnover_test {
namespace {

using namespace heapsmith;
struct Classes : slot::StaggeredClasses<512 * kKiB> {};
using Slots = SlotHeap<Classes, GrowthHeap<Spans<kCacheLine>>>;

constexpr std::size_t kSize = 20000;

struct WithBlocks {
  test::HeldClock clock;
  Slots heap;
  std::vector<void*> blocks = std::vector<void*>(200);

  WithBlocks() {
    std::ranges::generate(blocks, [&] { return make(); });
  }
  WithBlocks(const WithBlocks&) = delete;
  WithBlocks& operator=(const WithBlocks&) = delete;
  ~WithBlocks() {
    std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
  }

  void* make() { return std::memset(heap.malloc(kSize), 1, kSize); }

  /// Gives how many of the blocks are then slots.
  std::size_t replace_all(int times, std::uint64_t pause_ms = 0) {
    for (; times > 0; --times) {
      std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
      std::ranges::generate(blocks, [&] { return make(); });
      clock.pass(pause_ms);
    }
    return std::ranges::count_if(blocks, [&](void* block) { return heap.class_of(block) != 0; });
  }
};

TEST_CASE_FIXTURE(WithBlocks,
                  "long blocks become slots as they keep being replaced, and spans when that stops") {
  CHECK(replace_all(0) == 0);
  CHECK(replace_all(4) < blocks.size() / 8);
  CHECK(replace_all(400) > blocks.size() * 9 / 10);
  CHECK(replace_all(10, 2000) < blocks.size() / 16);
}

TEST_CASE_FIXTURE(WithBlocks, "long blocks earn few slots in a heap that is overdrawn") {
  heap.set_overdrawn(true);
  CHECK(replace_all(100) < blocks.size() / 4);
}

TEST_CASE("over a parent with a unit of 16 KiB, every block that has a class is a slot") {
  SlotHeap<slot::FineClasses<64 * kKiB>, GrowthHeap<TableHeap<Spans<slot::kUnit>>>> heap;
  void* block = heap.malloc(kSize);
  CHECK(heap.class_of(block) != 0);
  heap.free(block);
  test::check_model(heap, {.steps = 500, .largest_bits = 19, .live = 32});
}

}  // namespace
}  // namespace slot_turnover_test
