#include "heapsmith/preload/idleness.hpp"

#include <doctest.h>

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

TEST_CASE_FIXTURE(Program, "Idleness: one that soon needs its memory is left alone until it has been quiet") {
  idleness.note_release(now_ms, true);
  idleness.note_need(now_ms + 900, kWarmMs);
  CHECK(runs(100, 0));
  idleness.note_release(now_ms, true);
  idleness.note_need(now_ms + 300, kWarmMs);
  CHECK_FALSE(runs(900, 0));
  idleness.note_release(now_ms, false);
  idleness.note_need(now_ms + 10, kWarmMs);
  CHECK(runs(100, 0));
}

}  // namespace
}  // namespace idleness_test
