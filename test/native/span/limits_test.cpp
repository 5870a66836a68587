// The span policies when the program is idle, near a limit, or on a system whose huge pages stall.

#include <doctest.h>

#include <vector>

#include "heapsmith/span.hpp"
#include "support/mock_groups.hpp"
#include "support/mock_pages.hpp"
#include "support/mock_spans.hpp"

namespace span_limits_test {
namespace {

using namespace heapsmith;
using span::Fate;
using span::Paging;
using span::Span;
using test::MockSpans;

using Policies = HugePageHeap<RetainingHeap<MockSpans>>;
constexpr std::size_t kNever = 86400000;

TEST_CASE("RetainingHeap tidies what has aged, and all once the program is quiet") {
  RetainingHeap<MockSpans> heap;
  heap.set_retention({.warm_ms = kNever});
  heap.give(*heap.place({32 * kMiB}), Fate::keep);
  CHECK(heap.tidy(Tidying::aged).bytes == (32 * kMiB) - heap.retention().least_kept);
  CHECK(heap.tidy(Tidying::all).bytes == 0);
  CHECK(heap.usage().kept == 0);
}

TEST_CASE("RetainingHeap's surplus is what glibc would not keep") {
  RetainingHeap<MockSpans> heap;
  heap.set_retention({.warm_ms = kNever});
  const auto kept_after_freeing = [&](std::size_t count, std::size_t length) {
    std::vector<Span*> blocks(count);
    std::ranges::generate(blocks, [&] { return heap.place({length}); });
    for (Span* block : blocks) {
      heap.give(*block, Fate::keep);
    }
    heap.tidy(Tidying::surplus);
    return heap.usage().kept / kMiB;
  };
  CHECK(kept_after_freeing(3, kMiB) == 3);
  CHECK(kept_after_freeing(20, kMiB) == 2);
  CHECK(kept_after_freeing(1, 40 * kMiB) == 2);
  CHECK(kept_after_freeing(2, 8 * kMiB) == 16);
  CHECK(kept_after_freeing(5, 8 * kMiB) == 8);
}

TEST_CASE("a reading of the cgroup that fails leaves the last one standing") {
  const test::MockGroups tree("0::/a\n");
  tree.set("a/memory.max", 100 * kMiB);
  tree.set("a/memory.current", 90 * kMiB);
  RetainingHeap<MockSpans> heap;
  Span* block = heap.place({8 * kMiB});
  CHECK(heap.is_pressed());
  tree.write("/sys/fs/cgroup/a/memory.current", "");
  heap.tidy(Tidying::aged);
  CHECK(heap.is_pressed());
  heap.give(*block, Fate::release);
}

TEST_CASE("giving locked memory back does not use up the mappings, and what stays is zero") {
  test::Kernel kernel;
  kernel.most_tracts = 16;
  SpanHeap<16 * kKiB, test::MockPages> heap;
  std::vector<Span*> blocks(100);
  for (Span*& block : blocks) {
    block = heap.place({16 * kKiB});
    block->start[0] = std::byte{1};
  }
  kernel.locked = true;
  for (std::size_t index = 0; index < blocks.size(); index += 2) {
    heap.give(*blocks[index], Fate::release);
  }
  CHECK(kernel.ranges.size() <= kernel.most_tracts);
  for (std::size_t index = 0; index < blocks.size(); index += 2) {
    blocks[index] = heap.place({16 * kKiB});
    CHECK((blocks[index]->reused > 0 || blocks[index]->start[0] == std::byte{0}));
  }
  kernel.locked = false;
  for (Span* block : blocks) {
    heap.give(*block, Fate::keep);
  }
}

TEST_CASE("free memory does not take a heap past its soft limit, but live memory may") {
  Policies heap;
  heap.set_retention({.warm_ms = kNever, .soft_limit = 40 * kMiB});
  Span* live = heap.place({24 * kMiB});
  CHECK(heap.dense_paging() != Paging::plain);
  Span* freed = heap.place({32 * kMiB});
  REQUIRE(freed != nullptr);
  CHECK(heap.dense_paging() == Paging::plain);
  heap.give(*freed, Fate::keep);
  CHECK(heap.usage().kept == 16 * kMiB);
  heap.give(*live, Fate::keep);
}

TEST_CASE("a heap keeps less as its cgroup, or one above it, nears the limit") {
  const test::MockGroups groups("0::/pod/app\n");
  groups.set("pod/memory.max", 1000 * kMiB);
  groups.set("pod/memory.current", 600 * kMiB);
  Policies heap;
  heap.set_retention({.warm_ms = kNever});
  // 400 MiB are left beside the block, and so 600 without it.
  heap.give(*heap.place({.length = 200 * kMiB, .filling = span::Filling::filled}), Fate::keep);
  CHECK(heap.usage().kept == 120 * kMiB);
  CHECK(heap.dense_paging() != Paging::plain);

  groups.set("pod/memory.current", 920 * kMiB);
  const Waiting roomy = heap.tidy(Tidying::aged);
  CHECK(heap.usage().kept == 40 * kMiB);

  groups.set("pod/memory.current", 1000 * kMiB);
  CHECK(heap.tidy(Tidying::aged).within_ms < roomy.within_ms);
  heap.tidy(Tidying::aged);
  heap.tidy(Tidying::aged);
  CHECK(heap.usage().kept < kMiB);
  CHECK(heap.dense_paging() == Paging::plain);
}

TEST_CASE("a large block that is never touched does not count against the cgroup") {
  const test::MockGroups groups("0::/app\n");
  groups.set("app/memory.max", 400 * kMiB);
  groups.set("app/memory.current", 0);
  Policies heap;
  Span* first = heap.place({8 * kMiB});
  Span* untouched = heap.place({512 * kMiB});
  CHECK_FALSE(heap.is_pressed());
  heap.give(*untouched, Fate::release);
  heap.give(*first, Fate::release);
}

TEST_CASE("stalls bring ever longer pauses, and sound faults end them") {
  span::Stalls stalls;
  stalls.note_fault(true, 0);
  CHECK_FALSE(stalls.back_off(0));
  stalls.note_fault(true, 0);
  CHECK((stalls.back_off(999) && !stalls.back_off(1000)));
  stalls.note_fault(true, 1000);
  CHECK((stalls.back_off(2999) && !stalls.back_off(3000)));
  for (int fault = 0; fault < 8; ++fault) {
    stalls.note_fault(false, 3000);
  }
  stalls.note_fault(true, 3000);
  stalls.note_fault(true, 3000);
  CHECK((stalls.back_off(3999) && !stalls.back_off(4000)));
}

/// A system that grants every advice, and works hard for each page that it is asked to fault in.
struct StallingPages : span::SystemPages {
  static bool advise(std::byte* start, std::size_t length, pages::Advice advice) noexcept {
    const std::uint64_t end = host::thread_nanoseconds().value_or(0) + span::Stalls::kStallNs;
    while (advice == pages::Advice::populate && host::thread_nanoseconds().value_or(end) < end) {
    }
    return SystemPages::advise(start, length, advice) || advice == pages::Advice::huge;
  }
};

TEST_CASE("a heap notices that huge pages stall, and then asks for none") {
  SpanHeap<kPageSize, StallingPages> spans;
  for (int block = 0; block < 2; ++block) {
    CHECK_FALSE(spans.huge_pages_stall());
    spans.give(*spans.place({.length = kHugePageSize, .paging = Paging::huge}), Fate::release);
  }
  HugePageHeap<MockSpans> heap;
  heap.stalls = spans.huge_pages_stall();
  CHECK(heap.stalls);
  CHECK(heap.dense_paging() == Paging::batched);
}

}  // namespace
}  // namespace span_limits_test
