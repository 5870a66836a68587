#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/brug/modes/mode.hpp"
#include "heapsmith/core/size_classes.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/processor.hpp"

namespace heapsmith::brug {

/// The paper's performance measurement table: what a call costs, by size class and allocator, and the
/// choice that follows. Threads update it without a lock; at worst a sample is lost.
class CostTable {
 public:
  /// Powers of two from 16 bytes; the last takes all that is larger.
  static constexpr std::size_t kClasses = 32;
  /// Past this many, a running mean gives each new sample a fixed weight, and so follows a change.
  static constexpr std::uint32_t kMemory = 8;

  struct alignas(std::uint64_t) Cost {
    float nanoseconds;
    std::uint32_t samples;
  };

  static constexpr std::size_t size_of(std::size_t size_class) noexcept {
    return std::size_t{16} << size_class;
  }

  [[gnu::always_inline]] static constexpr std::size_t class_of(std::size_t size) noexcept {
    return std::min(processor::highest_bit(std::max(size, size_of(0)) - 1) - 3, kClasses - 1);
  }

  /// `plain` until one is made.
  [[nodiscard]] Mode choice(std::size_t size_class) const noexcept {
    return choices_[size_class].load(std::memory_order_acquire);
  }

  void choose(std::size_t size_class, Mode allocator) noexcept {
    choices_[size_class] = allocator;
    // Another thread may choose meanwhile, and whichever stores last must have seen both choices.
    std::size_t below = 0;
    do {
      below = find_anvil_below();
      anvil_below_ = below;
    } while (below != find_anvil_below());
  }

  /// Anvil is the choice for every size below this, which spares most requests the search for their class.
  [[nodiscard, gnu::always_inline]] std::size_t anvil_below() const noexcept {
    return anvil_below_.load(std::memory_order_acquire);
  }

  [[nodiscard]] Cost cost(std::size_t size_class, Mode allocator) const noexcept {
    return costs_[size_class][index_of(allocator)];
  }
  void set_cost(std::size_t size_class, Mode allocator, Cost cost) noexcept {
    costs_[size_class][index_of(allocator)] = cost;
  }

  /// The program's longest run, since the last may be that of a short-lived child; 0 if none is known.
  [[nodiscard]] std::uint64_t run_ms() const noexcept { return run_ms_; }
  void note_run(std::uint64_t run_ms) noexcept { run_ms_ = std::max<std::uint64_t>(run_ms_, run_ms); }

  /// Whether the choice has been measured so often that one more sample tells little.
  [[nodiscard]] bool is_settled(std::size_t size_class) const noexcept {
    return cost(size_class, choice(size_class)).samples >= kMemory;
  }

  [[nodiscard]] std::uint64_t samples_by(Mode allocator) const noexcept {
    std::uint64_t samples = 0;
    for (std::size_t size_class = 0; size_class < kClasses; ++size_class) {
      samples += cost(size_class, allocator).samples;
    }
    return samples;
  }

  [[nodiscard]] std::uint64_t samples_of(std::size_t size_class) const noexcept {
    std::uint64_t samples = 0;
    for (const Mode allocator : kAllocators) {
      samples += cost(size_class, allocator).samples;
    }
    return samples;
  }

  void record(std::size_t size_class, Mode allocator, float nanoseconds) noexcept {
    Cost own = cost(size_class, allocator);
    own.samples += own.samples < UINT32_MAX ? 1 : 0;
    own.nanoseconds += (nanoseconds - own.nanoseconds) / static_cast<float>(std::min(own.samples, kMemory));
    set_cost(size_class, allocator, own);

    // Only a fresh sample can unseat the choice: an old mean may be from another phase of the program.
    const Cost chosen = cost(size_class, choice(size_class));
    const std::uint32_t fewest = size_of(size_class) <= kPageSize ? kMemory : kFewestSamples;
    if (std::min(own.samples, chosen.samples) >= fewest &&
        std::max(nanoseconds, own.nanoseconds) < kWinningShare * chosen.nanoseconds) {
      choose(size_class, allocator);
    }
  }

  /// Takes each size class from `other` where that has more samples of it.
  void merge(const CostTable& other) noexcept {
    note_run(other.run_ms());
    for (std::size_t size_class = 0; size_class < kClasses; ++size_class) {
      if (other.samples_of(size_class) > samples_of(size_class)) {
        choose(size_class, other.choice(size_class));
        for (const Mode allocator : kAllocators) {
          set_cost(size_class, allocator, other.cost(size_class, allocator));
        }
      }
    }
  }

  /// Calls `visit(size_class, allocator, cost)` for each cell that has a sample or is chosen.
  template <class Visit>
  void for_each(Visit visit) const {
    for (std::size_t size_class = 0; size_class < kClasses; ++size_class) {
      const bool used = samples_of(size_class) > 0;
      for (const Mode allocator : kAllocators) {
        if (cost(size_class, allocator).samples > 0 || (used && choice(size_class) == allocator)) {
          visit(size_class, allocator, cost(size_class, allocator));
        }
      }
    }
  }

 private:
  /// A change strands the memory that the old choice holds, so it takes repeated and clear evidence.
  /// Small sizes take more still: a few page faults, such as an allocator's first, decide each sample.
  static constexpr std::uint32_t kFewestSamples = 3;
  static constexpr float kWinningShare = 0.75F;

  /// It stops at the sizes that Anvil serves from a thread's cache.
  [[nodiscard]] std::size_t find_anvil_below() const noexcept {
    std::size_t below = 0;
    for (std::size_t size_class = 0; size_of(size_class) <= kPageSize && choices_[size_class] == Mode::anvil;
         ++size_class) {
      below = size_of(size_class) + 1;
    }
    return below;
  }

  std::atomic<std::size_t> anvil_below_{0};
  std::atomic<std::uint64_t> run_ms_{0};
  std::array<std::atomic<Mode>, kClasses> choices_{};
  std::array<std::array<std::atomic<Cost>, index_of(Mode::mremap) + 1>, kClasses> costs_{};
};

}  // namespace heapsmith::brug
