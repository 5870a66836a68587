// What the span layers guess of a program, and what those guesses may cost.

#include <doctest.h>

#include <algorithm>
#include <cstring>
#include <vector>

#include "heapsmith/preload/paced_trim.hpp"
#include "heapsmith/span.hpp"
#include "support/mock_spans.hpp"

namespace span_guesses_test {
namespace {

using namespace heapsmith;
using span::Fate;
using span::Filling;
using span::Paging;
using span::Span;
using test::MockSpans;

void touch(const Span& block, std::size_t stride) {
  for (std::size_t offset = 0; offset < block.length; offset += stride) {
    block.start[offset] = std::byte{1};
  }
}

/// A heap in which the program has touched 256 MiB.
template <class H = HugePageHeap<MockSpans>>
struct Large : H {
  Large() { this->counts.live = 256 * kMiB; }

  /// The bytes that were guessed to be filled, of `count` blocks of which every `stride`th byte is written.
  std::size_t guessed(span::Request request, int count, std::size_t stride) {
    std::size_t bytes = 0;
    for (; count > 0; --count) {
      Span& block = *this->place(request);
      bytes += this->last.paging != Paging::plain || (block.reused > 0 && !block.sparse) ? block.length : 0;
      touch(block, stride);
      this->give(block, Fate::release);
    }
    return bytes;
  }
};

TEST_CASE("HugePageHeap guesses only for a size and a call that it has seen filled") {
  Large heap;
  SUBCASE("where huge pages may be used") {}
  SUBCASE("where they may not") { heap.use_huge_pages(false); }
  CHECK(heap.guessed({kMiB}, 1, kPageSize) == 0);
  CHECK(heap.guessed({kMiB}, 100, kPageSize) > 80 * kMiB);
  heap.counts.kept = kGiB;
  CHECK(heap.guessed({kMiB / 4}, 100, 64 * kKiB) == 0);
  CHECK(heap.guessed({.length = kMiB, .filling = Filling::zeroed}, 100, 64 * kKiB) == 0);
}

TEST_CASE("HugePageHeap gives the first long block of a kind no warm memory") {
  Large heap;
  heap.counts.kept = 256 * kMiB;
  Span& block = *heap.place({8 * kMiB});
  CHECK(block.reused == 0);
  heap.give(block, Fate::release);
}

TEST_CASE("HugePageHeap loses no more than its credit when a habit changes") {
  Large heap;
  heap.guessed({kMiB}, 400, kPageSize);
  CHECK(heap.guessed({kMiB}, 400, kMiB) <= 2 * heap.allowance());
  CHECK(heap.guessed({kMiB}, 400, kPageSize) > 300 * kMiB);
}

TEST_CASE("HugePageHeap makes nothing resident ahead in a small heap") {
  HugePageHeap<MockSpans> heap;
  std::vector<Span*> pages;
  while (heap.usage().live < 8 * kMiB) {
    pages.push_back(heap.place({.length = MockSpans::unit, .filling = Filling::filled}));
    if (heap.usage().live <= kMiB) {
      CHECK(heap.last.paging == Paging::plain);
    }
  }
  CHECK(heap.last.paging == heap.dense_paging());
  for (Span* page : pages) {
    heap.give(*page, Fate::release);
  }
}

TEST_CASE("HugePageHeap learns that blocks are filled only after many have been made") {
  Large heap;
  for (const bool sparse : {true, false, false}) {
    std::vector<Span*> blocks(40);
    std::ranges::generate(blocks, [&] { return heap.place({kMiB}); });
    CHECK(static_cast<bool>(blocks.back()->sparse) == sparse);
    const std::size_t kept = heap.usage().kept;
    for (Span* block : blocks) {
      touch(*block, kPageSize);
      heap.give(*block, Fate::keep);
    }
    CHECK((heap.usage().kept - kept < 20 * kMiB) == sparse);
  }
}

TEST_CASE("Habit takes no reading for no evidence") {
  span::Habit habit;
  habit.learn(span::kWhole);
  CHECK(habit.is_dense());
  habit.learn(std::nullopt);
  CHECK(habit.is_sparse());
}

template <std::uint64_t Nanoseconds>
struct Faults {
  static std::uint64_t nanoseconds() noexcept { return Nanoseconds; }
};

/// Whether a table goes back when it is freed, after one like it.
template <class FaultCost>
bool is_released(std::size_t length, std::size_t stride) {
  Large<TableHeap<HugePageHeap<MockSpans>, FaultCost>> heap;
  const span::Request table{.length = length, .filling = Filling::zeroed};
  heap.guessed(table, 1, stride);
  heap.give(*heap.place(table), Fate::keep);
  return heap.usage().kept == 0;
}

TEST_CASE("TableHeap releases sparse tables where faults are cheaper than clearing") {
  CHECK(is_released<Faults<1000>>(2 * kMiB, 64 * kKiB));
  CHECK_FALSE(is_released<Faults<1000>>(128 * kKiB, 64 * kKiB));
  CHECK_FALSE(is_released<Faults<1000>>(2 * kMiB, kPageSize));
  CHECK_FALSE(is_released<Faults<9000>>(2 * kMiB, 64 * kKiB));
}

TEST_CASE("the padding of a table on the grid does not count as memory to clear") {
  TableHeap<Spans<kCacheLine>, Faults<1000>> heap;
  const span::Request request{.length = kMiB + kPageSize, .filling = Filling::zeroed};
  for (int round = 0; round < 6; ++round) {
    Span& table = *heap.place(request);
    std::memset(table.start, 1, kMiB / 2);
    heap.give(table, Fate::keep);
  }
  CHECK(heap.usage().returned < 2 * kMiB);
}

TEST_CASE("sparse and dense blocks do not reuse each other's memory") {
  SpanHeap<> heap;
  for (const bool sparse : {false, true}) {
    heap.give(*heap.place({.length = kMiB, .sparse = sparse}), Fate::keep);
    CHECK(heap.place({.length = kMiB, .from = span::From::warm, .sparse = !sparse}) == nullptr);
    Span* again = heap.place({.length = kMiB, .from = span::From::warm, .sparse = sparse});
    REQUIRE(again != nullptr);
    heap.give(*again, Fate::release);
  }
}

TEST_CASE("zeroing and copying leave pages of zeroes alone") {
  constexpr std::size_t kLength = 64 * kPageSize;
  std::byte* const source = pages::map_table(kLength);
  std::byte* const target = pages::map_table(kLength);
  for (const std::size_t offset : {std::size_t{100}, (9 * kPageSize) - 1, 9 * kPageSize, kLength - 101}) {
    source[offset] = std::byte{7};
  }
  span::copy_sparingly(target + 100, source + 100, kLength - 200, 0);
  CHECK(pages::count_resident(target, kLength) == 4U);
  CHECK(std::memcmp(source, target, kLength) == 0);
  // A write to any other page would now fault.
  CHECK(pages::protect(source + kPageSize, 7 * kPageSize, PROT_READ));
  span::zero_sparingly(source + 101, kLength - 101);
  CHECK(std::count(source, source + kLength, std::byte{7}) == 1);
  pages::unmap_table(source, kLength);
  pages::unmap_table(target, kLength);
}

TEST_CASE("Followed gives a block huge pages only as far again as it has been filled") {
  struct Listening : Backlog {
    Listening() {
      listener_ = {[]() noexcept {}, []() noexcept { return true; }, []() noexcept {}};
    }
    ~Listening() {
      listener_ = {};
      look_ = nullptr;
    }
  };
  const Listening listening;
  Span block;
  block.length = 64 * kMiB;
  block.start = pages::map_near(nullptr, block.length, kHugePageSize);
  pages::advise(block.start, block.length, pages::Advice::never_huge);
  std::byte* promoted = block.start;
  REQUIRE(span::Followed::add(block, static_cast<void*>(&promoted),
                              [](void* end, std::byte* start, std::size_t length) noexcept {
                                *static_cast<std::byte**>(end) = start + length;
                              }));
  touch(block, 64 * kKiB);
  CHECK(span::Followed::look() > 0);
  CHECK(promoted == block.start);
  std::memset(block.start, 1, 3 * kMiB);
  CHECK(span::Followed::look() > 0);
  CHECK(promoted == block.start + (8 * kMiB));
  SUBCASE("until it is full") {
    touch(block, kPageSize);
    CHECK(span::Followed::look() == 0);
    CHECK(promoted == block.end());
  }
  SUBCASE("or is freed") {
    CHECK(span::Followed::remove(block));
    touch(block, kPageSize);
    CHECK(span::Followed::look() == 0);
    CHECK(promoted == block.start + (8 * kMiB));
  }
  SUBCASE("or gets no further") {
    std::uint64_t waited_us = 0;
    for (std::uint64_t us = 1; us > 0 && waited_us < 10000000; waited_us += us) {
      us = span::Followed::look();
    }
    CHECK(waited_us < 1000000);
  }
  pages::unmap(block.start, block.length);
}

TEST_CASE("Account allows an eighth, and one of several forked children only of what it adds") {
  span::Account account;
  account.note_touched({kMiB});
  CHECK(account.allowance() < kHugePageSize);
  account.note_touched({800 * kMiB});
  CHECK(account.allowance() == 102 * kMiB);
  SUBCASE("an only child goes on as its parent") {
    account.after_fork(true, 800 * kMiB);
    CHECK(account.allowance() == 102 * kMiB);
  }
  SUBCASE("a worker") {
    account.after_fork(false, 0);
    account.after_fork(true, 400 * kMiB);
    account.note_touched({408 * kMiB});
    CHECK(account.allowance() == kMiB);
    CHECK(account.most_in_gaps(kMiB) == 8 * kMiB);
  }
}

TEST_CASE("Bystander counts only what the process gains while the heap takes nothing") {
  span::Bystander bystander;
  CHECK(bystander.growth(100 * kMiB, 7, 1000) == 0);
  CHECK(bystander.growth(130 * kMiB, 7, 1016) == 30 * kMiB);
  CHECK(bystander.within_ms(1016) == kTickMs);
  CHECK(bystander.growth(130 * kMiB, 7, 1516) == 30 * kMiB);
  CHECK(bystander.within_ms(1516) == 500);
  CHECK(bystander.growth(200 * kMiB, 8, 1600) == 0);
  CHECK(bystander.growth(0, 8, 1700) == 0);
  CHECK(bystander.growth(300 * kMiB, 8, 1800) == 0);
}

struct Trimmed : GrowthHeap<SpanHeap<>> {
  [[maybe_unused]] static constexpr bool counts_all_kept = true;
  std::size_t kept = 0;
  int trims = 0;

