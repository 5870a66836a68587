#pragma once

// What a run was asked for, and what every shape of work must offer.

#include <concepts>

#include "ledger.hpp"

namespace scale {

/// The live blocks of all threads together. It leaves an allocator as much again within 4 GiB.
inline constexpr std::size_t kMostLiveBytes = 2048 * kMiB;

/// Of either kind, busy or sleeping.
inline constexpr std::size_t kMostThreads = 2048;

/// Two cache lines, since processors fetch them in pairs.
inline constexpr std::size_t kApart = 128;

struct Job {
  std::size_t size;
  std::size_t threads;
  std::size_t sleepers;
  std::size_t calls;     ///< for each thread
  std::size_t limit_ms;  ///< 0 for none

  /// That many blocks, or as many as one thread's share of the memory holds; at least one.
  [[nodiscard]] std::size_t fitting(std::size_t blocks) const {
    return std::max<std::size_t>(std::min(blocks, kMostLiveBytes / threads / size), 1);
  }

  [[nodiscard]] std::span<unsigned char*> table(std::size_t blocks) const {
    return general::make_table<unsigned char*>(fitting(blocks));
  }
};

/// The part of one thread. `warm_up` and `run` make about so many calls, and `run` returns how many it made.
/// `finish` frees what is left, and returns the balance of its ledger.
template <class Type>
concept Shape =
    std::constructible_from<Type, const Job&, std::size_t> && requires(Type shape, std::size_t calls) {
      shape.warm_up(calls);
      { shape.run(calls) } -> std::same_as<std::size_t>;
      { shape.finish() } -> std::same_as<Checksum>;
    };

}  // namespace scale
