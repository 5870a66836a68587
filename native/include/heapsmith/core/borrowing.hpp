#pragma once

// A shard that has run out takes another's free memory before it takes new, so that sharding costs little
// memory. These two keep that from costing time.

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/shard_choice.hpp"
#include "heapsmith/platform/tally.hpp"

namespace heapsmith {

/// Policies that look at all shards do so about once in this time, however busy those are.
inline constexpr std::uint64_t kTickMs = 16;

/// Two busy shards would pass the same memory to and fro for ever. So a shard may look in vain, or take back
/// what it has lost, only once in a millisecond on average; each takes about a microsecond. Beyond that it
/// takes new memory. Not thread-safe.
class Borrowing {
 public:
  [[nodiscard]] bool is_allowed(std::uint64_t now_ms) noexcept {
    paid_until_ms_ = std::max(paid_until_ms_, now_ms - std::min(now_ms, kMostSavedMs));
    return paid_until_ms_ <= now_ms;
  }

  /// What others have taken, and it has not taken back.
  [[nodiscard]] std::size_t lost() const noexcept { return lost_; }
  void note_loss(std::size_t bytes) noexcept { lost_ = std::min(lost_ + bytes, kMostLost); }

  /// `bytes` is 0 after a failure.
  void note_attempt(std::size_t bytes) noexcept {
    paid_until_ms_ += bytes == 0 || lost_ > 0 ? 1 : 0;
    lost_ -= std::min(lost_, bytes);
  }

 private:
  /// Enough for a thread that has waited long for a processor to take its working set back.
  static constexpr std::uint64_t kMostSavedMs = 256;

  /// A larger loss is memory that has changed hands for good.
  static constexpr std::size_t kMostLost = 32 * kMiB;

  std::size_t lost_ = 0;
  std::uint64_t paid_until_ms_ = 0;
};

/// The shards that may have memory to spare. A shard adds itself, and only a borrower that has found nothing
/// there removes it; so in a steady state nobody writes here. Thread-safe.
class Lenders {
 public:
  [[gnu::always_inline]] void add(std::size_t shard) noexcept {
    if ((words_[shard / 64].load(std::memory_order_relaxed) & bit(shard)) == 0) [[unlikely]] {
      tally::add(tally::Event::shared_writes);
      words_[shard / 64].fetch_or(bit(shard), std::memory_order_relaxed);
    }
  }

  /// Requires that shard's lock.
  void remove(std::size_t shard) noexcept {
    tally::add(tally::Event::shared_writes);
    words_[shard / 64].fetch_and(~bit(shard), std::memory_order_relaxed);
  }

  /// The next after `shard`, going round; that is `shard` itself or `kMostShards` if there is no other.
  [[nodiscard]] std::size_t after(std::size_t shard) const noexcept {
    const std::size_t from = (shard + 1) % kMostShards;
    std::uint64_t wanted = ~(bit(from) - 1);
    for (std::size_t step = 0; step <= words_.size(); ++step, wanted = UINT64_MAX) {
      const std::size_t index = ((from / 64) + step) % words_.size();
      if (const std::uint64_t word = words_[index].load(std::memory_order_relaxed) & wanted; word != 0) {
        return (index * 64) + static_cast<std::size_t>(std::countr_zero(word));
      }
    }
    return kMostShards;
  }

  [[nodiscard]] bool has_other_than(std::size_t shard) const noexcept {
    const std::size_t next = after(shard);
    return next != shard && next != kMostShards;
  }

  /// Gives the first `take(lender)` that is not 0, trying each lender but `own` at most once.
  template <class Take>
  [[nodiscard, gnu::always_inline]] std::size_t first_of(std::size_t own, Take take) const noexcept {
    const auto distance = [=](std::size_t shard) { return (shard - own) % kMostShards; };
    std::size_t taken = 0;
    for (std::size_t last = own, next = after(own);
         taken == 0 && next != kMostShards && distance(next) > distance(last); next = after(last)) {
      taken = take(last = next);
    }
    return taken;
  }

 private:
  static constexpr std::uint64_t bit(std::size_t shard) noexcept { return std::uint64_t{1} << (shard % 64); }

  std::array<std::atomic<std::uint64_t>, kMostShards / 64> words_{};
};

}  // namespace heapsmith
