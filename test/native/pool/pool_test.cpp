#include "heapsmith/pool.hpp"

#include <doctest.h>

#include <algorithm>
#include <cstring>
#include <list>
#include <map>
#include <random>
#include <stdexcept>
#include <thread>
#include <unordered_set>
#include <vector>

#include "support/mock_heap.hpp"
#include "support/model.hpp"

namespace {

using namespace heapsmith;
using PoolParent = test::AbleMockHeap;

TEST_CASE_TEMPLATE("pools follow the model", H, LinkedPoolHeap<8, 1, 4096, PoolParent>,
                   LinkedPoolHeap<1000, 512, 4096, test::MockHeap<4096>>,
                   BitPoolHeap<33, 1, 4096, PoolParent>,
                   LinkedPoolsHeap<LinearClasses<8, 8, 64>, 4096, PoolParent>,
                   BitPoolsHeap<LinearClasses<1, 1, 64>, 4096, PoolParent>) {
  for (const unsigned refuse_one_in : {0U, 2U}) {
    const test::Ledger ledger(refuse_one_in);
    H heap;
    test::check_model(heap, {.steps = 3000, .largest_bits = 6, .live = 1500, .may_fail = true});
  }
}

TEST_CASE_TEMPLATE("thread-safe pools follow the model on several threads", H, CustomNewHeap<>,
                   LockedHeap<BitPoolsHeap<LinearClasses<16, 16, 256>>>) {
  H heap;
  test::check_model_on_threads(heap,
                               {.steps = 2000, .largest_bits = 9, .live = 500, .may_fail = !ObjectHeap<H>});
}

template <std::size_t Size, std::size_t Alignment = 1>
struct alignas(Alignment) Sized {
  std::array<unsigned char, Size> bytes;
};

/// Several pages' worth, freed at random and filled again: every object is aligned, and keeps its bytes.
TEST_CASE_TEMPLATE("typed pools take any size and alignment", Pool, LinkedPool<char, 4096>,
                   BitPool<char, 4096>, LinkedPool<Sized<12, 4>, 4096>, BitPool<Sized<7>, 8192>,
                   LinkedPool<Sized<128, 128>>, BitPool<Sized<2048, 2048>, 4096>, LinkedPool<Sized<60000>>,
                   LockedLinkedPool<Sized<5000>, 4 * kMiB>, LockedBitPool<Sized<1000>>) {
  Pool pool;
  using T = std::remove_pointer_t<decltype(pool.allocate())>;
  std::vector<std::pair<T*, unsigned char>> objects(
      std::clamp<std::size_t>(8 * kMiB / sizeof(T), 100, 12000));
  std::mt19937 random(1);
  bool sound = true;
  for (int round = 0; round < 3; ++round) {
    for (auto& [object, fill] : objects) {
      if (object == nullptr) {
        fill = static_cast<unsigned char>(random());
        object = static_cast<T*>(std::memset(pool.allocate(), fill, sizeof(T)));
      }
    }
    for (auto& [object, fill] : objects) {
      const auto* bytes = reinterpret_cast<unsigned char*>(object);
      sound = sound && is_aligned(object, alignof(T)) && bytes[0] == fill && bytes[sizeof(T) - 1] == fill;
      pool.deallocate(random() % 3 > 0 ? std::exchange(object, nullptr) : nullptr);
    }
  }
  CHECK(sound);
}

TEST_CASE_TEMPLATE("a pool packs its pages, and one object at their edge does not thrash", H,
                   LinkedPoolHeap<24, 8, 65536, PoolParent>, BitPoolHeap<24, 8, 65536, PoolParent>) {
  const test::Ledger ledger;
  H heap;
  std::vector<void*> blocks;
  while (ledger.blocks() < 4) {
    blocks.push_back(heap.malloc(24));
  }
  CHECK(blocks.size() > 3 * 65536 / 24.3);
  for (int round = 0; round < 10; ++round) {
    heap.free(blocks.back());
    CHECK(ledger.blocks() == 4);
    blocks.back() = heap.malloc(24);
  }
  std::ranges::shuffle(blocks, std::mt19937(2));
  for (std::size_t index = 0; index < blocks.size() / 2; ++index) {
    heap.free(std::exchange(blocks[index], nullptr));
  }
  for (void*& block : blocks) {
    block = block != nullptr ? block : heap.malloc(24);
  }
  CHECK_MESSAGE(ledger.blocks() == 4, "freed slots come before new pages");
  for (void* block : blocks) {
    heap.free(block);
  }
  CHECK(ledger.blocks() == 1);
  heap.trim();
  CHECK(ledger.blocks() == 0);
}

TEST_CASE("pages go back to the system even where one in each chunk stays") {
  PageHeap<> heap;
  std::vector<std::byte*> all(512);
  for (std::byte*& page : all) {
    page = static_cast<std::byte*>(std::memset(heap.malloc(kPoolPageSize), 1, kPageSize));
  }
  std::size_t resident = 0;
  for (std::size_t index = 0; index < all.size(); ++index) {
    CHECK(heap.owns(all[index] + 100));
    if (index % 32 != 5) {
      heap.free(all[index]);
    }
  }
  for (std::byte* page : all) {
    resident += pages::count_resident(page, kPageSize).value_or(0);
  }
  CHECK(resident <= 16 + 64);
  CHECK(heap.trim());
  CHECK(pages::count_resident(all.back(), kPageSize).value_or(0) == 0);
  CHECK(*all[all.size() - 27] == std::byte{1});
  CHECK_FALSE(heap.owns(&heap));
  heap.free(all[5]);
  heap.trim();
  CHECK_FALSE(heap.owns(all[5]));
}

TEST_CASE("a page heap's destructor frees the pages that are live") {
  void* page = nullptr;
  {
    PageHeap<> heap;
    page = std::memset(heap.malloc(1), 1, kPageSize);
  }
  CHECK(pages::count_resident(page, kPageSize).value_or(0) == 0);
}

TEST_CASE("a constructor that throws leaves no slot behind") {
  struct Fragile {
    explicit Fragile(bool fail) {
      if (fail) {
        throw std::runtime_error("no");
      }
    }
  };
  BitPool<Fragile> pool;
  Fragile* first = pool.create(false);
  CHECK_THROWS_AS(static_cast<void>(pool.create(true)), std::runtime_error);
  CHECK(pool.create(false) == first + 1);
}

std::size_t pooled_bytes() {
  PerThreadPoolHeap().trim();
  return PerThreadPoolHeap().with_pages([](auto& pages) { return pages.used_bytes(); });
}

TEST_CASE("nodes pass between threads that come and go, and every page returns") {
  using Nodes = std::list<long, PoolAllocator<long>>;
  const std::size_t before = pooled_bytes();
  {
    std::mutex mutex;
    Nodes exchange;
    std::vector<std::jthread> threads(3);
    for (int round = 0; round < 12; ++round) {
      threads[round % 3] = std::jthread([&] {
        // Its destructor runs late, and frees and allocates once the thread's pools may be gone.
        pthread_key_t key{};
        pthread_key_create(&key, [](void* key_again) {
          CHECK(Nodes(3000, 1).back() == 1);
          pthread_key_delete(*static_cast<pthread_key_t*>(key_again));
        });
        static thread_local pthread_key_t kept_key;
        pthread_setspecific(key, &(kept_key = key));
        for (int turn = 0; turn < 4; ++turn) {
          Nodes nodes(4000, 7);
          {
            const std::lock_guard guard(mutex);
            nodes.swap(exchange);
          }
          CHECK(std::ranges::count(nodes, 7) == nodes.size());
        }
      });
    }
  }
  CHECK(pooled_bytes() == before);
}

TEST_CASE("what another thread frees goes back while its maker sleeps, and caches take no pages") {
  const std::size_t before = pooled_bytes();
  std::list<long, PoolAllocator<long>> nodes(200000);
  std::thread([&] { nodes.clear(); }).join();
  const std::size_t after = PerThreadPoolHeap().with_pages([](auto& pages) { return pages.used_bytes(); });
  CHECK(after <= before + kPoolPageSize);
  CHECK(pooled_bytes() == before);
}

TEST_CASE("the node allocator serves maps and hash tables, at the nodes' own size") {
  std::map<int, int, std::less<>, PoolAllocator<std::pair<const int, int>>> map;
  std::unordered_set<int, std::hash<int>, std::equal_to<>, PoolAllocator<int>> set;
  const std::size_t before = pooled_bytes();
  for (int key = 0; key < 20000; ++key) {
    map[key] = key;
    set.insert(key);
  }
  CHECK(map.at(777) + set.count(777) == 778);
  CHECK(pooled_bytes() - before <= (20000UL * (40 + 16)) + (2 * kPoolPageSize));
}

TEST_CASE("customnew: the threshold divides pools from the parent, which stand in for each other") {
  test::Ledger ledger;
  CustomNewHeap<PoolParent> heap;
  heap.configure(64, false);
  std::vector<void*> blocks{heap.new_object(64, 0), heap.new_object(24, 8), heap.new_object(24, 0)};
  CHECK(ledger.blocks() == 0);
  CHECK(heap.usable_size(blocks[1]) == 24);
  CHECK(heap.usable_size(blocks[2]) == 32);
  blocks.insert(blocks.end(), {heap.new_object(65, 0), heap.malloc(8), heap.new_object(8, 128)});
  CHECK(ledger.blocks() == 3);
  ledger.refuse_one_in(1);
  CHECK(heap.pools().owns(blocks.emplace_back(heap.malloc(500))));
  for (void* block : blocks) {
    heap.free(block);
  }
}

}  // namespace
