#pragma once

// What one thread of the stress test does.

#include <algorithm>
#include <array>
#include <atomic>
#include <random>
#include <thread>
#include <vector>

#include "heapsmith/anvil.hpp"
#include "support/audit.hpp"
#include "support/mock_pages.hpp"
#include "support/pattern.hpp"
#include "support/process.hpp"

namespace stress {

using namespace heapsmith;
using test::insist;

template <class Pages>
using SlotsOver = RestingHeap<
    SlotHeap<AnvilClasses, GrowthHeap<TableHeap<HugePageHeap<RetainingHeap<SpanHeap<kCacheLine, Pages>>>>>>>;
static_assert(std::same_as<ThreadCacheHeap<SlotsOver<span::SystemPages>>, AnvilHeap>, "This must be Anvil.");

using Slots = SlotsOver<test::MockPages>;
using Anvil = ThreadCacheHeap<Slots>;
using Random = std::mt19937_64;

constexpr std::size_t kMostThreads = 12;
constexpr std::size_t kCellsInTable = 1024;

/// The place of one block, for whichever thread has claimed it.
struct Cell {
  std::atomic_flag claimed;
  std::byte* start = nullptr;
  std::size_t size = 0;
  std::size_t written = 0;  ///< the leading bytes that hold the pattern
  std::uint64_t seed = 0;

  void swap(Cell& other) noexcept {
    std::swap(start, other.start);
    std::swap(size, other.size);
    std::swap(written, other.written);
    std::swap(seed, other.seed);
  }
};

/// A stretch of work of one kind, by threads of its own. Blocks outlive it.
struct Epoch {
  std::uint64_t seed;
  std::size_t threads;
  unsigned largest_bits;  ///< sizes go up to 2 to this power, evenly over the powers
  std::size_t cells;      ///< of each table
  std::size_t steps;      ///< of each thread, between audits
  bool may_fail;
  std::uint64_t ms_in_tidying =
      0;  ///< how fast the heap's clock runs, which decides whether threads are busy
};

struct Totals {
  std::atomic<std::uint64_t> granted{0};
  std::atomic<std::uint64_t> refused{0};
  std::atomic<std::uint64_t> forks{0};
  std::uint64_t audits = 0;
  std::uint64_t reserved = 0;  ///< tidyings that met slots in a reserve
};

class Worker {
 public:
  Worker(std::vector<Cell>& cells, const Epoch& epoch, std::size_t number, Totals& totals)
      : cells_(cells),
        epoch_(epoch),
        number_(number),
        totals_(totals),
        random_((epoch.seed * kMostThreads) + number),
        may_fail_(epoch.may_fail) {}

  /// Some rounds are run by a thread that ends early, perhaps before it has a cache or with no memory for
  /// records.
  void run_round() {
    if (one_in(3)) {
      const bool starved = one_in(3);
      std::jthread([&] {
        may_fail_ = epoch_.may_fail || (starved && test::refuse_tables());
        run(one_in(2) ? below(24) : epoch_.steps / 2);
      }).join();
      may_fail_ = epoch_.may_fail;
    }
    run(epoch_.steps / 2);
    if (number_ == 0 || one_in(8)) {
      fork_and_run();
    }
    run(epoch_.steps / 2);
    totals_.granted += std::exchange(granted_, 0);
    totals_.refused += std::exchange(refused_, 0);
  }

  static void release(Cell& cell) {
    if (cell.start != nullptr) {
      insist(test::has_pattern(cell.start, cell.written, cell.seed), "a block keeps its contents");
      errno = EDOM;
      Anvil().free(std::exchange(cell.start, nullptr));
      insist(errno == EDOM, "free leaves errno alone");
    }
  }

 private:
  std::size_t below(std::size_t bound) { return random_() % bound; }
  bool one_in(std::size_t times) { return below(times) == 0; }
  std::size_t random_size() { return below(std::size_t{2} << below(epoch_.largest_bits)); }

  /// A cell that a fork caught in another thread's hands stays claimed in the child.
  template <class Action>
  void with_cell(std::size_t table, std::size_t index, Action action) {
    Cell& cell = cells_[(table * kCellsInTable) + (index % epoch_.cells)];
    if (!cell.claimed.test_and_set(std::memory_order_acquire)) {
      action(cell);
      cell.claimed.clear(std::memory_order_release);
    }
  }

  void run(std::size_t steps) {
    for (std::size_t step = 0; step < steps; ++step) {
      const std::size_t table = one_in(4) ? below(kMostThreads) : number_;
      if (one_in(400)) {
        burst(table);
      } else if (one_in(400)) {
        hurry(table);
      } else if (one_in(1000)) {
        heap_.trim();
      } else if (one_in(200)) {
        Usage usage;
        heap_.add_usage(usage);
        Anvil::slots().age();
      } else {
        with_cell(table, random_(), [&](Cell& cell) { change(cell); });
      }
    }
  }

