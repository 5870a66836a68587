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
using span::Filling;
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

/// The paging of each of `count` cold blocks, of which every `stride`th byte is written.
std::vector<Paging> pagings(HugePageHeap<MockSpans>& heap, span::Request request, int count,
                            std::size_t stride) {
  std::vector<Paging> all;
  for (; count > 0; --count) {
    Span& block = *heap.place(request);
    all.push_back(heap.last.paging);
    for (std::size_t offset = 0; offset < block.length; offset += stride) {
      block.start[offset] = std::byte{1};
    }
    heap.give(block, Fate::release);
  }
  return all;
}

TEST_CASE("HugePageHeap gives dense paging only on evidence") {
  HugePageHeap<MockSpans> heap;
  SUBCASE("where huge pages may be used") {}
  SUBCASE("where they may not") {
    heap.use_huge_pages(false);
    CHECK(heap.dense_paging() == Paging::batched);
  }
  const std::vector<Paging> plain(12, Paging::plain);
  CHECK(pagings(heap, {kMiB}, 12, 64 * kKiB) == plain);
  CHECK(pagings(heap, {.length = kMiB, .filling = Filling::unproven}, 12, kPageSize) == plain);
  CHECK(pagings(heap, {kMiB}, 2, kPageSize) == std::vector{Paging::plain, heap.dense_paging()});
  // Blocks from `calloc` need evidence of their own.
  CHECK(pagings(heap, {.length = 8 * kMiB, .filling = Filling::zeroed}, 12, 64 * kKiB) == plain);
  const auto of_slots = pagings(heap, {.length = 4 * kUnit, .filling = Filling::filled}, 64, kMiB);
  CHECK(of_slots.front() == Paging::plain);
  CHECK(of_slots.back() == heap.dense_paging());
}

TEST_CASE("HugePageHeap ends its trials at the first sparse block") {
  HugePageHeap<MockSpans> heap;
  const Paging first = heap.dense_paging() == Paging::huge ? Paging::huge : Paging::plain;
  CHECK(pagings(heap, {8 * kMiB}, 3, kMiB) == std::vector{first, Paging::plain, Paging::plain});
}

TEST_CASE("HugePageHeap lends only so much warm memory to large zeroed blocks") {
  HugePageHeap<MockSpans> heap;
  heap.counts.kept = 256 * kMiB;
  const span::Request table{.length = 20 * kMiB, .filling = Filling::zeroed};
  Span* first = heap.place(table);
  Span* second = heap.place(table);
  CHECK(first->reused == table.length);
  CHECK(second->reused == 0);
  heap.give(*first, Fate::keep);
  Span* third = heap.place(table);
  CHECK(third->reused == table.length);
  heap.give(*second, Fate::keep);
  heap.give(*third, Fate::keep);
}

template <std::uint64_t Nanoseconds>
struct Faults {
  static std::uint64_t nanoseconds() noexcept { return Nanoseconds; }
};

/// The request for the last of some tables, of which every `stride`th byte is written. The first few are
/// cold.
template <class H>
span::Request last_table(H& heap, std::size_t length, std::size_t stride) {
  for (int count = 0; count < 16; ++count) {
    heap.counts.kept = count < 12 ? 0 : 64 * kMiB;
    Span& block = *heap.place({.length = length, .filling = Filling::zeroed});
    for (std::size_t offset = 0; offset < length; offset += stride) {
      block.start[offset] = std::byte{1};
    }
    heap.give(block, Fate::keep);
  }
  return heap.last;
}

TEST_CASE("TableHeap gives sparse tables cold memory where that is cheaper than clearing") {
  TableHeap<MockSpans, Faults<1000>> heap;
  CHECK(last_table(heap, 2 * kMiB, 64 * kKiB).from == From::cold);
  CHECK(heap.usage().returned > 0);
  CHECK(last_table(heap, 8 * kUnit, 64 * kKiB).from == From::anywhere);
  CHECK(last_table(heap, 2 * kMiB, kPageSize).from == From::anywhere);

  TableHeap<MockSpans, Faults<9000>> on_slow_machine;
  const span::Request cleared = last_table(on_slow_machine, 2 * kMiB, 64 * kKiB);
  CHECK(cleared.from == From::anywhere);
  CHECK(cleared.filling == Filling::filled);
  CHECK(on_slow_machine.usage().returned == 0);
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

TEST_CASE("GrowthHeap takes its shortest way only for a growing block that has the capacity") {
  GrowthHeap<MockSpans> heap;
  auto* block = static_cast<std::byte*>(heap.malloc((4 * kMiB) - 100));
  CHECK_FALSE(heap.grow_within(block, 4 * kMiB));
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

TEST_CASE("GrowthHeap has few small blocks on trial at a time") {
  GrowthHeap<MockSpans> heap;
  const std::vector<char> dense(128 * kKiB, 1);
  for (int round = 0; round < 2; ++round) {
    std::array<void*, 40> blocks{};
    for (void*& block : blocks) {
      block = heap.malloc_growing(2 * dense.size(), dense.data(), dense.size());
    }
    CHECK(heap.is_huge(blocks.front()));
    CHECK_FALSE(heap.is_huge(blocks.back()));
    for (void* block : blocks) {
      heap.free(block);
    }
    heap.trim();
  }
}

TEST_CASE("GrowthHeap packs the blocks that get no trial, for as long as their steps are long") {
  GrowthHeap<MockSpans> heap;
  heap.extends = false;
  const std::vector<char> dense(128 * kKiB, 1);
  std::array<void*, 12> blocks{};
  for (void*& block : blocks) {
    block = heap.malloc_growing(2 * dense.size(), dense.data(), dense.size());
  }
  const auto is_packed_at = [&](std::size_t size) {
    std::memset(blocks.back(), 1, heap.usable_size(blocks.back()));
    blocks.back() = heap.resize(blocks.back(), size);
    CHECK(std::memcmp(blocks.back(), dense.data(), dense.size()) == 0);
    return heap.last.filling == Filling::filled && !heap.last.growing;
  };
  CHECK(is_packed_at(kMiB));
  CHECK(is_packed_at(3 * kMiB));
  SUBCASE("a short step") { CHECK_FALSE(is_packed_at((3 * kMiB) + kUnit)); }
  SUBCASE("a large size") { CHECK_FALSE(is_packed_at(10 * kMiB)); }
  for (void* block : blocks) {
    heap.free(block);
  }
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
