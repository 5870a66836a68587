// The shared property test, over every layer and the compositions that users start from.

#include "support/model.hpp"

#include <doctest.h>

#include <memory>
#include <thread>

#include <vector>

#include "heapsmith/layers.hpp"
#include "support/mock_heap.hpp"

namespace {

using namespace heapsmith;
using Bare = test::MockHeap<>;
using Able = test::AbleMockHeap;
using Classes = GeometricClasses<16, 2, 4096>;

template <Heap Super>
struct QuietTraceHeap : TraceHeap<Super> {
  QuietTraceHeap() { this->trace_to(-1); }
};

/// Small enough for the mock to fill quickly, and for the model to run it full.
struct SmallXallocHeap : XallocHeap<Able> {
  SmallXallocHeap() : XallocHeap(256 * kKiB) {}
};

/// The ledger outlives the heap, and then fails the test unless the destructor gave everything back.
template <class H>
void check_over_mock(test::Load load = {}) {
  for (const unsigned refuse_one_in : {0U, 5U}) {
    const test::Ledger ledger(refuse_one_in);
    H heap;
    load.may_fail = load.may_fail || refuse_one_in > 0;
    test::check_model(heap, load, refuse_one_in);
  }
}

TEST_CASE_TEMPLATE("layers follow the model", H, FreelistHeap<Able, 64>, BoundedFreelistHeap<3, Able>,
                   AdaptHeap<DLList, Able, 200>, ChunkHeap<4096, Able>,
                   CoalesceHeap<Classes, CoalesceableHeap<Able>, Rounding::none, 8192, 16384>,
                   HybridHeap<100, Able, Able>, HybridHeap<100, OwnedHeap<Bare>, test::MockHeap<8>>,
                   SegHeap<Classes, Able>, StrictSegHeap<Classes, Able, BoundedList<2>>,
                   ThresholdHeap<1000, SegHeap<Classes, Able>>, SelectMmapHeap<4096, Able>,
                   SizeHeap<test::MockHeap<8>>, SizeHeap<Able>, CoalesceableHeap<Able>, TrackedHeap<Able>,
                   OwnedHeap<Able>, AlignedHeap<Able>, ANSIWrapper<Bare>, DebugHeap<Able>, ProfileHeap<Able>,
                   QuietTraceHeap<Able>, FreeCheckHeap<Able>, MeteredHeap<Able>, MapMeteredHeap<Able>,
                   ZoneHeap<Able, 4096>, KingsleyOver<Bare>, CoalescingKingsleyOver<Bare>, LeaOver<Able>) {
  check_over_mock<H>();
}

TEST_CASE_TEMPLATE("layers with a limit follow the model", H, SmallXallocHeap, FreelistHeap<Bare>) {
  check_over_mock<H>({.may_fail = true});
}

TEST_CASE_TEMPLATE("thread-safe layers follow the model, on several threads too", H,
                   ANSIWrapper<LockedHeap<KingsleyOver<Bare>>>, UniqueHeap<Able>,
                   ThreadHeap<KingsleyOver<UniqueHeap<Bare>>, 2>, PHOThreadHeap<LeaOver<Able>, 4>) {
  check_over_mock<H>({.steps = 500});
  const test::Ledger ledger;
  H heap;
  test::check_model_on_threads(heap, {.steps = 300, .largest_bits = 12});
}

using HomeLea = HomeThreadHeap<4 * kKiB, MeteredHeap<LeaHeap>, 3>;

TEST_CASE_TEMPLATE("a heap for each thread follows the model, and is empty once they have ended", H, HomeLea,
                   ThreadListsHeap<LeaQuickClasses, TaggedBlock::peek_size, HomeLea>) {
  const auto heap = std::make_unique<H>();
  test::check_model_on_threads(*heap, {.steps = 1500, .largest_bits = 10});
  test::check_model_on_threads(*heap, {.steps = 200, .largest_bits = 18});
  Usage usage;
  heap->add_usage(usage);
  CHECK(usage.live < kKiB);
}

TEST_CASE("HomeThreadHeap: threads do not share pages, and a block goes back to the heap that made it") {
  const auto heap = std::make_unique<HomeThreadHeap<4 * kKiB, LeaHeap, 251>>();
  std::thread([&] {
    void* block = heap->malloc(64);
    std::thread([&] {
      void* own = heap->malloc(64);
      CHECK(address_of(own) / kPageSize != address_of(block) / kPageSize);
      heap->free(block);
      CHECK(heap->malloc(64) != block);
    }).join();
    CHECK(heap->malloc(64) == block);
  }).join();
}

TEST_CASE_TEMPLATE("top heaps follow the model on several threads", H, MallocHeap, MmapHeap) {
  H heap;
  test::check_model_on_threads(heap, {.steps = 200});
}

TEST_CASE_TEMPLATE("heaps over the system follow the model", H, SbrkHeap, KingsleyHeap,
                   CoalescingKingsleyHeap, LeaHeap) {
  H heap;
  test::check_model(heap, {.steps = 1500, .largest_bits = 18});
  test::check_model(heap, {.steps = 6000, .largest_bits = 10, .live = 2000}, 2);
}

TEST_CASE_TEMPLATE("heaps in a caller's buffer follow the model, and run full", H, BufferHeap,
                   LeaOver<BufferHeap>) {
  std::vector<std::byte> buffer(64 * kKiB);
  H heap{std::span(buffer).subspan(3)};
  test::check_model(heap, {.may_fail = true});
}

}  // namespace
