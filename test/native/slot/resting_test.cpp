// The memory between survivors: how `SlotHeap` gives it back, and when `RestingHeap` has it do so.

#include <doctest.h>

#include <random>
#include <vector>

#include "heapsmith/slot/resting_heap.hpp"
#include "heapsmith/slot/slot_heap.hpp"
#include "heapsmith/span/account.hpp"
#include "support/audit.hpp"
#include "support/mock_labels.hpp"
#include "support/pattern.hpp"

namespace resting_test {
namespace {

using namespace heapsmith;
using test::allocate;
using test::free_all;
using test::Ledger;
using test::MockLabels;

using Slots = SlotHeap<slot::FineClasses<32 * kKiB>, MockLabels>;

const slot::Shape& shape_of(std::size_t size) {
  return Slots::Layout::shapes[Slots::Layout::class_for(size)];
}

/// Fills pages, and gives the first slot of each.
std::vector<void*> survivors(Slots& heap, std::size_t pages, std::size_t size) {
  std::vector<void*> kept;
  const auto blocks = allocate(heap, pages * shape_of(size).slots, size);
  for (std::size_t index = 0; index < blocks.size(); ++index) {
    index % shape_of(size).slots == 0 ? kept.push_back(blocks[index]) : heap.free(blocks[index]);
  }
  return kept;
}

TEST_CASE("a rest gives back just the pieces that no live slot touches") {
  const Ledger ledger;
  Slots heap;
  std::mt19937_64 random(1);
  for (const std::size_t size : {16, 48, 1100, 4096, 5000, 20000}) {
    const slot::Shape& shape = shape_of(size);
    std::vector<void*> live;
    for (int round = 0; round < 4; ++round) {
      for (void* block : allocate(heap, std::size_t{2} * shape.slots, size)) {
        test::write_pattern(live.emplace_back(block), shape.size, address_of(block));
      }
      std::ranges::shuffle(live, random);
      for (const std::size_t kept = 1 + (random() % 6); live.size() > kept; live.pop_back()) {
        heap.free(live.back());
      }
      heap.rest_pages(Tidying::all);
      CHECK(heap.loose_bytes() == 0);
      CHECK(heap.rest_pages(Tidying::all) == 0);
      test::audit_pages(heap, MockLabels::pages());
      for (const slot::Page* page : MockLabels::pages()) {
        for (std::size_t offset = 0; offset < std::size_t{shape.slots} * shape.size; offset += kPageSize) {
          const std::uintptr_t piece = address_of(page->start()) + offset;
          CHECK(((page->cold >> (offset / kPageSize)) & 1U) == std::ranges::none_of(live, [&](void* block) {
                  return address_of(block) < piece + kPageSize && address_of(block) + shape.size > piece;
                }));
        }
      }
      CHECK(std::ranges::all_of(
          live, [&](void* block) { return test::has_pattern(block, shape.size, address_of(block)); }));
    }
    free_all(heap, live);
    CHECK(ledger.blocks() == 0);
  }
}

TEST_CASE("a page rests after a whole period without use, and is then used last") {
  const Ledger ledger;
  Slots heap;
  const slot::Shape& shape = shape_of(4096);
  auto live = survivors(heap, 2, 4096);
  CHECK(heap.rest_pages(Tidying::aged) == 0);
  void* busy = heap.malloc(4096);
  heap.free(busy);
  CHECK(heap.rest_pages(Tidying::aged) == shape.length - kPageSize);
  Usage usage;
  heap.add_usage(usage);
  CHECK(usage.returned == shape.length - kPageSize);
  CHECK(live.emplace_back(heap.malloc(4096)) == busy);
  for (void* block : allocate(heap, (2 * shape.slots) - 3, 4096)) {
    live.push_back(block);
  }
  CHECK(ledger.blocks() == 2);
  free_all(heap, live);
}

TEST_CASE("nearly empty pages rest, though a small load keeps passing through all of them") {
  const Ledger ledger;
  Slots heap;
  const slot::Shape& shape = shape_of(256);
  const auto live = survivors(heap, 16, 256);
  for (int period = 0; period < 3; ++period) {
    for (int round = 0; round < 16; ++round) {
      free_all(heap, allocate(heap, shape.slots, 256));
    }
    heap.rest_pages(Tidying::aged);
  }
  CHECK(heap.loose_bytes() >= shape.length);
  CHECK(heap.loose_bytes() <= 3 * shape.length);
  free_all(heap, live);
}

TEST_CASE("a page is not used while its memory goes back, and loses nothing to a free or a refusal") {
  const Ledger ledger;
  Slots heap;
  auto live = survivors(heap, 1, 256);
  SUBCASE("its last slot is freed") {
    MockLabels::before_hollow = [&] { free_all(heap, std::exchange(live, {})); };
    heap.rest_pages(Tidying::all);
    CHECK(ledger.blocks() == 0);
  }
  SUBCASE("a slot is wanted") {
    MockLabels::before_hollow = [&] { live.push_back(heap.malloc(256)); };
    heap.rest_pages(Tidying::all);
    CHECK(ledger.blocks() == 2);
  }
  SUBCASE("the system refuses") {
    MockLabels::refuses_hollow = true;
    CHECK(heap.rest_pages(Tidying::all) == 0);
    MockLabels::refuses_hollow = false;
    CHECK(MockLabels::pages().front()->cold == 0);
    free_all(heap, allocate(heap, shape_of(256).slots, 256));
  }
  test::audit_pages(heap, MockLabels::pages());
  free_all(heap, live);
}

/// A parent that only notes which pages it is told to rest.
struct MockSlots : MockLabels {
  struct Periods {
    std::size_t warm_ms = 86400000;
    std::size_t most_kept = 256 * kMiB;
  };

