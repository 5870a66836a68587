#include "heapsmith/preload/naps.hpp"

#include <doctest.h>

namespace naps_test {
namespace {

constexpr std::size_t kWarmMs = 1000;

struct Program {
  heapsmith::Naps naps;
  std::uint64_t now_ms = 5000;
  std::uint64_t used_ns = 0;

  Program() { naps.begin(now_ms, used_ns); }

  /// Gives whether it then counts as asleep.
  bool runs(std::uint64_t milliseconds, std::uint64_t percent) {
    bool asleep = false;
    for (const std::uint64_t end = now_ms + milliseconds; now_ms < end;) {
      now_ms += 50;
      used_ns += percent * 500000;
      asleep = naps.is_asleep(now_ms, used_ns, kWarmMs);
    }
    return asleep;
  }
};

TEST_CASE_FIXTURE(Program, "Naps: a program is asleep after a tenth of the period, timers or not") {
  CHECK_FALSE(runs(2000, 5));
  CHECK_FALSE(runs(50, 0));
  CHECK(runs(50, 1));
  CHECK_FALSE(runs(50, 100));
}

TEST_CASE_FIXTURE(Program, "Naps: one that soon needs its memory is left alone until it has been quiet") {
  naps.note_release(now_ms, true);
  naps.note_need(now_ms + 900, kWarmMs);
  CHECK(runs(100, 0));
  naps.note_release(now_ms, true);
  naps.note_need(now_ms + 300, kWarmMs);
  CHECK_FALSE(runs(900, 0));
  naps.note_release(now_ms, false);
  naps.note_need(now_ms + 10, kWarmMs);
  CHECK(runs(100, 0));
}

}  // namespace
}  // namespace naps_test
