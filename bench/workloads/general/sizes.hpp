#pragma once

// The sizes that the workloads ask for. As in real programs, the smaller a size is, the more often it comes.

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>

#include "../harness.h"
#include "../stamp.hpp"

namespace general {

inline constexpr std::size_t kKiB = 1024;
inline constexpr std::size_t kMiB = kKiB * kKiB;

class Random {
 public:
  explicit Random(std::uint64_t seed) : state_((seed + 1) * stamp::kSpread) {}

  std::uint64_t next() { return next_random(&state_); }
  std::size_t under(std::size_t bound) { return below(static_cast<std::uint32_t>(next() >> 32U), bound); }

 private:
  std::uint64_t state_;
};

/// A table of drawn sizes, so that drawing one costs little beside a small `malloc`.
class Sizes {
 public:
  /// Each weight is that of one doubling: the first of the sizes above `floor`, up to twice `floor`.
  Sizes(std::size_t floor, std::span<const unsigned> weights) {
    std::size_t total = 0;
    for (const unsigned weight : weights) {
      total += weight;
    }
    Random random(floor);
    std::size_t filled = 0;
    std::size_t sum = 0;
    for (const unsigned weight : weights) {
      for (sum += weight; filled * total < sum * kEntries; ++filled) {
        table_[filled] = static_cast<std::uint32_t>(draw_above(floor, random));
      }
      floor *= 2;
    }
  }

  std::size_t draw(Random& random) const { return table_[random.under(kEntries)]; }

 private:
  /// Enough for the rarest doubling to appear, in a table that leaves most of the first cache free.
  static constexpr std::size_t kEntries = 2048;

  /// A quarter are buffers of a power of two, half are structures of whole words, and the rest are strings.
  static std::size_t draw_above(std::size_t floor, Random& random) {
    const std::size_t size = floor + 1 + random.under(floor);
    const std::size_t kind = random.under(4);
    if (kind == 0) {
      return 2 * floor;
    }
    return kind == 1 ? size : (size + 7) / 8 * 8;
  }

  std::array<std::uint32_t, kEntries> table_{};
};

/// To 1 KiB; three in four are of 64 bytes or fewer.
inline Sizes small_sizes() { return {8, std::array{18U, 31U, 26U, 13U, 7U, 3U, 2U}}; }

/// 1 KiB to 128 KiB.
inline Sizes medium_sizes() { return {kKiB, std::array{30U, 25U, 18U, 11U, 8U, 5U, 3U}}; }

/// 128 KiB to 16 MiB.
inline Sizes large_sizes() { return {128 * kKiB, std::array{30U, 25U, 18U, 11U, 8U, 5U, 3U}}; }

/// To 32 KiB: small, but for three in a hundred, which hold more than half of the bytes.
inline Sizes mixed_sizes() {
  return {8, std::array{170U, 300U, 250U, 130U, 70U, 30U, 20U, 13U, 9U, 5U, 2U, 1U}};
}

}  // namespace general
