#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/thread_number.hpp"
#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith {

inline constexpr std::size_t kMostShards = 256;

/// Which shard of a heap the calling thread allocates from. There are two for each processor. A thread that
/// has made few calls shares one of the first few, so that idle threads cost no memory; and one that keeps
/// meeting another thread in its shard moves on. Not for a `BareThread`.
class [[gnu::visibility("hidden")]] ShardChoice {
 public:
  /// For a call that is about to use the shard.
  [[nodiscard, gnu::always_inline]] static unsigned use() noexcept {
    if (own_.uses <= kUsesToSettle) [[unlikely]] {
      count_use();
    }
    return own_.shard;
  }

  [[nodiscard]] static unsigned current() noexcept { return own_.shard; }

  /// The caller has found its shard locked by another thread that allocates from it.
  [[gnu::noinline]] static void note_clash() noexcept {
    if (++own_.clashes == kClashesToMove) {
      own_.clashes = 0;
      own_.shard = static_cast<std::uint8_t>((own_.shard + 1 + (moves_++ % (count() - 1))) % count());
    }
  }

  /// Threads that start from now on are spread as over that many; after 0, as over those that there are.
  /// Under a limit on addresses it counts no more than that leaves room for.
  static void set_processors(std::size_t count) noexcept {
    count =
        std::min(count > 0 ? count : host::processors(), host::spare_addresses() / kAddressesForProcessor);
    processors_ = std::max(static_cast<unsigned>(count), 1U);
  }

  /// Threads that start from now on share the caller's shard until they clash there.
  static void start_together() noexcept { together_ = own_.shard + 1U; }

  [[nodiscard]] static unsigned processors() noexcept {
    if (processors_.load(std::memory_order_relaxed) == 0) [[unlikely]] {
      set_processors(0);
    }
    return processors_.load(std::memory_order_relaxed);
  }

 private:
  static constexpr unsigned kFewestShards = 4;
  /// About what two shards map for their records.
  static constexpr std::size_t kAddressesForProcessor = kMiB;
  /// A shard's records and partly filled pages take about as much memory as this many refills.
  static constexpr std::uint8_t kUsesToSettle = 64;
  /// A move leaves the thread's pages behind, which costs about as much as this many waits.
  static constexpr std::uint8_t kClashesToMove = 255;

  struct Own {
    std::uint8_t shard;
    std::uint8_t uses;
    std::uint8_t clashes;
  };

  static unsigned count() noexcept {
    return std::bit_ceil(std::clamp<unsigned>(2 * processors(), kFewestShards, kMostShards));
  }

  [[gnu::noinline]] static void count_use() noexcept {
    const unsigned among = ++own_.uses > kUsesToSettle ? count() : kFewestShards;
    const unsigned together = together_.load(std::memory_order_relaxed);
    own_.shard = static_cast<std::uint8_t>(together > 0 ? together - 1 : (thread_number() - 1) % among);
  }

  static inline HEAPSMITH_THREAD_LOCAL Own own_{};
  static constinit inline std::atomic<unsigned> processors_{0};
  static constinit inline std::atomic<unsigned> moves_{0};
  static constinit inline std::atomic<unsigned> together_{0};  ///< a shard plus 1, or 0
};

/// A small value that threads write often, once for each shard. Threads of one shard share theirs.
template <class Value>
class PerShard {
 public:
  [[nodiscard]] Value& own() noexcept { return cells_[ShardChoice::current()].value; }
  [[nodiscard]] Value& operator[](std::size_t shard) noexcept { return cells_[shard].value; }

  template <class Visit>
  void for_each(Visit visit) const noexcept {
    for (const Cell& cell : cells_) {
      visit(cell.value);
    }
  }

 private:
  struct alignas(kThreadSpacing) Cell {
    Value value;
  };

  std::array<Cell, kMostShards> cells_{};
};

}  // namespace heapsmith
