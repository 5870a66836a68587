// Anvil's layers on many threads, over a system that fails at random. STRESS_SECONDS makes it run for that
// long, STRESS_SEED chooses the first epoch, and STRESS_PROCESSORS fixes how many are pretended. A seed fixes
// what each thread draws, though not how the threads interleave.

#include <doctest.h>

#include <array>
#include <atomic>
#include <barrier>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <mutex>
#include <random>
#include <thread>
#include <vector>

#include "anvil/stress_worker.hpp"
#include "support/audit.hpp"
#include "support/shards.hpp"

namespace stress {
namespace {

/// With `caches` false, every thread that has used the heap has ended.
void audit(const std::vector<Cell>& cells, bool caches) {
  Slots& slots = Anvil::slots();
  std::vector<slot::Page*> pages;
  std::size_t large_blocks = 0;
  for (const span::Span* block : test::audit_spans(slots)) {
    if (auto* page = static_cast<slot::Page*>(slots.label_of(block->start))) {
      insist(
          page->memory() == block->start && Slots::Layout::shapes[page->size_class()].length == block->length,
          "a page is its span");
      pages.push_back(page);
    } else {
      ++large_blocks;
    }
  }
  const std::size_t idle = test::audit_pages(slots, pages);

  std::vector<const std::byte*> starts;
  std::size_t live = 0;
  for (const Cell& cell : cells) {
    if (cell.start == nullptr) {
      continue;
    }
    starts.push_back(cell.start);
    live += Anvil().usable_size(cell.start);
    insist(Anvil().usable_size(cell.start) == slots.usable_size(cell.start), "the index agrees with the map");
    if (auto* page = static_cast<slot::Page*>(slots.label_of(cell.start))) {
      insist(!page->is_free(static_cast<std::size_t>(cell.start - page->start()) / page->size()),
             "a live slot is not free in its page");
    } else {
      --large_blocks;
      live += static_cast<std::size_t>(cell.start - slots.span_of(cell.start).start);
    }
  }
  std::ranges::sort(starts);
  insist(std::ranges::adjacent_find(starts) == starts.end(), "no block is handed out twice");
  insist(large_blocks == 0, "every span is a page, a live block or free");
  Usage usage;
  slots.add_usage(usage);
  insist(usage.live + idle + slots.reserved_bytes() == slots.usage().live,
         "the gauges of idle bytes agree with the pages");
  insist(caches ? usage.live >= live : usage.live == live, "no slot is lost");
}

std::uint64_t setting(const char* name, std::uint64_t otherwise) {
  const char* text = std::getenv(name);
  return text != nullptr ? std::stoull(text) : otherwise;
}

/// Also sets up the heap and the system for it.
Epoch plan(std::uint64_t seed, bool quick) {
  Random random(seed);
  const auto one_of = [&]<class T>(std::initializer_list<T> choices) {
    return choices.begin()[random() % choices.size()];
  };
  test::Kernel& kernel = *test::Kernel::current;
  // Any four epochs in a row have each scale of sizes, and both failures and none.
  constexpr std::array<Epoch, 4> kScales{{{0, 0, 9, kCellsInTable, 4000, false},
                                          {0, 0, 21, 32, 400, false},
                                          {0, 0, 17, 256, 2000, false},
                                          {0, 0, 25, 4, 48, false}}};
  Epoch epoch = kScales[seed % kScales.size()];
  epoch.seed = seed;
  epoch.threads = quick ? 4 : 2 + (random() % (kMostThreads - 1));
  epoch.steps /= quick ? 4 : 1;
  epoch.may_fail = (seed + (seed / kScales.size())) % 2 == 1;
  kernel.refuse_one_in = epoch.may_fail ? one_of({2U, 5U, 40U}) : 0;
  kernel.limit = epoch.may_fail ? one_of({SIZE_MAX, SIZE_MAX, kernel.mapped + (16 * kMiB)}) : SIZE_MAX;
  kernel.most_tracts = one_of({10000U, 10000U, 6U});
  kernel.grants_places = one_of({true, true, true, false});
  kernel.locked = random() % 16 == 0;
  Anvil::slots().set_retention({.warm_ms = one_of({0U, 20U, 1000U}),
                                .most_kept = one_of({std::size_t{0}, 8 * kMiB, 256 * kMiB, 256 * kMiB}),
                                .least_released = one_of({std::size_t{0}, kHugePageSize}),
                                .soft_limit = one_of({8 * kMiB, SIZE_MAX, SIZE_MAX, SIZE_MAX})});
  Anvil::slots().use_huge_pages(one_of({true, true, false}));
  ShardChoice::set_processors(setting("STRESS_PROCESSORS", std::array{64U, 1U, 2U}[seed % 3]));
  epoch.ms_in_tidying = one_of({0U, 0U, 1U, 40U});
  return epoch;
}

/// So that long blocks are slots as well as spans, in every other class of the caller's shard.
void earn_pages(std::size_t turn) {
  for (std::size_t size_class = 1 + (turn % 2); size_class < Slots::Layout::classes; size_class += 2) {
    for (int asked = 0; asked < 200; ++asked) {
      static_cast<void>(Anvil::slots().prefers_slot(size_class));
    }
  }
}

void run_epoch(const Epoch& epoch, std::vector<Cell>& cells, Totals& totals, test::HeldClock& clock) {
  constexpr int kRounds = 3;
  std::mutex tidying;
  std::barrier all_at_rest(static_cast<std::ptrdiff_t>(epoch.threads), [&]() noexcept {
    const std::lock_guard guard(tidying);
    audit(cells, true);
  });
  std::vector<std::jthread> threads;
  threads.reserve(epoch.threads);
  // In the helper's stead, and far more often.
  std::jthread tidier([&](const std::stop_token& stop) {
    for (Random random(epoch.seed); !stop.stop_requested();) {
      std::this_thread::sleep_for(std::chrono::microseconds(random() % (50U << (epoch.seed % 9))));
      const std::lock_guard guard(tidying);
      clock.pass(epoch.ms_in_tidying);
      totals.reserved += Anvil::slots().reserved_bytes() > 0 ? 1 : 0;
      Anvil().tidy(random() % (epoch.ms_in_tidying > 0 ? 2 : 32) == 0 ? Tidying::all : Tidying::aged);
      Anvil::slots().rest_pages(random() % 4 == 0 ? Tidying::all : Tidying::aged);
    }
  });
  for (std::size_t number = 0; number < epoch.threads; ++number) {
    threads.emplace_back([&, number] {
      Worker worker(cells, epoch, number, totals);
      for (int round = 0; round < kRounds; ++round) {
        earn_pages(epoch.seed + round);
        worker.run_round();
        all_at_rest.arrive_and_wait();
      }
    });
  }
  threads.clear();
  tidier = {};
  audit(cells, false);
  totals.audits += kRounds + 1;
}

void free_all(std::vector<Cell>& cells) {
  std::jthread([&] { std::ranges::for_each(cells, Worker::release); }).join();
  audit(cells, false);
  Anvil::slots().trim();
  insist(test::Kernel::current->mapped == 0, "a heap with no blocks can give everything back");
}

TEST_CASE("Anvil under stress keeps its contents and its invariants") {
  using Clock = std::chrono::steady_clock;
  constexpr std::uint64_t kFewestEpochs = 4;
  const std::chrono::seconds duration(setting("STRESS_SECONDS", 0));
  const std::uint64_t first = setting("STRESS_SEED", 0);
  const bool quick = duration.count() == 0;
  const auto end = Clock::now() + duration;
  test::Kernel kernel(static_cast<unsigned>(first));
  std::vector<Cell> cells(kMostThreads * kCellsInTable);
  Totals totals;
  test::HeldClock clock;
  const test::Processors until_the_end(0);
  for (std::uint64_t seed = first; seed - first < kFewestEpochs || Clock::now() < end; ++seed) {
    INFO("STRESS_SEED=", first, ", in the epoch of seed ", seed);
    if (!quick) {
      std::fprintf(
          stderr, "seed %lu, after %lu blocks, %lu refusals, %lu forks, %lu audits and %lu reserves\n", seed,
          totals.granted.load(), totals.refused.load(), totals.forks.load(), totals.audits, totals.reserved);
      alarm(600);  // a hang ends the run
    }
    run_epoch(plan(seed, quick), cells, totals, clock);
    if (seed % 11 == 10) {
      free_all(cells);
    }
  }
  alarm(0);
  free_all(cells);
  CHECK(kernel.refusals > 0);
  CHECK(totals.granted > totals.refused);
}

}  // namespace
}  // namespace stress
