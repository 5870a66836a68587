#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/shard_choice.hpp"

namespace heapsmith::span {

/// A loop that grows a buffer and frees it is likely to do the same again. So a block that starts to grow may
/// have at once the length at which the last one was freed. That is a *loan* until it is freed too, and each
/// shard's threads may owe only a little. Thread-safe.
class Precedent {
 public:
  /// All zeroes for none.
  struct Loan {
    std::uint32_t bytes : 24;
    std::uint32_t shard : 8;
  };

  /// The length that a block which is growing to `size` may have: more than that, or `size` itself.
  [[nodiscard]] std::size_t length_for(std::size_t size) noexcept {
    const Ledger& own = ledgers_.own();
    const std::size_t last = std::min(own.last.value(), kMostOwed);
    return last / 2 >= size && own.owed.load(std::memory_order_relaxed) < kMostOwed ? last : size;
  }

  /// Requires `bytes` from `length_for`.
  [[nodiscard]] Loan lend(std::size_t bytes) noexcept {
    const Loan loan{static_cast<std::uint32_t>(bytes), ShardChoice::current()};
    ledgers_[loan.shard].owed.fetch_add(bytes, std::memory_order_relaxed);
    return loan;
  }

  void repay(Loan& loan) noexcept {
    if (loan.bytes > 0) {
      ledgers_[loan.shard].owed.fetch_sub(loan.bytes, std::memory_order_relaxed);
      loan = {};
    }
  }

  /// A block that has grown to `size` is being freed.
  void note_freed(std::size_t size) noexcept { ledgers_.own().last.set(size); }

 private:
  /// Filling more takes a hundred times as long as the calls that it would save.
  static constexpr std::size_t kMostOwed = 256 * kKiB;

  struct Ledger {
    Gauge last;
    std::atomic<std::size_t> owed{0};
  };

  PerShard<Ledger> ledgers_;
};

}  // namespace heapsmith::span
