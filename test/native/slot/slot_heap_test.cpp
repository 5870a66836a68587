// `SlotHeap` alone over a mock parent, and `ThreadCacheHeap` over that.

#include "heapsmith/slot/slot_heap.hpp"

#include <doctest.h>

#include <array>
#include <functional>
#include <map>
#include <mutex>
#include <thread>
#include <vector>

#include "heapsmith/slot/thread_cache_heap.hpp"
#include "support/audit.hpp"
#include "support/mock_heap.hpp"
#include "support/model.hpp"
#include "support/process.hpp"

namespace slot_heap_test {
namespace {

using namespace heapsmith;
using test::Ledger;

/// A mock parent whose blocks can carry labels. All objects share them, as they do the ledger.
class MockLabels {
 public:
  static constexpr std::size_t alignment = slot::kUnit;
  static constexpr bool thread_safe = true;

  static inline bool refuses_labels = false;
  static inline bool refuses_hollow = false;
  static inline std::function<void()> before_page;
  static inline std::function<void()> before_hollow;
  static inline std::atomic<span::Filling> last_filling;

  void* malloc(std::size_t size) noexcept { return Ledger::current->take(size, alignment); }
  std::size_t usable_size(const void* block) noexcept { return Ledger::current->size_of(block); }

  void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return Ledger::current->take(size, std::max(boundary, alignment));
  }

  void* malloc_for(std::size_t size, span::Filling filling) noexcept {
    last_filling = filling;
    if (before_page) {
      std::exchange(before_page, nullptr)();
    }
    return malloc(size);
  }

  void free(void* block) noexcept {
    CHECK(label_of(block) == nullptr);
    Ledger::current->give_back(block);
  }

  bool set_label(const void* block, void* label) noexcept {
    const std::size_t length = usable_size(block);
    const std::lock_guard guard(mutex_);
    for (std::size_t offset = 0; offset < length; offset += alignment) {
      labels_[(address_of(block) + offset) / alignment] = label;
    }
    return label == nullptr || !refuses_labels;
  }

  /// As the system does, it leaves zeroes.
  bool hollow(std::byte* start, std::size_t length) noexcept {
    CHECK((is_aligned(start, kPageSize) && length > 0 && length % kPageSize == 0));
    CHECK((label_of(start) != nullptr && label_of(start) == label_of(start + length - 1)));
    if (before_hollow) {
      std::exchange(before_hollow, nullptr)();
    }
    std::memset(start, 0, refuses_hollow ? 0 : length);
    return !refuses_hollow;
  }

  void* label_of(const void* address) noexcept {
    const std::lock_guard guard(mutex_);
    const auto found = labels_.find(address_of(address) / alignment);
    return found != labels_.end() ? found->second : nullptr;
  }

  static std::vector<slot::Page*> pages() {
    std::vector<slot::Page*> all;
    for (const auto& [unit, label] : labels_) {
      if (label != nullptr && (all.empty() || all.back() != label)) {
        all.push_back(static_cast<slot::Page*>(label));
      }
    }
    return all;
  }

 private:
  static inline std::mutex mutex_;
  static inline std::map<std::uintptr_t, void*> labels_;
};

using Slots = SlotHeap<slot::FineClasses<8 * kKiB>, MockLabels>;
using Cached = ThreadCacheHeap<Slots>;

const slot::Shape& shape_of(std::size_t size) { return Slots::Layout::shapes[Slots::Layout::row_for(size)]; }

template <class H>
std::vector<void*> allocate(H& heap, std::size_t count, std::size_t size) {
  std::vector<void*> blocks(count);
  std::ranges::generate(blocks, [&] { return heap.malloc(size); });
  return blocks;
}

template <class H>
void free_all(H& heap, const std::vector<void*>& blocks) {
  for (void* block : blocks) {
    heap.free(block);
  }
}

/// A cache ends with its thread, and so before the ledger does.
void on_new_thread(const std::function<void()>& work) { std::jthread(work).join(); }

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
    const std::size_t row = Slots::Layout::row_for(size);
    std::vector<void*> held;
    for (int step = 0; step < 60; ++step) {
      // Each thread has another shard, or borrows from one.
      std::vector<void*> batch(1 + (random() % 300));
      on_new_thread([&] {
        const auto taken = std::span(batch).last(heap.take(row, batch));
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
    bytes += Slots::Layout::shapes[page->row()].length;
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
      void* moved = heap.resize(std::memcpy(heap.malloc(from), slot, sizeof(std::uint64_t)), 512);
      CHECK(moved == slot);
      heap.free(moved);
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

}  // namespace
}  // namespace slot_heap_test
