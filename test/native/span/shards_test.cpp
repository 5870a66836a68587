// The span layers with several shards.

#include <doctest.h>

#include <array>
#include <vector>

#include "heapsmith/span.hpp"
#include "support/audit.hpp"
#include "support/mock_spans.hpp"
#include "support/shards.hpp"
#include "support/span_model.hpp"

namespace span_shards_test {
namespace {

using namespace heapsmith;
using span::Fate;
using span::From;
using span::Span;
using test::in_shard;

constexpr std::size_t kUnit = 16 * kKiB;
using Bare = SpanHeap<kUnit, test::MockPages>;
using Retaining = RetainingHeap<Bare>;

TEST_CASE("SpanHeap matches the model, and keeps its seams, as its shards borrow from each other") {
  test::Kernel kernel;
  SUBCASE("when all goes well") {}
  SUBCASE("when system calls fail") { kernel.refuse_one_in = 3; }
  SUBCASE("under a limit on addresses") { kernel.limit = 12 * kMiB; }
  SUBCASE("with few mappings") { kernel.most_tracts = 4; }
  Bare heap;
  test::SpanModel model(heap, 1);
  std::size_t seams = 0;
  for (unsigned round = 0; round < 40; ++round) {
    in_shard(round % 3, [&] { model.run(40); });
    for (const Span* block : test::audit_spans(heap)) {
      seams += span::Tracts<kUnit>::shard_past<span::Side::below>(*block) ? 1 : 0;
    }
  }
  CHECK(seams > 0);
}

template <class H>
void cycle(H& heap, int times, std::size_t length) {
  for (; times > 0; --times) {
    heap.give(*heap.place({length}), Fate::keep);
  }
}

TEST_CASE("a shard takes another's warm memory in bulk before any cold, and cold spans become one again") {
  const test::Kernel kernel;
  Bare heap;
  Span* last = nullptr;
  in_shard(0, [&] {
    cycle(heap, 1, (32 * kMiB) + kUnit);
    Span* large = heap.place({32 * kMiB});
    last = heap.place({kUnit});
    heap.give(*large, Fate::keep);
  });
  const std::size_t taken = heap.bytes_taken();
  std::vector<Span*> blocks;
  for (unsigned round = 0; round < 8; ++round) {
    in_shard(1 + (round % 2), [&] {
      blocks.push_back(heap.place({kUnit}));
      blocks.push_back(heap.place({2 * kMiB}));
      CHECK(heap.usage_of(blocks.back()->shard).live > 0);
    });
    CHECK((round > 0 || heap.usage_of(blocks.back()->shard).kept >= 8 * kUnit));
  }
  CHECK(heap.bytes_taken() == taken);
  for (Span* block : blocks) {
    heap.give(*block, Fate::keep);
  }
  heap.release(SIZE_MAX);
  test::audit_spans(heap);
  const std::size_t maps = kernel.maps;
  in_shard(3, [&] { cycle(heap, 1, 32 * kMiB); });
  CHECK(kernel.maps == maps);
  heap.give(*last, Fate::keep);
}

TEST_CASE("a shard keeps the memory that it cycles through, until it stops") {
  const test::Kernel kernel;
  test::HeldClock clock;
  Retaining heap;
  heap.set_retention({.least_kept = 64 * kMiB});
  heap.tidy(Tidying::aged);
  for (unsigned shard = 0; shard < 3; ++shard) {
    in_shard(shard, [&] { cycle(heap, 100, 8 * kMiB); });
  }
  CHECK(heap.usage().kept == 24 * kMiB);
  CHECK(heap.usage().returned == 0);
  for (int period = 0; period < 2; ++period) {
    clock.pass(heap.retention().warm_ms);
    heap.tidy(Tidying::aged);
  }
  in_shard(3, [&] { cycle(heap, 1, 8 * kMiB); });
  CHECK(heap.usage().kept == 24 * kMiB);
}

TEST_CASE("a shard that cycles through part of a huge page does not lose that part with the rest") {
  const test::Kernel kernel;
  Bare heap;
  heap.give(*heap.place({.length = 256 * kKiB, .paging = span::Paging::huge}), Fate::keep);
  REQUIRE(heap.usage().kept == kHugePageSize);
  CHECK(heap.release_from(0, 512 * kKiB) == 0);
  CHECK(heap.release_from(0, kHugePageSize - (256 * kKiB)) == kHugePageSize - (256 * kKiB));
  CHECK(heap.usage().kept == 256 * kKiB);
  test::audit_spans(heap);
}

TEST_CASE("many shards that grow together make few mappings") {
  const test::Kernel kernel;
  Bare heap;
  std::vector<Span*> blocks;
  for (unsigned round = 0; round < 256; ++round) {
    in_shard(round % 4, [&] { blocks.push_back(heap.place({kMiB})); });
  }
  CHECK(kernel.maps <= 16);
  for (Span* block : blocks) {
    heap.give(*block, Fate::keep);
  }
}

TEST_CASE("once cold memory outweighs the blocks, a short one takes a cold gap and spares a long warm span") {
  const test::Kernel kernel;
  Bare heap;
  cycle(heap, 1, 16 * kMiB);
  const auto [gap, low, warm, high, rest] =
      std::array{heap.place({2 * kUnit}), heap.place({kUnit}), heap.place({kMiB}), heap.place({kUnit}),
                 heap.place({(15 * kMiB) - (4 * kUnit)})};
  const std::byte* const gap_start = gap->start;
  const std::byte* const warm_start = warm->start;
  heap.give(*gap, Fate::release);
  heap.give(*warm, Fate::keep);
  const auto start_for = [&](span::Request request) -> const std::byte* {
    Span* block = heap.place(request);
    const std::byte* start = block != nullptr ? block->start : nullptr;
    if (block != nullptr) {
      heap.give(*block, block->reused > 0 ? Fate::keep : Fate::release);
    }
    return start;
  };
  CHECK(start_for({kUnit}) == warm_start);
  heap.truncate(*rest, kUnit, Fate::release);
  CHECK(start_for({.length = kUnit, .paging = span::Paging::huge}) == gap_start);
  CHECK(start_for({.length = kUnit, .from = From::warm}) == nullptr);
  CHECK(start_for({4 * kUnit}) == warm_start);
  for (Span* block : {low, high, rest}) {
    heap.give(*block, Fate::keep);
  }
}

TEST_CASE("the shards together keep no more than the heap may, whatever each kept before") {
  const test::Kernel kernel;
  const test::HeldClock clock;
  Retaining heap;
  heap.set_retention({.most_kept = 10 * kMiB});
  std::vector<Span*> blocks;
  for (unsigned shard = 0; shard < 4; ++shard) {
    in_shard(shard, [&] {
      cycle(heap, 100, 8 * kMiB);
      blocks.push_back(heap.place({8 * kMiB}));
    });
  }
  for (Span* block : blocks) {
    heap.give(*block, Fate::keep);
  }
  CHECK(heap.usage().kept <= 10 * kMiB);
}

/// Stands in for a helper thread that is due at a given time, or for none.
struct Attention : Backlog {
  explicit Attention(std::uint64_t overdue_ms) {
    expected_ = true;
    overdue_at_ms_ = overdue_ms;
  }
  Attention(const Attention&) = delete;
  Attention& operator=(const Attention&) = delete;
  ~Attention() {
    expected_ = false;
    overdue_at_ms_ = 0;
  }
};

TEST_CASE("with no helper, each shard keeps the buffer that it cycles through") {
  const test::Kernel kernel;
  const test::HeldClock clock;
  const Attention none(0);
  Retaining heap;
  const auto take_turns = [&] {
    for (unsigned shard = 0; shard < 4; ++shard) {
      in_shard(shard, [&] { cycle(heap, 100, 4 * kMiB); });
    }
    return heap.usage().returned;
  };
  const std::size_t returned = take_turns();
  CHECK(take_turns() == returned);
  CHECK(heap.usage().kept == 16 * kMiB);
}

TEST_CASE("a helper that is a little late costs no surplus, and one that is long overdue does") {
  const test::Kernel kernel;
  test::HeldClock clock;
  const Attention late(host::coarse_milliseconds());
  Retaining heap;
  heap.set_retention({.warm_ms = 60000});
  clock.pass(500);
  cycle(heap, 1, 64 * kMiB);
  CHECK(heap.usage().kept == 64 * kMiB);
  clock.pass(5000);
  cycle(heap, 1, 64 * kMiB);
  CHECK(heap.usage().kept <= 4 * kMiB);
}

/// Notes the highest place that it has been asked for.
struct HintedPages : test::MockPages {
  static inline std::uintptr_t furthest = 0;

