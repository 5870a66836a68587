#include "heapsmith/preload/idleness.hpp"

#include <doctest.h>

#include "heapsmith/preload/rounds.hpp"

namespace idleness_test {
namespace {

constexpr std::size_t kWarmMs = 1000;

struct Program {
  heapsmith::Idleness idleness;
  std::uint64_t now_ms = 5000;
  std::uint64_t used_ns = 0;

  Program() { idleness.begin(now_ms, used_ns); }

  /// Gives whether it then counts as asleep.
  bool runs(std::uint64_t milliseconds, std::uint64_t percent) {
    bool asleep = false;
    for (const std::uint64_t end = now_ms + milliseconds; now_ms < end;) {
      now_ms += 50;
      used_ns += percent * 500000;
      asleep = idleness.is_asleep(now_ms, used_ns, kWarmMs);
    }
    return asleep;
  }
};

TEST_CASE_FIXTURE(Program, "Idleness: a program is asleep after a tenth of the period, timers or not") {
  CHECK_FALSE(runs(2000, 5));
  CHECK_FALSE(runs(50, 0));
  CHECK(runs(50, 1));
  CHECK_FALSE(runs(50, 100));
}

TEST_CASE("Rounds: everything goes after a quiet period, or after the heap's patience where that is longer") {
  using heapsmith::Tidying;
  heapsmith::Rounds rounds;
  rounds.set_period(kWarmMs);
  const std::uint64_t start_ms = heapsmith::host::coarse_milliseconds();
  // Far enough ahead of the real clock for every turn to be due.
  const std::uint64_t called_ms = start_ms + 3600000;
  rounds.begin(start_ms);
  rounds.note_call(called_ms);
  CHECK(rounds.end_turn(called_ms, Tidying::aged, {.bytes = heapsmith::kGiB, .patience_ms = 1}, 0));
  CHECK(rounds.due(called_ms + kWarmMs - 1, false) == Tidying::aged);
  CHECK(rounds.due(called_ms + kWarmMs, false) == Tidying::all);
  CHECK(rounds.end_turn(called_ms, Tidying::aged, {.bytes = heapsmith::kGiB, .patience_ms = 5000}, 0));
  CHECK(rounds.due(called_ms + 4999, false) == Tidying::aged);
  CHECK(rounds.due(called_ms + 5000, false) == Tidying::all);
}

TEST_CASE("Rounds: the heap's patience ends once the program has worked enough to pay for the faults") {
  using heapsmith::Tidying;
  constexpr std::uint64_t kSecond = 1000000000;
  constexpr heapsmith::Waiting kBurst{
      .bytes = 200 * heapsmith::kMiB, .patience_ms = 5000, .wanted = 200 * heapsmith::kMiB};
  heapsmith::Rounds rounds;
  rounds.set_period(kWarmMs);
  const std::uint64_t called_ms = heapsmith::host::coarse_milliseconds() + 3600000;
  const auto waits_after = [&](Tidying done, std::uint64_t work_ns) {
    rounds.begin(called_ms);
    rounds.note_call(called_ms);
    static_cast<void>(rounds.end_turn(called_ms, done, kBurst, work_ns));
    return rounds.due(called_ms + kWarmMs, false) == Tidying::aged;
  };
  CHECK(waits_after(Tidying::all, 10 * kSecond));
  CHECK(waits_after(Tidying::aged, (10 * kSecond) + (kSecond / 2)));
  CHECK_FALSE(waits_after(Tidying::aged, 11 * kSecond));
  // Each release is paid for anew, and so is a forked child's.
  CHECK(waits_after(Tidying::all, 11 * kSecond));
  CHECK(waits_after(Tidying::aged, kSecond / 2));
  CHECK_FALSE(waits_after(Tidying::aged, 2 * kSecond));
}

}  // namespace
}  // namespace idleness_test
