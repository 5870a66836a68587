#pragma once

// A load whose live bytes stay level, so that any growth of its RSS is the allocator's. It is paced by the
// clock, so every allocator does the same work in each minute, however many run at once.

#include "../general/threads.hpp"
#include "barrier.hpp"
#include "chain.hpp"
#include "quiet.hpp"

namespace memory {

/// The blocks of one range of sizes.
struct Population {
  Population(const Sizes& sizes, std::size_t live, std::size_t threads, std::size_t ticks_to_turn)
      : source{sizes},
        each(std::max<std::size_t>(live / threads, 1)),
        blocks(general::make_table<general::Block>(each * threads)),
        ticks_to_turn(ticks_to_turn) {}

  [[nodiscard]] std::span<general::Block> share(std::size_t index) const {
    return blocks.subspan(index * each, each);
  }

  /// The replacements in a share that fall to this tick.
  [[nodiscard]] std::size_t due(std::size_t tick) const {
    return ((tick + 1) * each / ticks_to_turn) - (tick * each / ticks_to_turn);
  }

  general::Plain source;
  std::size_t each;
  std::span<general::Block> blocks;
  std::size_t ticks_to_turn;  ///< in which there are as many replacements as blocks
};

/// About `bytes` are live: half in small blocks, and the rest in medium and large ones.
inline Checksum steady(std::size_t bytes, std::size_t milliseconds, Marks& marks) {
  using general::kKiB;
  constexpr std::size_t kThreads = 4;
  constexpr std::size_t kTickMs = 50;
  // Each second the shares pass round, so old blocks are freed by threads that did not make them.
  constexpr std::size_t kTicksToPass = 20;
  // Large blocks stop at 1 MiB and are many, or chance would move a minute's live bytes by whole percents.
  const std::array populations{
      Population(general::mixed_sizes(), bytes / (kKiB / 2), kThreads, 50),
      Population(general::medium_sizes(), bytes / (48 * kKiB), kThreads, 40),
      Population(Sizes(128 * kKiB, std::array{4U, 2U, 1U}), bytes / (2048 * kKiB), kThreads, 30),
  };
  Barrier everyone(kThreads);
  Checksum checksum = general::on_threads(kThreads, [&](std::size_t index) {
    Random random(index);
    for (const Population& population : populations) {
      general::populate(population.share(index), population.source, random);
    }
    Checksum replaced = 0;
    for (std::size_t tick = 0; tick < milliseconds / kTickMs; ++tick) {
      if (tick % kTicksToPass == 0) {
        everyone.wait();
      }
      const std::size_t share = (index + (tick / kTicksToPass)) % kThreads;
      for (const Population& population : populations) {
        replaced +=
            general::replace_some(population.share(share), population.due(tick), population.source, random);
      }
      sleep_until(marks.begin_ns + ((tick + 1) * kTickMs * kMillisecondNs));
    }
    return replaced;
  });
  marks.rest_for(0);
  for (const Population& population : populations) {
    checksum += general::consume(population.blocks);
  }
  return checksum;
}

}  // namespace memory