  static std::byte* map(std::byte* wanted, std::size_t length, std::size_t boundary) noexcept {
    furthest = std::max(furthest, wanted != nullptr ? address_of(wanted) + length : 0);
    return MockPages::map(wanted, length, boundary);
  }
};

TEST_CASE("an impossible request does not lead the heap past the addresses that it can file") {
  const test::Kernel kernel;
  SpanHeap<kUnit, HintedPages> heap;
  cycle(heap, 1, kUnit);
  CHECK(heap.place({std::size_t{1} << 48U}) == nullptr);
  CHECK(HintedPages::furthest > 0);
  CHECK(HintedPages::furthest <= std::uintptr_t{1} << kAddressBits);
}

TEST_CASE("a heap that has unmapped all that it had goes on in the same place") {
  const test::Kernel kernel;
  Bare heap;
  const auto first_place = [&] {
    Span* block = heap.place({kUnit});
    const std::uintptr_t start = address_of(block->start);
    heap.give(*block, Fate::keep);
    heap.trim();
    return start;
  };
  // The first grounds that it tries may be those of heaps that live on.
  for (int attempt = 0; attempt < 8; ++attempt) {
    first_place();
  }
  const std::uintptr_t first = first_place();
  CHECK(kernel.mapped == 0);
  const std::uintptr_t second = first_place();
  CHECK(std::max(first, second) - std::min(first, second) < kGiB);
}

/// Counts the looks at the whole heap.
struct Watched : Bare {
  mutable int looks = 0;
  [[nodiscard]] Usage usage() const noexcept { return ++looks, Bare::usage(); }
};

TEST_CASE("in a steady state the retention policy looks at the whole heap once in a tick") {
  const test::Kernel kernel;
  test::HeldClock clock;
  RetainingHeap<Watched> heap;
  cycle(heap, 2, 4 * kMiB);
  heap.looks = 0;
  cycle(heap, 100, 4 * kMiB);
  CHECK(heap.looks == 0);
  clock.pass(kTickMs);
  cycle(heap, 1, 4 * kMiB);
  const int in_one = heap.looks;
  cycle(heap, 100, 4 * kMiB);
  CHECK(in_one > 0);
  CHECK(heap.looks == in_one);
}

TEST_CASE("a block that is not filled grows through no warm memory that filled ones have left") {
  GrowthHeap<Spans<kPageSize>> heap;
  heap.free(heap.malloc_for(64 * kMiB, span::Filling::filled));
  std::array<void*, 3> blocks{};
  for (void*& block : blocks) {
    block = heap.malloc(256 * kKiB);
    for (std::size_t size = 512 * kKiB; size <= 4 * kMiB; size *= 2) {
      block = heap.resize(block, size);
    }
  }
  CHECK(heap.usage().kept + heap.usage().returned >= 62 * kMiB);
  for (void* block : blocks) {
    heap.free(block);
  }
}

}  // namespace
}  // namespace span_shards_test