  /// Fills or empties whole pages and stacks.
  void burst(std::size_t table) {
    const std::size_t size = random_size();
    const bool filling = one_in(2);
    const std::size_t first = below(epoch_.cells);
    for (std::size_t left = below(epoch_.cells); left > 0; --left) {
      with_cell(table, first + left, [&](Cell& cell) {
        release(cell);
        if (filling) {
          allocate(cell, size);
        }
      });
    }
  }

  /// Misses as often as a busy thread does, in one class. Some blocks stay, for others to free.
  void hurry(std::size_t table) {
    const std::size_t size = std::min(random_size(), kMiB);
    std::array<Cell, 48> own;
    for (std::size_t round = below(8); round > 0; --round) {
      for (Cell& cell : own) {
        adopt(cell, heap_.malloc(size), std::min<std::size_t>(size, 64));
      }
      with_cell(table, random_(), [&](Cell& cell) { cell.swap(own[below(own.size())]); });
      std::ranges::for_each(own, release);
    }
  }

  void change(Cell& cell) {
    if (cell.start == nullptr) {
      allocate(cell, random_size());
    } else if (one_in(2)) {
      release(cell);
    } else if (one_in(500)) {
      const std::size_t size = SIZE_MAX >> below(17);
      insist(heap_.malloc(size) == nullptr && heap_.malloc_zeroed(size) == nullptr &&
                 heap_.malloc_aligned(size, kPageSize) == nullptr &&
                 heap_.resize(cell.start, size) == nullptr,
             "an impossible size is refused");
    } else if (one_in(2)) {
      resize(cell, random_size() + 1);
    } else {
      const std::size_t step = one_in(2) ? 5000 : cell.size + 1;
      for (std::size_t left = below(6); left > 0 && cell.size >> epoch_.largest_bits == 0; --left) {
        resize(cell, cell.size + 1 + below(step));
      }
    }
  }

  void allocate(Cell& cell, std::size_t size) {
    void* start = nullptr;
    if (one_in(5)) {
      start = heap_.malloc_zeroed_quickly(size);
      start = start != nullptr ? start : heap_.malloc_zeroed(size);
      insist(
          start == nullptr || (size <= kMiB ? test::is_zero(start, size) : test::looks_zeroed(start, size)),
          "a zeroed block is zero");
    } else if (one_in(8)) {
      const std::size_t boundary = std::size_t{1} << below(one_in(16) ? 23 : 13);
      start = heap_.malloc_aligned(size, boundary);
      insist(is_aligned(start, boundary), "an aligned block is aligned");
    } else {
      start = heap_.malloc_quickly(size);
      start = start != nullptr ? start : heap_.malloc(size);
    }
    adopt(cell, start, size);
  }

  void resize(Cell& cell, std::size_t size) {
    void* moved = heap_.resize_quickly(cell.start, size);
    moved = moved != nullptr ? moved : heap_.resize(cell.start, size);
    insist(moved != nullptr ? test::has_pattern(moved, std::min(size, cell.written), cell.seed)
                            : size > cell.size && test::has_pattern(cell.start, cell.written, cell.seed),
           "a resize keeps the contents, and a shrink succeeds");
    adopt(cell, moved, size);
  }

  void adopt(Cell& cell, void* start, std::size_t size) {
    ++(start != nullptr ? granted_ : refused_);
    if (start == nullptr) {
      insist(may_fail_, "a request is refused only when the system has refused");
      return;
    }
    const std::size_t usable = heap_.usable_size(start);
    insist(usable >= size && is_aligned(start, kMallocAlignment) && heap_.owns(start), "a block is as asked");
    cell.start = static_cast<std::byte*>(start);
    // All that is usable is the caller's. A block that is left mostly untouched takes other paths as it
    // grows.
    cell.size = one_in(8) ? usable : size;
    cell.written = one_in(6) ? below((cell.size / 8) + 1) : cell.size;
    cell.seed = random_();
    test::write_pattern(start, cell.written, cell.seed);
  }

  /// The other threads are at work meanwhile.
  void fork_and_run() {
    heap_.before_fork();
    test::Kernel::current->mutex.lock();
    const pid_t child = fork();
    test::Kernel::current->mutex.unlock();
    heap_.after_fork(child == 0);
    if (child == 0) {
      alarm(120);
      run(epoch_.steps / 8);
      heap_.trim();
      _exit(0);
    }
    int status = -1;
    insist(child > 0 && waitpid(child, &status, 0) == child && status == 0,
           "a forked child can use the heap");
    ++totals_.forks;
  }

  Anvil heap_;
  std::vector<Cell>& cells_;
  const Epoch& epoch_;
  std::size_t number_;
  Totals& totals_;
  Random random_;
  bool may_fail_;
  std::uint64_t granted_ = 0;
  std::uint64_t refused_ = 0;
};

}  // namespace stress
