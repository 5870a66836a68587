#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <numbers>

#include "heapsmith/platform/align.hpp"

namespace heapsmith::trace {

inline constexpr std::size_t kMostSampleBytes = 1024 * kMiB;

/// One thread's choice of blocks. The gaps between chosen bytes are exponential, as in tcmalloc, so a block
/// of n bytes is taken with the chance 1 - exp(-(n + 1) / mean), whatever came before it.
class Sampler {
 public:
  /// False until `takes` has been called with a mean above 0.
  [[gnu::always_inline]] bool skips(std::size_t size) noexcept {
    if (size >= left_) {
      return false;
    }
    left_ -= size + 1;
    return true;
  }

  /// As `skips`, in fewer instructions; but on false too the block has been counted.
  [[gnu::always_inline]] bool charge(std::size_t size) noexcept {
    return !__builtin_sub_overflow(left_, size + 1, &left_);
  }

  /// Undoes `charge`, for a block that will be offered again.
  [[gnu::always_inline]] void take_back(std::size_t size) noexcept { left_ += size + 1; }

  /// For a block that was not skipped. `seed()` is asked once.
  template <class Seed>
  bool takes(std::size_t size, std::uint64_t mean, Seed seed) noexcept {
    if (state_ == 0) {
      state_ = seed() | 1U;
      left_ = gap(mean);
      if (skips(size)) {
        return false;
      }
    }
    left_ = gap(mean);
    return true;
  }

  /// Whether a block that was taken stays so at another size. One that shrinks must lose its sample at times.
  [[gnu::noinline]] bool keeps(std::size_t old_size, std::size_t size, std::uint64_t mean) noexcept {
    return size >= old_size ||
           (mean != 0 && static_cast<double>(random_bits()) * chance(old_size, mean) <
                             static_cast<double>(std::uint64_t{1} << kBits) * chance(size, mean));
  }

  /// It changes with each block that is skipped.
  [[nodiscard]] std::uint64_t position() const noexcept { return left_; }

  /// That a block is taken. Requires a mean above 0.
  static double chance(std::uint64_t size, std::uint64_t mean) noexcept {
    constexpr int kHalvings = 24;
    constexpr double kSure = 40;
    const double gaps = std::min((static_cast<double>(size) + 1) / static_cast<double>(mean), kSure);
    const double part = gaps / (1U << kHalvings);
    double taken = part * (1 - (part / 2));
    for (int step = 0; step < kHalvings; ++step) {
      taken *= 2 - taken;
    }
    return taken;
  }

 private:
  /// In a random number: as many as a `double` holds.
  static constexpr unsigned kBits = 52;

  /// A preloaded library has no libm. Requires a number above 0.
  static double logarithm(std::uint64_t number) noexcept {
    const auto exponent = static_cast<unsigned>(std::bit_width(number / 2));
    const double mantissa = static_cast<double>(number) / static_cast<double>(std::uint64_t{1} << exponent);
    const double ratio = (mantissa - 1) / (mantissa + 1);
    double series = 0;
    for (int odd = 19; odd > 0; odd -= 2) {
      series = (series * ratio * ratio) + (1.0 / odd);
    }
    return (2 * ratio * series) + (exponent * std::numbers::ln2);
  }

  /// The numbers are those of Steele, Lea and Flood's SplitMix.
  std::uint64_t random_bits() noexcept {
    std::uint64_t bits = state_ += 0x9E3779B97F4A7C16U;
    bits = (bits ^ (bits >> 30U)) * 0xBF58476D1CE4E5B9U;
    bits = (bits ^ (bits >> 27U)) * 0x94D049BB133111EBU;
    return (bits ^ (bits >> 31U)) >> (64 - kBits);
  }

  std::uint64_t gap(std::uint64_t mean) noexcept {
    const double exponential = (kBits * std::numbers::ln2) - logarithm(random_bits() + 1);
    return static_cast<std::uint64_t>(std::max(exponential, 0.0) * static_cast<double>(mean));
  }

  std::uint64_t left_ = 0;
  std::uint64_t state_ = 0;  ///< odd, once it has started
};

}  // namespace heapsmith::trace
