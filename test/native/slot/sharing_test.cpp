// How slots pass between threads: pages that shards borrow, their reserves, and the room in threads' caches.

#include <doctest.h>

#include <algorithm>
#include <latch>
#include <numeric>
#include <random>
#include <vector>

#include "heapsmith/slot/slot_heap.hpp"
#include "heapsmith/slot/thread_cache_heap.hpp"
#include "support/audit.hpp"
#include "support/mock_labels.hpp"
#include "support/process.hpp"
#include "support/shards.hpp"

namespace slot_sharing_test {
namespace {

using namespace heapsmith;
using test::allocate;
using test::free_all;
using test::in_shard;
using test::Ledger;
using test::MockLabels;

using Slots = SlotHeap<slot::FineClasses<64 * kKiB>, MockLabels>;
using Cached = ThreadCacheHeap<Slots>;
using Own = slot::OwnCache<Slots>;
using Layout = Slots::Layout;

const slot::Shape& shape_of(std::size_t size) { return Layout::shapes[Layout::class_for(size)]; }
std::size_t shard_of(const void* slot) {
  return static_cast<slot::Page*>(MockLabels().label_of(slot))->shard();
}

std::vector<void*> take(Slots& heap, std::size_t size, std::size_t count) {
  std::vector<void*> slots(count);
  for (std::size_t left = count; left > 0;) {
    left -= heap.take(Layout::class_for(size), std::span(slots).first(left));
  }
  return slots;
}

TEST_CASE("a shard takes over another's spare pages whole, but not the one that it is filling") {
  const Ledger ledger;
  Slots heap;
  const std::size_t slots = shape_of(64).slots;
  std::vector<void*> live;
  in_shard(0, [&] {
    const auto blocks = allocate(heap, 3 * slots, 64);
    for (std::size_t index = 0; index < blocks.size(); ++index) {
      index % slots == 0 ? live.push_back(blocks[index]) : heap.free(blocks[index]);
    }
  });
  in_shard(1, [&] {
    for (void* block : allocate(heap, 2 * (slots - 1), 64)) {
      live.push_back(block);
    }
    CHECK(ledger.blocks() == 3);
    live.push_back(heap.malloc(64));
    CHECK(ledger.blocks() == 4);
  });
  CHECK(shard_of(live[0]) == 0);
  CHECK(std::ranges::all_of(std::span(live).subspan(1), [](void* slot) { return shard_of(slot) == 1; }));
  test::audit_pages(heap, MockLabels::pages());
  free_all(heap, live);
}

TEST_CASE("a page takes runs of slots back in either direction, and finds one that is free already") {
  const Ledger ledger;
  Slots heap;
  std::mt19937_64 random(1);
  for (int round = 0; round < 40; ++round) {
    auto slots = take(heap, 48, std::size_t{2} * shape_of(48).slots);
    std::ranges::sort(slots);
    const auto first = slots.begin() + 1 + static_cast<std::ptrdiff_t>(random() % 900);
    const auto last = first + 20 + static_cast<std::ptrdiff_t>(random() % 300);
    std::vector<void*> run(first, last);
    slots.erase(first, last);
    if (round % 2 == 0) {
      std::ranges::reverse(run);
    }
    if (round % 8 < 2) {
      CHECK(test::last_words([&] {
              void* twice = run[run.size() - 2];
              heap.give({&twice, 1});
              heap.give(run);
            }).starts_with("heapsmith: double free"));
    }
    heap.give(run);
    const auto pages = MockLabels::pages();
    CHECK((pages.size() * shape_of(48).length) - test::audit_pages(heap, pages) == slots.size() * 48);
    heap.give(slots);
  }
}

/// A producer in one shard and a consumer in another.
void hand_over(Slots& heap, std::size_t size, std::size_t count) {
  std::vector<void*> slots;
  in_shard(0, [&] { slots = take(heap, size, count); });
  in_shard(1, [&] { heap.give_for_reuse(Layout::class_for(size), slots); });
}

TEST_CASE("a size class earns a reserve by taking back what it gave, and the producer's shard keeps it") {
  Ledger ledger;
  Slots heap;
  heap.limit_reserves(64 * kMiB, false);
  hand_over(heap, 4096, 100);
  CHECK(heap.reserved_bytes() == 0);
  hand_over(heap, 8192, 100);
  CHECK(heap.reserved_bytes() == 0);
  hand_over(heap, 4096, 100);
  CHECK(heap.reserved_bytes() == 100 * 4096);
  ledger.refuse_one_in(1);
  hand_over(heap, 4096, 100);
  ledger.refuse_one_in(0);

  SUBCASE("until it has gone unneeded for a period") {
    CHECK_FALSE(heap.flush_reserves(Tidying::aged));
    CHECK(heap.flush_reserves(Tidying::aged));
  }
  SUBCASE("until a trim") { CHECK(heap.trim()); }
  SUBCASE("until a trim that is not in a signal handler, where the parent would lose the pages") {
    MockLabels::interrupted = true;
    CHECK_FALSE(heap.flush_reserves(Tidying::all));
    MockLabels::interrupted = false;
    CHECK(heap.trim());
  }
  SUBCASE("until other blocks need the memory") {
    in_shard(0, [&] { heap.free(heap.malloc(kMiB)); });
  }
  SUBCASE("until the shard has turned to other classes") {
    in_shard(0, [&] { free_all(heap, allocate(heap, 8000, 256)); });
  }
  SUBCASE("within its limit") {
    heap.limit_reserves(4096, false);
    hand_over(heap, 4096, 100);
  }
  CHECK(heap.reserved_bytes() == 0);
  CHECK(ledger.blocks() == 0);
}

TEST_CASE("a reserve that has gone stale goes in bulk, since single pages would hold no longer block") {
  const Ledger ledger;
  Slots heap;
  heap.limit_reserves(64 * kMiB, false);
  for (int round = 0; round < 3; ++round) {
    hand_over(heap, 1024, 2000);
  }
  REQUIRE(heap.reserved_bytes() > kMiB);
  in_shard(0, [&] { free_all(heap, allocate(heap, 12, 16 * kKiB)); });
  CHECK(heap.reserved_bytes() == 0);
}

TEST_CASE("small slots are never reserved") {
  const Ledger ledger;
  Slots heap;
  heap.limit_reserves(64 * kMiB, false);
  for (int round = 0; round < 3; ++round) {
    hand_over(heap, 256, 100);
  }
  CHECK(ledger.blocks() == 0);
}

/// Misses all the time, in each of the larger classes.
void churn(test::HeldClock& clock, std::uint64_t ms_in_round) {
  Cached heap;
  for (int round = 0; round < 6; ++round) {
    for (std::size_t size = 4 * kKiB; size <= 16 * kKiB; size += size / 8) {
      free_all(heap, allocate(heap, 70, size));
    }
    clock.pass(ms_in_round);
  }
}

TEST_CASE("only a thread that misses often in a short time gets a large cache") {
  const Ledger ledger;
  test::HeldClock clock;
  test::on_new_thread([&] {
    churn(clock, 1000);
    CHECK(Own::get().room_bytes() < 512 * kKiB);
    churn(clock, 0);
    churn(clock, 0);
    CHECK(Own::get().room_bytes() > 2 * kMiB);
    CHECK(Own::get().room_bytes() <= slot::CacheBudget::kMostForOne);
  });
}

TEST_CASE("a busy thread takes the room of those that were busy and now sleep") {
  const Ledger ledger;
  const test::Processors one(1);
  test::HeldClock clock;
  std::latch over(1);
  std::vector<std::jthread> sleepers(6);
  std::size_t last_room = 0;
  const auto work = [&] {
    for (int times = 0; times < 3; ++times) {
      churn(clock, 0);
    }
    last_room = Own::get().room_bytes();
  };
  for (std::jthread& sleeper : sleepers) {
    std::latch asleep(1);
    sleeper = std::jthread([&] {
      work();
      asleep.count_down();
      over.wait();
    });
    asleep.wait();
  }
  CHECK(last_room < kMiB);
  clock.pass(200);
  test::on_new_thread(work);
  CHECK(last_room > 2 * kMiB);
  over.count_down();
}

TEST_CASE("a slot that the index has lost goes back in at its page's first free") {
  const Ledger ledger;
  test::on_new_thread([&] {
    Cached heap;
    const auto blocks = allocate(heap, 8, 64);
    const auto* page = static_cast<slot::Page*>(MockLabels().label_of(blocks[0]));
    Slots::index.remove(page->start(), page->size_class());
    CHECK_FALSE(Slots::index.find(blocks[1]).is_slot);
    heap.free(blocks[0]);
    CHECK(Slots::index.find(blocks[1]).is_slot);
    free_all(heap, {blocks.begin() + 1, blocks.end()});
  });
}

TEST_CASE("the quick ways to clear and to resize a slot touch just its bytes") {
  const Ledger ledger;
  test::on_new_thread([&] {
    Cached heap;
    int quick = 0;
    for (std::size_t size = 1; size <= 100; ++size) {
      auto blocks = allocate(heap, 24, size);
      free_all(heap, allocate(heap, 24, 3 * align_up(size, 16)));
      const std::size_t usable = heap.usable_size(blocks[0]);
      std::ranges::sort(blocks);
      for (void* block : blocks) {
        std::memset(block, 0xFF, usable);
      }
      heap.free(blocks[10]);
      void* zeroed = heap.malloc_zeroed_quickly(size);
      CHECK((zeroed != nullptr) == (size <= 64));
      CHECK((zeroed == nullptr || test::is_zero(zeroed, size)));
      blocks[10] = zeroed != nullptr ? zeroed : heap.malloc(size);
      std::vector<unsigned char> bytes(usable);
      std::iota(bytes.begin(), bytes.end(), 1);
      std::memcpy(blocks[10], bytes.data(), usable);
      CHECK(heap.resize_quickly(blocks[10], usable) == blocks[10]);
      CHECK(heap.resize_quickly(blocks[10], 0) == nullptr);
      if (void* moved = heap.resize_quickly(blocks[10], 3 * usable)) {
        ++quick;
        CHECK(heap.resize_quickly(blocks[10], usable) == nullptr);
        CHECK(std::memcmp(blocks[10] = moved, bytes.data(), usable) == 0);
      }
      CHECK(std::ranges::count(std::span(static_cast<unsigned char*>(blocks[11]), usable), 0xFF) == usable);
      free_all(heap, blocks);
    }
    CHECK(quick == 100);
  });
}

}  // namespace
}  // namespace slot_sharing_test
