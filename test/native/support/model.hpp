#pragma once

// The property test that every heap must pass: seeded random operations, checked against a model.

#include <doctest.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <map>
#include <random>
#include <thread>
#include <vector>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/platform/align.hpp"
#include "support/any_heap.hpp"
#include "support/pattern.hpp"

namespace test {

struct Load {
  int steps = 2000;
  unsigned largest_bits = 14;  ///< sizes go up to 2 to this power, evenly over the powers
  std::size_t live = 48;
  bool may_fail = false;  ///< the heap may refuse requests, though not nearly all of them
};

class Model {
 public:
  Model(const AnyHeap& heap, std::uint64_t seed, Load load)
      : heap_(heap), random_(seed), load_(load), slots_(load.live) {}
  Model(const Model&) = delete;
  Model& operator=(const Model&) = delete;

  ~Model() {
    for (Block& block : slots_) {
      release(block);
    }
  }

  void run() {
    for (int step = 0; step < load_.steps; ++step) {
      Block& block = slots_[random_() % slots_.size()];
      const std::uint64_t choice = random_() % 100;
      if (block.start == nullptr) {
        allocate(block);
      } else if (choice < 35) {
        release(block);
      } else if (choice < 97) {
        change_size(block);
      } else if (choice < 99) {
        ask_too_much(block);
      } else {
        heap_.trim(heap_.heap);
      }
    }
    CHECK_MESSAGE(allocations_.enough(), "granted ", allocations_.granted, " of ", allocations_.asked,
                  " allocations");
    CHECK_MESSAGE(resizes_.enough(), "granted ", resizes_.granted, " of ", resizes_.asked, " resizes");
  }

 private:
  struct Block {
    void* start = nullptr;
    std::size_t size = 0;
    std::uint64_t seed = 0;
  };

  /// Every other check is of a block that was granted, so a heap that refuses nearly all would pass them.
  struct Requests {
    /// Heaps that run full, or that serve only some sizes, stay above one in this many.
    static constexpr std::size_t kLeastOneIn = 10;

    std::size_t asked = 0;
    std::size_t granted = 0;

    void count(const void* result) {
      ++asked;
      granted += result != nullptr ? 1 : 0;
    }
    [[nodiscard]] bool enough() const { return granted * kLeastOneIn >= asked; }
  };

  std::size_t random_size() { return random_() % (std::size_t{1} << (random_() % (load_.largest_bits + 1))); }

  void adopt(Block& block, void* start, std::size_t size) {
    CHECK((size < heap_.alignment || heapsmith::is_aligned(start, heap_.alignment)));
    if (heap_.owns != nullptr) {
      CHECK(heap_.owns(heap_.heap, start));
    }
    std::size_t usable = size;
    if (heap_.usable_size != nullptr) {
      usable = heap_.usable_size(heap_.heap, start);
      CHECK(usable >= size);
    }
    // All that is usable is the caller's, and must survive a resize.
    block = {start, random_() % 8 == 0 ? usable : size, random_()};
    write_pattern(start, block.size, block.seed);

    const std::uintptr_t from = heapsmith::address_of(start);
    const std::uintptr_t to = from + std::max<std::size_t>(usable, 1);
    const auto after = ends_.lower_bound(from);
    CHECK_MESSAGE((after == ends_.end() || after->first >= to), "overlaps the block above");
    CHECK_MESSAGE((after == ends_.begin() || std::prev(after)->second <= from), "overlaps the block below");
    ends_[from] = to;
  }