  std::size_t live = 1024 * kMiB;
  std::size_t loose = 0;
  std::size_t allowed = SIZE_MAX;
  std::size_t room = 0;
  std::size_t taken = 0;
  std::size_t overdrawn = 0;
  span::Account books;
  std::pair<std::size_t, bool> most_reserved;
  std::vector<Tidying> rests;
  std::vector<Tidying> flushes;

  [[nodiscard]] std::size_t loose_bytes() const noexcept { return loose; }
  [[nodiscard]] Usage usage() const noexcept { return {.live = live}; }
  [[nodiscard]] std::size_t most_idle() const noexcept { return allowed; }
  [[nodiscard]] static Periods retention() noexcept { return {}; }
  [[nodiscard]] std::size_t room_in_reserves() const noexcept { return room; }
  [[nodiscard]] std::size_t bytes_taken() const noexcept { return taken; }
  [[nodiscard]] std::size_t overdraft() const noexcept { return overdrawn; }
  [[nodiscard]] span::Account& account() noexcept { return books; }
  [[nodiscard]] Slots::Idle idle_bytes() const noexcept { return {loose, 0}; }
  [[nodiscard]] static std::size_t reserved_bytes() noexcept { return 0; }
  [[nodiscard]] std::size_t allowance() const noexcept { return books.allowance(); }
  static void set_overdrawn(bool /*overdrawn*/) noexcept {}
  void age() noexcept {}
  static bool take_news() noexcept { return true; }

  void limit_reserves(std::size_t bytes, bool evenly) noexcept { most_reserved = {bytes, evenly}; }

  bool flush_reserves(Tidying which) noexcept {
    flushes.push_back(which);
    return false;
  }

  std::size_t rest_pages(Tidying which, std::size_t /*most_pages*/, std::size_t /*most_bytes*/ = 0) noexcept {
    rests.push_back(which);
    return loose;
  }
};

TEST_CASE("RestingHeap waits for a share of the heap to be loose, and for less once it is quiet") {
  RestingHeap<MockSlots> heap;
  heap.loose = 8 * kMiB;
  CHECK(heap.tidy(Tidying::all).bytes == 0);
  heap.loose = 64 * kMiB;
  heap.age();
  CHECK(heap.tidy(Tidying::aged).bytes == heap.loose);
  CHECK(heap.rests.empty());
  heap.tidy(Tidying::all);
  heap.loose = 256 * kMiB;
  heap.age();
  heap.age();
  heap.tidy(Tidying::aged);
  CHECK(heap.rests == std::vector{Tidying::all, Tidying::aged});
}

TEST_CASE("RestingHeap rests pages when the heap grows past its account, once for each step") {
  RestingHeap<MockSlots> heap;
  heap.taken = kMiB;
  heap.age();
  heap.overdrawn = 8 * kMiB;
  heap.age();
  CHECK(heap.rests.empty());
  heap.taken = 2 * kMiB;
  heap.age();
  heap.age();
  CHECK(heap.rests == std::vector{Tidying::surplus});
}

TEST_CASE("RestingHeap does not wait near a limit, or in a trim") {
  RestingHeap<MockSlots> heap;
  heap.loose = 4 * kMiB;
  SUBCASE("in a call") {
    heap.allowed = kMiB;
    heap.age();
  }
  SUBCASE("on the helper") {
    heap.allowed = kMiB;
    heap.tidy(Tidying::aged);
  }
  SUBCASE("in a trim") { CHECK(heap.trim()); }
  CHECK(heap.rests == std::vector{Tidying::all});
}

TEST_CASE("RestingHeap lets reserves have half of what may be kept, and shares that out if need be") {
  RestingHeap<MockSlots> heap;
  heap.room = 8 * kMiB;
  heap.age();
  CHECK(heap.most_reserved == std::pair{128 * kMiB, false});
  heap.allowed = 4 * kMiB;
  heap.age();
  CHECK(heap.most_reserved == std::pair{2 * kMiB, true});
  for (const Tidying what : {Tidying::surplus, Tidying::all}) {
    heap.tidy(what);
    CHECK(heap.flushes.back() == what);
  }
}

}  // namespace
}  // namespace resting_test
