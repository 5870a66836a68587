// `SlotHeap` alone over a mock parent, and `ThreadCacheHeap` over that.

#include "heapsmith/slot/slot_heap.hpp"

#include <doctest.h>

#include <array>
#include <atomic>
#include <latch>
#include <thread>
#include <vector>

#include "heapsmith/slot/thread_cache_heap.hpp"
#include "support/audit.hpp"
#include "support/mock_heap.hpp"
#include "support/mock_labels.hpp"
#include "support/model.hpp"
#include "support/process.hpp"

namespace slot_heap_test {
namespace {

using namespace heapsmith;
using test::allocate;
using test::free_all;
using test::Ledger;
using test::MockLabels;
using test::on_new_thread;

using Slots = SlotHeap<slot::FineClasses<8 * kKiB>, MockLabels>;
using Cached = ThreadCacheHeap<Slots>;

const slot::Shape& shape_of(std::size_t size) {
  return Slots::Layout::shapes[Slots::Layout::class_for(size)];
}

TEST_CASE_TEMPLATE("a heap of slots matches the model", H, Slots, Cached) {
  for (const unsigned refuse_one_in : {0, 4}) {
    const Ledger ledger(refuse_one_in);
    H heap;
    const test::Load load{.steps = 600, .live = 100, .may_fail = refuse_one_in > 0};
    on_new_thread([&] { test::check_model_on_threads(heap, load); });
  }
}

TEST_CASE("SlotHeap keeps its pages' books through batches of any size and order") {
  const Ledger ledger;
  Slots heap;
  std::mt19937_64 random(1);
  for (const std::size_t size : {16, 48, 1000, 8000}) {
    const std::size_t size_class = Slots::Layout::class_for(size);
    std::vector<void*> held;
    for (int step = 0; step < 60; ++step) {
      // Each thread has another shard, or borrows from one.
      std::vector<void*> batch(1 + (random() % 300));
      on_new_thread([&] {
        const auto taken = std::span(batch).last(heap.take(size_class, batch));
        CHECK_FALSE(taken.empty());
        held.insert(held.end(), taken.begin(), taken.end());
      });
      std::ranges::shuffle(held, random);
      const std::size_t kept = held.size() - (random() % ((held.size() / 4) + 1));
      heap.give(std::span(held).subspan(kept));
      held.resize(kept);
      const auto pages = MockLabels::pages();
      CHECK((pages.size() * shape_of(size).length) - test::audit_pages(heap, pages) ==
            kept * shape_of(size).size);
    }
    CHECK(std::set(held.begin(), held.end()).size() == held.size());
    heap.give(held);
    CHECK(ledger.blocks() == 0);
  }
}

TEST_CASE("SlotHeap fills a page in order before it takes another, which it then knows will be filled") {
  const Ledger ledger;
  Slots heap;
  const auto blocks = allocate(heap, shape_of(64).slots, 64);
  CHECK(std::ranges::is_sorted(blocks));
  CHECK(ledger.blocks() == 1);
  CHECK(MockLabels::last_filling == span::Filling::unproven);
  void* next = heap.malloc(64);
  CHECK(MockLabels::last_filling == span::Filling::filled);
  on_new_thread([&] { free_all(heap, blocks); });
  CHECK(ledger.blocks() == 1);
  heap.free(next);
}

TEST_CASE("SlotHeap gives back a new page that a free has made needless") {
  const Ledger ledger;
  Slots heap;
  auto blocks = allocate(heap, shape_of(1024).slots, 1024);
  MockLabels::before_page = [&] { heap.free(blocks.front()); };
  blocks.front() = heap.malloc(1024);
  free_all(heap, blocks);
  CHECK(ledger.blocks() == 0);
}

TEST_CASE("SlotHeap loses nothing when a page cannot have a label or a record") {
  const Ledger ledger;
  Slots heap;
  on_new_thread([&] {
    CHECK(test::refuse_tables());
    CHECK(heap.malloc(64) == nullptr);
  });
  MockLabels::refuses_labels = true;
  CHECK(heap.malloc(64) == nullptr);
  MockLabels::refuses_labels = false;
  CHECK(ledger.blocks() == 0);
}

TEST_CASE("SlotHeap aborts on a second free, and on a pointer inside a slot") {
  const Ledger ledger;
  Slots heap;
  void* kept = heap.malloc(48);
  void* freed = heap.malloc(48);
  heap.free(freed);
  CHECK(test::last_words([&] { heap.free(freed); }).starts_with("heapsmith: double free"));
  CHECK(test::last_words([&] {
          heap.free(static_cast<char*>(kept) + 16);
        }).starts_with("heapsmith: invalid free"));
  heap.free(kept);
}

/// The bytes of the slots that have left their pages.
std::size_t out_of_pages() {
  const auto pages = MockLabels::pages();
  std::size_t bytes = 0;
  for (const slot::Page* page : pages) {
    bytes += Slots::Layout::shapes[page->size_class()].length;
  }
  return bytes - test::audit_pages(Cached::slots(), pages);
}

TEST_CASE("ThreadCacheHeap gives no cache to a thread with a few objects") {
  const Ledger ledger;
  on_new_thread([&] {
    Cached heap;
    free_all(heap, allocate(heap, 3, 64));
    CHECK(ledger.blocks() == 0);
  });
}

TEST_CASE("ThreadCacheHeap keeps a bounded cache for a busy thread, until a trim or the thread's end") {
  const Ledger ledger;
  on_new_thread([&] {
    Cached heap;
    free_all(heap, allocate(heap, 10000, 512));
    CHECK(out_of_pages() > 8 * kKiB);
    CHECK(out_of_pages() < 256 * kKiB);
    void* block = heap.malloc_quickly(512);
    CHECK(heap.free_quickly(block));
    CHECK_FALSE(heap.free_quickly(block));
    CHECK(heap.malloc(512) == block);
    heap.free(block);
    CHECK(heap.trim());
    CHECK(heap.malloc_quickly(512) == nullptr);
    free_all(heap, allocate(heap, 100, 512));
  });
  CHECK(ledger.blocks() == 0);
}

TEST_CASE("ThreadCacheHeap does not take a mark that a resize has copied for a second free") {
  for (const std::size_t from : {std::size_t{64}, 100 * kKiB}) {
    const Ledger ledger;
    on_new_thread([&] {
      Cached heap;
      void* keeps_page = heap.malloc(512);
      void* slot = heap.malloc(512);
      heap.free(slot);
      // As in a block that lies where the slot's page once was, and has not been written.
      void* moved = heap.resize(std::memcpy(heap.malloc(from), slot, 2 * sizeof(std::uint64_t)), 512);
      CHECK(moved == slot);
      heap.free(moved);
      // The program has written to one of the two words.
      auto* half =
          static_cast<std::uint64_t*>(std::memcpy(heap.malloc(from), slot, 2 * sizeof(std::uint64_t)));
      half[0] = 7;
      CHECK(heap.resize(half, 512) == slot);
      CHECK(*static_cast<std::uint64_t*>(slot) == 7);
      heap.free(slot);
      heap.free(keeps_page);
    });
  }
}

TEST_CASE("ThreadCacheHeap gives up its cache when the parent refuses") {
  Ledger ledger;
  on_new_thread([&] {
    Cached heap;
    free_all(heap, allocate(heap, 1000, 512));
    const std::size_t before = out_of_pages();
    ledger.refuse_one_in(1);
    CHECK(heap.malloc(kMiB) == nullptr);
    CHECK(out_of_pages() < before / 2);
  });
}

TEST_CASE("ThreadCacheHeap takes all but the last small slots from a thread that sleeps") {
  const Ledger ledger;
  std::latch asleep(1);
  std::latch reclaimed(1);
  Cached heap;
  const std::jthread sleeper([&] {
    free_all(heap, allocate(heap, 1000, 512));
    free_all(heap, allocate(heap, 100, 8000));
    asleep.count_down();
    reclaimed.wait();
    test::check_model(heap, {.steps = 200, .live = 50});
  });
  asleep.wait();
  const std::size_t before = out_of_pages();
  SUBCASE("in a trim") { CHECK(heap.trim()); }
  SUBCASE("when the program is quiet") { heap.tidy(Tidying::all); }
  CHECK(before > 32 * kKiB);
  CHECK(out_of_pages() == 512);
  CHECK_FALSE(heap.trim());
  reclaimed.count_down();
}

TEST_CASE("ThreadCacheHeap loses and repeats no slot when it takes them from a thread at work") {
  const Ledger ledger;
  std::atomic<int> reclaims{0};
  on_new_thread([&] {
    Cached heap;
    const std::jthread reclaimer([&](const std::stop_token& stop) {
      while (!stop.stop_requested()) {
        reclaims += heap.trim() ? 1 : 0;
      }
    });
    std::array<void*, 5> blocks{};
    for (std::size_t step = 0; reclaims < 300; ++step) {
      const auto some = std::span(blocks).first(1 + (step % blocks.size()));
      for (void*& block : some) {
        block = new (heap.malloc(step % 7 == 0 ? 5000 : 64)) void*(static_cast<void*>(&block));
      }
      for (void*& block : some) {
        test::insist(*static_cast<void**>(block) == &block, "a slot has one owner");
        heap.free(block);
      }
    }
  });
  CHECK(ledger.blocks() == 0);
}

}  // namespace
}  // namespace slot_heap_test
