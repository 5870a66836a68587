#pragma once

// A program of passes, each with objects of its own sizes. What one frees is of use to the next only if the
// allocator can give it another size.

#include <utility>

#include "block.hpp"

namespace general {

/// Each phase builds `bytes` of objects and frees them, but for its results, which last through the next.
inline Checksum phases(std::size_t bytes, std::size_t count) {
  // A phase's sizes span the two doublings above its floor.
  static constexpr std::array<std::size_t, 8> kFloors{16, 2 * kKiB, 128,        32 * kKiB,
                                                      32, 512,      256 * kKiB, 8 * kKiB};
  // Results come in runs, as the parts of one structure do. One run in fifty is kept.
  constexpr std::size_t kRun = 32;
  constexpr std::size_t kKeptOneIn = 50;

  const std::span<Block> blocks = make_table<Block>((bytes / kFloors[0] / 2) + 1);
  const std::span<Block> results = make_table<Block>((blocks.size() / kKeptOneIn) + kRun);
  std::size_t kept = 0;
  Random random(1);
  Checksum checksum = 0;
  for (std::size_t phase = 0; phase < count; ++phase) {
    const Sizes sizes(kFloors[phase % kFloors.size()], std::array{2U, 1U});
    std::size_t made = 0;
    for (std::size_t built = 0; built < bytes && made < blocks.size(); ++made) {
      blocks[made] = make_block(sizes, random);
      built += blocks[made].used;
    }
    checksum += consume(results.first(std::exchange(kept, 0)));
    // Every other run goes first, so that memory does not come free in the order that it was taken.
    for (const std::size_t first : {std::size_t{0}, kRun}) {
      for (std::size_t start = first; start < made; start += 2 * kRun) {
        const std::span<Block> run = blocks.subspan(start, std::min(kRun, made - start));
        if (start / kRun % kKeptOneIn == kKeptOneIn - 1) {
          std::ranges::copy(run, results.subspan(kept).begin());
          kept += run.size();
        } else {
          checksum += consume(run);
        }
      }
    }
  }
  return checksum + consume(results.first(kept));
}

}  // namespace general
