#include <doctest.h>

#include <array>
#include <functional>
#include <memory>
#include <thread>
#include <utility>

#include "heapsmith/brug.hpp"
#include "support/model.hpp"

namespace {

using namespace heapsmith;
using brug::Mode;

/// A machine whose clock and page faults the test drives.
struct Meter {
  static inline std::uint64_t now = 0;
  static inline std::uint64_t faults = 0;
  static std::uint64_t nanoseconds() noexcept { return now; }
  static std::uint64_t page_faults() noexcept { return faults; }
  static std::uint64_t fault_nanoseconds() noexcept { return 1000; }
};

struct Price {
  std::uint64_t call_ns;
  std::uint64_t later_faults;
};

struct TunerFixture {
  static constexpr std::size_t kSize = 256 * kKiB;
  brug::Tuner<Meter> tuner;
  std::array<Price, brug::kModeNames.size()> prices{};
  std::array<int, brug::kModeNames.size()> served{};

  TunerFixture() {
    prices.fill({50000, 0});
    tuner.start([](Mode allocator) { return allocator != Mode::tcmalloc; });
  }

  Price& price(Mode allocator) { return prices[brug::index_of(allocator)]; }
  [[nodiscard]] Mode choice() const { return tuner.table.choice(brug::CostTable::class_of(kSize)); }

  /// On a thread of its own, so that no window is left over from another test.
  void run(int calls, std::uint64_t work_ns, std::size_t size = kSize) {
    std::thread([&] {
      for (int call = 0; call < calls; ++call) {
        Mode server{};
        tuner.serve(size, size, [&](Mode allocator) -> void* {
          server = allocator;
          Meter::now += price(allocator).call_ns;
          return this;
        });
        ++served[brug::index_of(server)];
        Meter::faults += price(server).later_faults;
        Meter::now += work_ns;
      }
    }).join();
  }
};

TEST_CASE_FIXTURE(TunerFixture, "tuner: a quick call loses to a slow one if it causes page faults later") {
  price(Mode::anvil) = {100, 64};
  price(Mode::jemalloc) = {5000, 0};
  run(1000, 1000000);
  CHECK(choice() == Mode::jemalloc);
  CHECK(tuner.table.cost(brug::CostTable::class_of(kSize), Mode::anvil).nanoseconds ==
        doctest::Approx(64100));
  CHECK(served[brug::index_of(Mode::tcmalloc)] == 0);
}

TEST_CASE_FIXTURE(TunerFixture, "tuner: follows a change of workload") {
  price(Mode::glibc) = {100, 0};
  run(3000, 1000000);
  CHECK(choice() == Mode::glibc);
  std::swap(price(Mode::glibc), price(Mode::mimalloc));
  run(3000, 1000000);
  CHECK(choice() == Mode::mimalloc);
}

TEST_CASE_FIXTURE(TunerFixture, "tuner: short runs that share a table try every allocator between them") {
  for (int program = 0; program < 8; ++program) {
    tuner.start([](Mode) { return true; });
    run(3, 10000000);
  }
  for (const Mode allocator : brug::kAllocators) {
    CHECK(served[brug::index_of(allocator)] > 0);
  }
}

TEST_CASE_FIXTURE(TunerFixture, "tuner: trials stay within their share of the time") {
  prices.fill({0, 0});
  run(1000, 65000);
  // 65 ms pass, and each trial risks 130 microseconds.
  const int trials = 1000 - served[brug::index_of(Mode::anvil)];
  CHECK((trials > 0 && trials <= 10));
  served = {};
  run(100, 65000, kGiB);
  CHECK(served[brug::index_of(Mode::anvil)] == 100);
}

TEST_CASE_FIXTURE(TunerFixture, "tuner: a settled class of large requests is seldom measured") {
  run(1600, 0);
  const std::uint64_t samples = tuner.table.samples_of(brug::CostTable::class_of(kSize));
  CHECK((samples > 50 && samples < 150));
}

TEST_CASE_FIXTURE(TunerFixture, "tuner: measures small calls in windows") {
  prices.fill({20, 0});
  run(1100000, 0, 40);
  const auto cost = tuner.table.cost(brug::CostTable::class_of(40), Mode::anvil);
  CHECK(cost.nanoseconds == 20);
  CHECK((cost.samples == 1 || cost.samples == 2));
}

/// Its first reading of the clock lets another caller in, as losing the processor there would.
struct InterruptedMeter : Meter {
  static inline std::function<void()> meanwhile;
  static std::uint64_t nanoseconds() noexcept {
    if (const auto other = std::exchange(meanwhile, nullptr)) {
      other();
    }
    return now;
  }
};

TEST_CASE(
    "tuner: of two threads that start it at once, the first to return finds it ready, and it stays so") {
  brug::Tuner<InterruptedMeter> tuner;
  const auto start = [&] { tuner.start([](Mode) { return true; }); };
  InterruptedMeter::meanwhile = [&] {
    Meter::now += 1000000;
    std::thread(start).join();
    Meter::now += 5000000;
    CHECK(tuner.run_ms() == 5);
  };
  start();
  CHECK(tuner.run_ms() == 5);
}

TEST_CASE("modes: the heap follows the model while another thread changes the mode and the monitor") {
  const auto heap = std::make_unique<ModalBrugHeap<>>();
  Message error;
  REQUIRE(heap->policy().set_template("0-1K:plain,1K-9K:mremap,9K-100K:anvil,100K-:mremap", error));
  const std::jthread changer([&](const std::stop_token& stop) {
    for (unsigned turn = 0; !stop.stop_requested(); ++turn) {
      constexpr std::array kModes{Mode::plain, Mode::by_template, Mode::mremap, Mode::anvil};
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
      CHECK((heap->set_mode(kModes[turn % 4], error) && heap->set_monitoring(turn % 5 != 0, error)));
    }
  });
  test::check_model_on_threads(*heap, {.steps = 400, .largest_bits = 19, .live = 16});
}

TEST_CASE("monitor: is bounded, and keeps the costliest") {
  const auto monitor = std::make_unique<brug::Monitor>();
  static std::array<char, 20000> places;
  for (std::size_t index = 0; index < places.size(); ++index) {
    brug_object object = monitor->take(&places[index], 1);
    object.nanoseconds = index;
    monitor->put(&places[index], object);
  }
  CHECK(monitor->unfollowed() == places.size() - brug::Monitor::kMostFollowed);
  for (const char& place : places) {
    monitor->freeing(&place);
  }
  std::array<brug_object, 300> objects{};
  CHECK(monitor->costliest(objects) == brug::Monitor::kMostKept);
  CHECK(objects[0].nanoseconds == brug::Monitor::kMostFollowed - 1);
  CHECK(objects[255].nanoseconds == brug::Monitor::kMostFollowed - 256);
}

TEST_CASE("the table knows below which size Anvil is always the choice") {
  brug::CostTable table;
  table.choose(1, Mode::anvil);
  CHECK(table.anvil_below() == 0);
  for (std::size_t size_class = 0; size_class < brug::CostTable::kClasses; ++size_class) {
    table.choose(size_class, Mode::anvil);
  }
  CHECK(table.anvil_below() == kPageSize + 1);
  table.choose(brug::CostTable::class_of(65), Mode::glibc);
  CHECK(table.anvil_below() == 65);
}

}  // namespace
