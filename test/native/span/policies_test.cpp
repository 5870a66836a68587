// The layers above `SpanHeap`, each alone over `MockSpans`.

#include <doctest.h>

#include <cstring>
#include <vector>

#include "heapsmith/span.hpp"
#include "support/mock_spans.hpp"
#include "support/model.hpp"
#include "support/process.hpp"
#include "support/span_model.hpp"

namespace span_policies_test {
namespace {

using namespace heapsmith;
using span::Fate;
using span::From;
using span::Paging;
using span::Span;
using test::MockSpans;

constexpr std::size_t kUnit = MockSpans::unit;
constexpr std::size_t kNever = 86400000;

TEST_CASE_TEMPLATE("a span policy matches the model", H, RetainingHeap<MockSpans>, HugePageHeap<MockSpans>,
                   TableHeap<MockSpans>) {
  for (const unsigned refuse_one_in : {0, 4}) {
    H heap;
    heap.refuse_one_in = refuse_one_in;
    test::SpanModel(heap, 1).run(300);
  }
}

TEST_CASE_TEMPLATE("a heap of spans matches the model", H, BlockHeap<MockSpans>, GrowthHeap<MockSpans>) {
  for (const unsigned refuse_one_in : {0, 4}) {
    H heap;
    heap.refuse_one_in = refuse_one_in;
    test::check_model(heap, {.steps = 300, .largest_bits = 21, .live = 12, .may_fail = refuse_one_in > 0});
  }
}

TEST_CASE("RetainingHeap keeps freed memory up to its bounds") {
  RetainingHeap<MockSpans> heap;
  std::size_t expected = 0;
  Span* other = nullptr;
  heap.set_retention({.warm_ms = kNever, .most_kept = 8 * kMiB, .least_kept = 64 * kMiB});
  SUBCASE("with nothing live") { expected = 8 * kMiB; }
  SUBCASE("and half of what is live") {
    other = heap.place({10 * kMiB});
    expected = 13 * kMiB;
  }
  SUBCASE("within the process's limits") { expected = heap.spare = kMiB; }
  SUBCASE("which may be 0") { heap.set_retention({.most_kept = 0}); }
  heap.give(*heap.place({32 * kMiB}), Fate::keep);
  CHECK(heap.usage().kept == expected);
  CHECK(heap.usage().returned == (32 * kMiB) - expected);
  if (other != nullptr) {
    heap.give(*other, Fate::keep);
  }
}

TEST_CASE("RetainingHeap lets warm memory expire, all but the least") {
  RetainingHeap<MockSpans> heap;
  heap.set_retention({.warm_ms = kNever});
  heap.give(*heap.place({32 * kMiB}), Fate::keep);
  heap.age();
  CHECK(heap.usage().kept == 32 * kMiB);
  heap.set_retention({.warm_ms = 0, .least_kept = kMiB});
  heap.age();
  CHECK(heap.usage().kept == kMiB);
}

TEST_CASE("RetainingHeap gives warm memory for cold that would raise the peak") {
  RetainingHeap<MockSpans> heap;
  heap.set_retention({.warm_ms = kNever});
  heap.give(*heap.place({64 * kMiB}), Fate::keep);
  Span* small = heap.place({.length = kMiB, .from = From::cold});
  CHECK(heap.usage().kept == 64 * kMiB);
  Span* large = heap.place({.length = 63 * kMiB, .from = From::cold});
  CHECK(heap.peak_bytes() == 64 * kMiB);
  CHECK(heap.usage().kept < 32 * kMiB);
  heap.give(*small, Fate::keep);
  heap.give(*large, Fate::keep);
}

TEST_CASE("BlockHeap zeroes only what was warm") {
  BlockHeap<MockSpans> heap;
  heap.counts.kept = 4 * kUnit;
  auto* block = static_cast<std::byte*>(heap.malloc_zeroed(kMiB));
  CHECK(pages::count_resident(block, kMiB) == 4 * kUnit / kPageSize);
  CHECK(test::looks_zeroed(block, kMiB));
  CHECK(test::last_words([&] { heap.free(block + kUnit); }).starts_with("heapsmith: invalid free"));
  heap.free(block);
}

TEST_CASE("GrowthHeap grows in place, or else by remapping, or else by a copy") {
  GrowthHeap<MockSpans> heap;
  void* block = heap.malloc(4 * kMiB);
  test::write_pattern(block, kPageSize, 1);
  CHECK(heap.resize(block, 5 * kMiB) == block);
  heap.extends = false;
  block = heap.resize(block, 6 * kMiB);
  CHECK(heap.stats().remaps.value() == 1);
  CHECK(heap.stats().moves.value() == 0);
  heap.remaps = false;
  block = heap.resize(block, 7 * kMiB);
  CHECK(heap.stats().moves.value() == 1);
  heap.refuse_one_in = 1;
  CHECK(heap.resize(block, 16 * kMiB) == nullptr);
  CHECK(test::has_pattern(block, kPageSize, 1));
  heap.free(block);
}

TEST_CASE("GrowthHeap takes its shortest way only for a block that grows, and has the capacity") {
  GrowthHeap<MockSpans> heap;
  auto* block = static_cast<std::byte*>(heap.malloc((4 * kMiB) - 100));
  CHECK_FALSE(heap.grow_within(block, (4 * kMiB) + 1));
  block = static_cast<std::byte*>(heap.resize(block, (4 * kMiB) + 1));
  const std::size_t capacity = heap.usable_size(block);
  CHECK_FALSE(heap.grow_within(block + 16, capacity));
  CHECK_FALSE(heap.grow_within(block, capacity + 1));
  CHECK_FALSE(heap.grow_within(block, kMiB));
  CHECK(heap.grow_within(block, capacity));
  CHECK_FALSE(heap.grow_within(block, capacity - 1));
  heap.free(block);
}

TEST_CASE("GrowthHeap gives huge pages to a growing block only if it is dense") {
  for (const bool dense : {false, true}) {
    GrowthHeap<MockSpans> heap;
    void* block = std::memset(heap.malloc(4 * kMiB), 1, dense ? 4 * kMiB : kPageSize);
    block = heap.resize(block, 8 * kMiB);
    CHECK(heap.last.paging == (dense ? Paging::huge : Paging::plain));
    heap.free(block);
  }
}

TEST_CASE("GrowthHeap packs a block among the fixed ones while it is short and its steps are long") {
  GrowthHeap<MockSpans> heap;
  heap.extends = false;
  const std::vector<char> dense(128 * kKiB, 1);
  void* block = heap.malloc_growing(2 * dense.size(), dense.data(), dense.size());
  const auto is_packed_at = [&](std::size_t size) {
    heap.trim();
    block = heap.resize(std::memset(block, 1, heap.usable_size(block)), size);
    CHECK(std::memcmp(block, dense.data(), dense.size()) == 0);
    return !heap.last.growing;
  };
  CHECK(is_packed_at(kMiB));
  SUBCASE("a short step") { CHECK_FALSE(is_packed_at(kMiB + kUnit)); }
  SUBCASE("whole huge pages") { CHECK_FALSE(is_packed_at(4 * kMiB)); }
  heap.free(block);
}

TEST_CASE("GrowthHeap releases a large shrink, keeps a smaller one, and ignores a slight one") {
  GrowthHeap<MockSpans> heap;
  void* block = heap.malloc(16 * kMiB);
  CHECK(heap.resize(block, kMiB) == block);
  CHECK(heap.usage().returned == 15 * kMiB);
  CHECK(heap.resize(block, kMiB - kUnit) == block);
  CHECK(heap.usage().kept == 0);
  CHECK(heap.resize(block, kMiB / 2) == block);
  CHECK(heap.usage().kept == kMiB / 2);
  heap.free(block);
}

}  // namespace
}  // namespace span_policies_test
