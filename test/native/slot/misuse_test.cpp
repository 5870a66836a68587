// What `ThreadCacheHeap` makes of programs that use a slot after they have freed it.

#include <doctest.h>

#include <cstring>
#include <random>
#include <set>
#include <vector>

#include "heapsmith/slot/slot_heap.hpp"
#include "heapsmith/slot/thread_cache_heap.hpp"
#include "support/mock_heap.hpp"
#include "support/mock_labels.hpp"
#include "support/process.hpp"

namespace slot_misuse_test {
namespace {

using namespace heapsmith;
using test::allocate;
using test::free_all;
using test::last_words;
using test::Ledger;
using test::on_new_thread;

using Slots = SlotHeap<slot::FineClasses<16 * kKiB>, test::MockLabels>;
using Cached = ThreadCacheHeap<Slots>;

const slot::Shape& shape_of(std::size_t size) {
  return Slots::Layout::shapes[Slots::Layout::class_for(size)];
}

/// Calls `work(heap, size, blocks)` with two pages' worth of live blocks, on a thread that has a stack for
/// them. It gives those that it has left live.
template <class Work>
void for_each_size(Work work) {
  for (const std::size_t size : {16, 48, 1024, 5000, 8000}) {
    CAPTURE(size);
    const Ledger ledger;
    on_new_thread([&] {
      Cached heap;
      free_all(heap, allocate(heap, 100, size));
      free_all(heap, work(heap, size, allocate(heap, std::max(2U * shape_of(size).slots, 8U), size)));
    });
    CHECK(ledger.blocks() == 0);
  }
}

void* take_last(std::vector<void*>& blocks) {
  void* last = blocks.back();
  blocks.pop_back();
  return last;
}

TEST_CASE("a write to one word of a free slot does no harm") {
  for_each_size([](Cached& heap, std::size_t size, std::vector<void*> blocks) {
    for (const std::size_t word : {0, 1}) {
      auto* freed = static_cast<std::uint64_t*>(take_last(blocks));
      heap.free(freed);
      freed[word] = 0;
      CHECK(blocks.emplace_back(heap.malloc(size)) == freed);
    }
    return blocks;
  });
}

TEST_CASE("a second free aborts at once after a write to the first word, or with no free between") {
  for_each_size([](Cached& heap, std::size_t size, const std::vector<void*>& blocks) {
    for (const bool by_resize : {false, true}) {
      const auto after_writing = [&](std::size_t bytes, void* between) {
        return last_words([&] {
          heap.free(blocks[0]);
          if (between != nullptr) {
            heap.free(between);
          }
          std::memset(blocks[0], 0, bytes);
          by_resize ? static_cast<void>(heap.resize(blocks[0], size)) : heap.free(blocks[0]);
        });
      };
      CHECK(after_writing(sizeof(void*), blocks[1]).starts_with("heapsmith: double free of the block"));
      CHECK(after_writing(size, nullptr).starts_with("heapsmith: double free of the block"));
    }
    return blocks;
  });
}

TEST_CASE("a slot that is written over and freed again is never handed out twice") {
  for_each_size([](Cached& heap, std::size_t size, const std::vector<void*>& blocks) {
    for (const std::size_t between : {std::size_t{1}, blocks.size() / 2}) {
      CHECK(last_words([&] {
              // Every page keeps a block, and so stays.
              for (std::size_t index = 1; index <= 1 + between; ++index) {
                index % 4 != 0 ? heap.free(blocks[index]) : void();
              }
              std::memset(blocks[1], 0, size);
              heap.free(blocks[1]);
              std::set<void*> seen;
              while (seen.size() < 4 * blocks.size() && seen.insert(heap.malloc(size)).second) {
              }
            }).starts_with("heapsmith: "));
    }
    return blocks;
  });
}

TEST_CASE("a slot that is written over and freed again is found as its cache is emptied, or at the exit") {
  for_each_size([](Cached& heap, std::size_t size, const std::vector<void*>& blocks) {
    const auto afterwards = [&](auto then) {
      return last_words([&] {
        heap.free(blocks[0]);
        heap.free(blocks[1]);
        heap.free(std::memset(blocks[0], 0, size));
        then();
      });
    };
    CHECK(afterwards([&] {
            static_cast<void>(heap.malloc(size)), heap.trim();
          }).starts_with("heapsmith: double free"));
    CHECK((size < kKiB || afterwards([&] { heap.on_exit(); }).starts_with("heapsmith: double free")));
    heap.on_exit();
    return blocks;
  });
}

TEST_CASE("a second free aborts after the slot's memory has gone back, and after its page is used again") {
  std::mt19937_64 random(1);
  for_each_size([&](Cached& heap, std::size_t size, const std::vector<void*>& blocks) {
    std::vector<void*> live;
    std::vector<void*> freed;
    std::set<void*> pages;
    for (void* block : blocks) {
      (pages.insert(test::MockLabels().label_of(block)).second ? live : freed).push_back(block);
    }
    free_all(heap, freed);
    heap.trim();
    Cached::slots().rest_pages(Tidying::all);
    for (int round = 0; round < 2; ++round) {
      for (int each = 0; each < 4; ++each) {
        void* again = freed[random() % freed.size()];
        CHECK(last_words([&] { heap.free(again); }).starts_with("heapsmith: "));
        CHECK(last_words([&] { static_cast<void>(heap.resize(again, size)); }).starts_with("heapsmith: "));
      }
      free_all(heap, allocate(heap, 20, size));
    }
    // The page that is in use is on the quick path again.
    CHECK(Slots::index.find(live.emplace_back(heap.malloc(size))).is_slot);
    return live;
  });
}

TEST_CASE("a free of a slot that has never been handed out aborts") {
  const Ledger ledger;
  Cached heap;
  on_new_thread([&] {
    auto* first = static_cast<std::byte*>(heap.malloc(64));
    CHECK(last_words([&] { heap.free(first + 64); }).starts_with("heapsmith: invalid free"));
    heap.free(first);
  });
}

TEST_CASE("a thread's cache takes no slot for itself") {
  const Ledger ledger;
  on_new_thread([&] {
    Cached heap;
    free_all(heap, allocate(heap, 1000, 64));
    for (const slot::Page* page : test::MockLabels::pages()) {
      CHECK(page->size() == 64);
    }
  });
}

}  // namespace
}  // namespace slot_misuse_test
