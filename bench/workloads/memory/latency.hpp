#pragma once

// One thread times its calls while another frees a great deal, and while the allocator gives that back.

#include "../general/threads.hpp"
#include "barrier.hpp"
#include "chain.hpp"
#include "quiet.hpp"

namespace memory {

/// Calls are spaced out. Back to back, millions of quick ones would push every stall out of the percentile.
inline constexpr std::uint64_t kCallSpacingNs = 10'000;

/// Makes blocks and frees them in waves, which overflow a thread's cache and so reach what threads share.
class TimedCaller {
 public:
  /// Times as many calls as `times_ns` has room for.
  Checksum call(std::span<std::uint32_t> times_ns) {
    Checksum checksum = 0;
    std::uint64_t due_ns = now_ns();
    for (std::uint32_t& time_ns : times_ns) {
      for (due_ns += kCallSpacingNs; now_ns() < due_ns;) {
      }
      general::Block& block = blocks_[calls_++ % kWave];
      if (block.bytes != nullptr) {
        checksum += general::digest_of(block);
        time_ns = timed([&] { std::free(std::exchange(block.bytes, nullptr)); });
      } else {
        const std::size_t size = (calls_ % kMediumOneIn == 0 ? medium_ : mixed_).draw(random_);
        void* memory = nullptr;
        time_ns = timed([&] { memory = general::checked(std::malloc(size)); });
        block = general::fill(memory, size, random_);
      }
    }
    return checksum;
  }

  /// A wave is this many calls of `malloc`, and then as many of `free`.
  static constexpr std::size_t kWave = 4096;

 private:
  static constexpr std::size_t kMediumOneIn = 64;

  template <class Call>
  static std::uint32_t timed(const Call& call) {
    const std::uint64_t start_ns = now_ns();
    call();
    return static_cast<std::uint32_t>(std::min<std::uint64_t>(now_ns() - start_ns, UINT32_MAX));
  }

  std::span<general::Block> blocks_ = general::make_table<general::Block>(kWave);
  Sizes mixed_ = general::mixed_sizes();
  Sizes medium_ = general::medium_sizes();
  Random random_{2};
  std::size_t calls_ = 0;
};

/// The calls start as the `bytes` begin to be freed, and last about `milliseconds`.
inline Checksum latency(std::size_t bytes, std::size_t milliseconds, Marks& marks) {
  constexpr std::size_t kWaveCalls = 2 * TimedCaller::kWave;
  const std::size_t waves = (milliseconds * kMillisecondNs / kCallSpacingNs / kWaveCalls) + 1;
  const std::span<std::uint32_t> times_ns = general::make_table<std::uint32_t>(waves * kWaveCalls);
  std::size_t before = 0;
  std::size_t after = 0;
  Barrier both(2);
  const Checksum checksum = general::on_threads(2, [&](std::size_t index) {
    if (index == 0) {
      Random random(1);
      Chain chain;
      chain.grow(bytes, general::mixed_sizes(), random);
      both.wait();
      both.wait();
      const Checksum freed = chain.clear();
      both.wait();
      return freed;
    }
    TimedCaller caller;
    both.wait();
    const Checksum warming = caller.call(times_ns.first(kWaveCalls));
    before = resident_bytes();
    both.wait();
    const Checksum called = caller.call(times_ns);
    after = resident_bytes();
    marks.rest_for(0);
    both.wait();
    return warming + called;
  });
  std::ranges::sort(times_ns);
  add_figure("tailCallSeconds", times_ns[times_ns.size() - 1 - (times_ns.size() / 10'000)] / 1e9);
  add_figure("slowestCallSeconds", times_ns.back() / 1e9);
  add_figure("givenBackBytes", static_cast<double>(before - std::min(before, after)));
  return checksum;
}

}  // namespace memory
