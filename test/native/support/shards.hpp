#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <thread>

#include "heapsmith/core/shard_choice.hpp"
#include "heapsmith/platform/clocks.hpp"

namespace test {

/// While it lives, the heaps' clock moves only when it is told to.
class HeldClock {
 public:
  HeldClock() { pass(0); }
  HeldClock(const HeldClock&) = delete;
  HeldClock& operator=(const HeldClock&) = delete;
  ~HeldClock() { heapsmith::host::hold_clock_at(0); }

  void pass(std::uint64_t ms) { heapsmith::host::hold_clock_at(now_ms_ += ms); }

 private:
  std::uint64_t now_ms_ = heapsmith::host::coarse_milliseconds();
};

/// Threads that start while it lives are spread as over that many.
struct Processors {
  explicit Processors(std::size_t count) { heapsmith::ShardChoice::set_processors(count); }
  Processors(const Processors&) = delete;
  Processors& operator=(const Processors&) = delete;
  ~Processors() { heapsmith::ShardChoice::set_processors(0); }
};

/// Runs `work` on a new thread that has settled on that choice, one of the first four.
inline void in_shard(unsigned choice, const std::function<void()>& work) {
  using heapsmith::ShardChoice;
  std::jthread([&] {
    for (int use = 0; use < 256; ++use) {
      static_cast<void>(ShardChoice::use());
    }
    while (ShardChoice::current() != choice) {
      ShardChoice::note_clash();
    }
    work();
  }).join();
}

}  // namespace test