  void add_usage(Usage& usage) const noexcept { usage.kept += kept; }

  bool trim() noexcept {
    ++trims;
    return std::exchange(kept, 0) > 0;
  }
};

TEST_CASE("PacedTrim makes one in eight of a run of trims with little to give, and any with much") {
  Trimmed heap;
  for (int call = 0; call < 8 + 81; ++call) {
    heap.kept = kKiB;
    preload::PacedTrim::run(heap);
  }
  CHECK(heap.trims == 8 + 10);
  heap.kept = 8 * kMiB;
  CHECK(preload::PacedTrim::run(heap));
  CHECK(heap.kept == 0);
}

TEST_CASE("Patience waits twice as long as a burst took to come back, within its limit") {
  span::Patience patience;
  const auto burst_after = [&](std::uint64_t gap_ms, std::size_t bytes) {
    patience.note_unneeded(100 * kMiB, 50000, 4 * kMiB);
    CHECK(patience.ms() == 0);
    patience.note_taken(bytes, 50000 + gap_ms, 7000);
    return patience.ms();
  };
  CHECK(burst_after(1500, 100 * kMiB) == 3000);
  CHECK(burst_after(5000, 100 * kMiB) == 7000);
  CHECK(burst_after(8000, 100 * kMiB) == 0);
  CHECK(burst_after(1500, 10 * kMiB) == 0);
}

}  // namespace
}  // namespace span_guesses_test
