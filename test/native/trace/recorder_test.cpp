#include <doctest.h>
#include <execinfo.h>

#include <cmath>
#include <map>
#include <memory>
#include <random>
#include <set>
#include <thread>
#include <vector>

#include "../../../native/trace/analysis/mappings.hpp"
#include "../../../native/trace/record/sampled_blocks.hpp"
#include "../../../native/trace/record/shortcuts.hpp"
#include "heapsmith/trace/sampler.hpp"
#include "heapsmith/trace/unwinder.hpp"

namespace {

namespace trace = heapsmith::trace;

TEST_CASE("a block is sampled with the chance that its size gives it, whatever comes before it") {
  constexpr std::uint64_t kMean = 1000;
  constexpr int kRounds = 40000;
  trace::Sampler sampler;
  std::map<std::size_t, double> taken;
  for (int round = 0; round < kRounds; ++round) {
    for (const std::size_t size : {0, 40, 3000, 500, 20000}) {
      taken[size] += !sampler.skips(size) && sampler.takes(size, kMean, [] { return 7U; }) ? 1 : 0;
    }
  }
  for (const auto& [size, count] : taken) {
    const double chance = -std::expm1(-static_cast<double>(size + 1) / kMean);
    CHECK(std::abs(count - (kRounds * chance)) <= 1 + (4 * std::sqrt(kRounds * chance * (1 - chance))));
  }
}

// NOLINTNEXTLINE(performance-no-int-to-ptr)
const void* block_at(std::uintptr_t number) { return reinterpret_cast<const void*>(16 * (number + 1)); }

TEST_CASE("the sampled blocks agree with a set, and a reader with no lock never loses its own") {
  constexpr std::uintptr_t kChanged = 300000;
  constexpr std::uintptr_t kSteady = 20000;
  const auto blocks = std::make_unique<trace::SampledBlocks>();
  for (std::uintptr_t number = kChanged; number < kChanged + kSteady; number += 2) {
    REQUIRE(blocks->add(block_at(number)));
  }
  std::atomic<bool> done = false;
  int wrong = 0;
  std::thread reader([&] {
    for (std::uintptr_t step = 0; !done; ++step) {
      const void* block = block_at(kChanged + (step % kSteady));
      wrong += (blocks->may_have(block) && blocks->has(block)) == (step % 2 == 0) ? 0 : 1;
    }
  });
  std::mt19937 random(1);
  std::vector<bool> model(kChanged);
  int differences = 0;
  for (int step = 0; step < 200000; ++step) {
    const std::uintptr_t number = random() % kChanged;
    const void* block = block_at(number);
    differences += (blocks->may_have(block) && blocks->has(block)) == model[number] ? 0 : 1;
    model[number] ? blocks->remove(block) : void(blocks->add(block));
    model[number] = !model[number];
  }
  done = true;
  reader.join();
  CHECK((wrong == 0 && differences == 0));
}

TEST_CASE("the mapped bytes agree with a table of pages") {
  trace::Mappings mappings;
  std::map<std::uint64_t, bool> pages;
  std::mt19937 random(2);
  for (int step = 0; step < 3000; ++step) {
    const auto change = static_cast<trace::Change>(random() % 5);
    const std::uint64_t first = random() % 100;
    const std::uint64_t count = random() % 30;
    const std::array<std::uint64_t, 4> numbers{static_cast<std::uint64_t>(change), first, count,
                                               random() % 3};
    mappings.apply({trace::Note::mapping, numbers, {}}, 0);
    for (std::uint64_t page = first; page < first + count; ++page) {
      if (change == trace::Change::unmap) {
        pages.erase(page);
      } else if (change <= trace::Change::reserve || pages.contains(page)) {
        pages[page] = change == trace::Change::map || change == trace::Change::open;
      }
    }
    REQUIRE(mappings.bytes() == 4096 * std::ranges::count_if(pages, [](auto page) { return page.second; }));
  }
}

/// Wanders up and down through frames of several shapes, and at each stop unwinds into the same `Stack`.
struct Wanderer {
  trace::Unwinder unwinder;
  trace::Stack stack{};
  std::mt19937 random{3};
  int stops = 0;
  int wrong = 0;
  trace::Shortcuts shortcuts;
  std::map<std::uint64_t, std::uint32_t> numbers;
  int shortened = 0;

  [[gnu::noinline]] void stop() {
    const trace::Caller caller = trace::Caller::here();
    const std::uint32_t guess = shortcuts.find(caller);
    unwinder.unwind(stack, 0, 0);
    const std::uint32_t number = numbers.try_emplace(stack.hash(), numbers.size() + 1).first->second;
    wrong += guess != 0 && guess != number ? 1 : 0;
    shortened += guess != 0 ? 1 : 0;
    shortcuts.note(caller, stack, number);
    std::array<void*, 200> expected{};
    void** const end = expected.data() + backtrace(expected.data(), expected.size());
    // A sanitizer adds a frame of its own to those.
    const bool same =
        stack.frames().size() > 2 &&
        std::equal(stack.frames().begin(), stack.frames().end(), std::make_reverse_iterator(end),
                   [](auto frame, void* other) { return frame.address == heapsmith::address_of(other); });
    wrong += same ? 0 : 1;
    ++stops;
  }

  template <int Shape>
  [[gnu::noinline]] void wander(int depth) {  // NOLINT(misc-no-recursion)
    // With both, GCC finds the caller's frame by a DWARF expression.
    alignas(Shape == 3 ? 256 : 1) char aligned = 0;
    char* volatile escaped = &aligned;
    auto* volatile room =
        static_cast<char*>(Shape >= 2 ? __builtin_alloca(16 * (1 + (random() % 4))) : nullptr);
    for (int turns = 0; turns < 2 && depth > 0; ++turns) {
      if (const auto choice = random() % 4; choice < 2) {
        choice == 0 ? wander<0>(depth - 1) : wander<1>(depth - 1);
      } else {
        choice == 2 ? wander<2>(depth - 1) : wander<3>(depth - 1);
      }
    }
    if (random() % 4 == Shape) {
      stop();
    }
    static_cast<void>(room);
    static_cast<void>(escaped);
  }
};

TEST_CASE("a walk that stops where it meets the last one gives the stack that libc's does") {
  const auto wanderer = std::make_unique<Wanderer>();
  wanderer->wander<0>(11);
  CHECK((wanderer->stops > 500 && wanderer->wrong == 0));
}

TEST_CASE("a shortcut gives the stack that a walk does, or none") {
  const auto wanderer = std::make_unique<Wanderer>();
  // A thread's stack starts short.
  std::thread([&] {
    for (int round = 0; round < 2000; ++round) {
      wanderer->wander<0>(2);
    }
  }).join();
  CHECK(wanderer->wrong == 0);
#ifdef __OPTIMIZE__
  // Without that, each frame is found from a register.
  CHECK(wanderer->shortened > 20);
#endif
}

}  // namespace