  void allocate(Block& block) {
    const std::size_t size = random_size();
    const std::uint64_t form = random_() % 4;
    void* start = nullptr;
    if (form == 0) {
      start = heap_.malloc_zeroed(heap_.heap, size);
      CHECK((start == nullptr || looks_zeroed(start, size)));
    } else if (form == 1 && heap_.malloc_aligned != nullptr) {
      const std::size_t boundary = std::size_t{1} << (random_() % 15);
      start = heap_.malloc_aligned(heap_.heap, size, boundary);
      CHECK(heapsmith::is_aligned(start, boundary));
    } else if (form == 2 && heap_.new_object != nullptr) {
      const std::size_t boundary = random_() % 2 == 0 ? 0 : heap_.alignment << (random_() % 5);
      start = heap_.new_object(heap_.heap, size, boundary);
      CHECK((boundary == 0 || heapsmith::is_aligned(start, boundary)));
    } else {
      start = heap_.malloc(heap_.heap, size);
    }
    CHECK((start != nullptr || load_.may_fail));
    allocations_.count(start);
    if (start != nullptr) {
      adopt(block, start, size);
    }
  }

  void release(Block& block) {
    if (block.start != nullptr) {
      CHECK(has_pattern(block.start, block.size, block.seed));
      ends_.erase(heapsmith::address_of(block.start));
      heap_.free(heap_.heap, block.start);
      block = {};
    }
  }

  /// A jump to any size, or a run of small or of large steps up.
  void change_size(Block& block) {
    const std::uint64_t kind = random_() % 4;
    if (kind < 2) {
      resize_to(block, random_size() + 1);
      return;
    }
    const std::size_t largest = std::size_t{1} << load_.largest_bits;
    for (auto steps = random_() % (kind == 2 ? 24 : 4); steps > 0 && block.size < largest; --steps) {
      resize_to(block, block.size + 1 + (random_() % (kind == 2 ? 2000 : block.size + 1)));
    }
  }

  void resize_to(Block& block, std::size_t size) {
    if (heap_.usable_size != nullptr) {
      void* moved = heap_.resize(heap_.heap, block.start, size);
      CHECK((moved != nullptr || load_.may_fail));
      resizes_.count(moved);
      if (moved != nullptr) {
        CHECK(has_pattern(moved, std::min(size, block.size), block.seed));
        ends_.erase(heapsmith::address_of(block.start));
        adopt(block, moved, size);
      }
    }
  }

  void ask_too_much(Block& block) {
    const std::size_t size = (SIZE_MAX >> (random_() % 2)) - (random_() % 8192);
    CHECK(heap_.malloc(heap_.heap, size) == nullptr);
    CHECK(heap_.malloc_zeroed(heap_.heap, size) == nullptr);
    if (heap_.malloc_aligned != nullptr) {
      CHECK(heap_.malloc_aligned(heap_.heap, size, 4096) == nullptr);
      CHECK(heap_.malloc_aligned(heap_.heap, 1, std::size_t{1} << 63U) == nullptr);
    }
    if (heap_.usable_size != nullptr) {
      CHECK(heap_.resize(heap_.heap, block.start, size) == nullptr);
    }
  }

  AnyHeap heap_;
  std::mt19937_64 random_;
  Load load_;
  std::vector<Block> slots_;
  std::map<std::uintptr_t, std::uintptr_t> ends_;
  Requests allocations_;
  Requests resizes_;
};

inline void run_model(const AnyHeap& heap, Load load, std::uint64_t seed) {
  CAPTURE(seed);
  Model(heap, seed, load).run();
}

inline void run_model_on_threads(const AnyHeap& heap, Load load) {
  std::array<Model, 3> models{{{heap, 1, load}, {heap, 2, load}, {heap, 3, load}}};
  for (int round = 0; round < 2; ++round) {
    std::vector<std::jthread> threads;
    threads.reserve(models.size());
    for (Model& model : models) {
      threads.emplace_back([&model] { model.run(); });
    }
  }
}

template <heapsmith::Heap H>
void check_model(H& heap, Load load = {}, std::uint64_t seed = 1) {
  run_model(any_heap(heap), load, seed);
}

/// Each round's blocks are resized and freed by other threads than the ones that made them.
template <heapsmith::Heap H>
void check_model_on_threads(H& heap, Load load = {}) {
  static_assert(H::thread_safe);
  run_model_on_threads(any_heap(heap), load);
}

}  // namespace test
