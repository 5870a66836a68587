#pragma once

// Each makes `bytes` of blocks, frees nearly all, and rests. What it kept is read back after the rest, so
// the checksum shows a survivor whose page was given back.

#include "../general/threads.hpp"
#include "barrier.hpp"
#include "chain.hpp"
#include "quiet.hpp"

namespace memory {

template <Sizes (*MakeSizes)(), std::size_t OneIn = 0>
Checksum burst(std::size_t bytes, std::size_t rest_ms, Marks& marks) {
  Random random(1);
  Chain chain;
  chain.grow(bytes, MakeSizes(), random);
  const Checksum checksum = chain.thin(OneIn);
  marks.rest_for(rest_ms);
  return checksum + chain.clear();
}

/// One thread makes the blocks and sleeps; another frees them.
inline Checksum handoff(std::size_t bytes, std::size_t rest_ms, Marks& marks) {
  Chain chain;
  Barrier both(2);
  return general::on_threads(2, [&](std::size_t index) {
    if (index == 0) {
      Random random(1);
      chain.grow(bytes, general::small_sizes(), random);
      both.wait();
      both.wait();
      return chain.clear();
    }
    both.wait();
    const Checksum checksum = chain.thin();
    marks.rest_for(rest_ms);
    both.wait();
    return checksum;
  });
}

/// The threads of a pool each hold a share at once, free it, and sleep.
inline Checksum sleeping_threads(std::size_t bytes, std::size_t rest_ms, Marks& marks) {
  constexpr std::size_t kThreads = 64;
  const Sizes sizes = general::small_sizes();
  Barrier everyone(kThreads);
  return general::on_threads(kThreads, [&](std::size_t index) {
    Random random(index);
    Chain chain;
    chain.grow(bytes / kThreads, sizes, random);
    everyone.wait();
    const Checksum checksum = chain.thin();
    everyone.wait();
    if (index == 0) {
      marks.rest_for(rest_ms);
    }
    everyone.wait();
    return checksum + chain.clear();
  });
}

/// Frees everything and rests; then watches for as long again. It starts no thread, so any other is the
/// allocator's.
inline Checksum gone_quiet(std::size_t bytes, std::size_t rest_ms, Marks& marks) {
  Random random(1);
  Chain chain;
  chain.grow(bytes, general::small_sizes(), random);
  const Checksum checksum = chain.clear();
  marks.rest_for(rest_ms);
  const std::size_t threads_before = thread_count();
  const long wake_ups = wake_ups_in(rest_ms);
  const std::size_t threads = std::max(threads_before, thread_count());
  add_figure("wakeUps", static_cast<double>(wake_ups));
  add_figure("otherThreads", static_cast<double>(threads - 1));
  return checksum;
}

}  // namespace memory
