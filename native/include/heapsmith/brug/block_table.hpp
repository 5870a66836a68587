#pragma once

#include <array>
#include <atomic>
#include <cstddef>

#include "heapsmith/brug/extent.hpp"
#include "heapsmith/core/align.hpp"
#include "heapsmith/core/lock.hpp"

namespace heapsmith::brug {

/// The side table from a block's address to its extent. It is chained through the extents, so adding
/// an entry cannot fail, which matters after an `mremap` that cannot be undone.
///
/// A block must leave the table before its addresses go back to the kernel: the base may get them next.
class BlockTable {
 public:
  /// Requires the writers' lock.
  void insert(Extent& block) noexcept {
    std::atomic<Extent*>& head = bucket(block.start);
    block.key.store(block.start, std::memory_order_relaxed);
    block.next_in_bucket.store(head.load(std::memory_order_relaxed), std::memory_order_release);
    head.store(&block, std::memory_order_release);
  }

  /// Requires the writers' lock.
  void remove(Extent& block) noexcept {
    std::atomic<Extent*>* link = &bucket(block.start);
    while (link->load(std::memory_order_relaxed) != &block) {
      link = &link->load(std::memory_order_relaxed)->next_in_bucket;
    }
    link->store(block.next_in_bucket.load(std::memory_order_relaxed), std::memory_order_release);
    block.key.store(nullptr, std::memory_order_relaxed);
  }

  /// Requires that `address` is a live block, of any heap, so that its own entry cannot change.
  /// A match and an empty bucket are then certain. Only a miss in a chain takes the lock, because a
  /// writer may have led the walk astray.
  [[nodiscard]] Extent* find(const void* address, Lock& writers) noexcept {
    Extent* head = bucket(address).load(std::memory_order_acquire);
    if (head == nullptr) {
      return nullptr;
    }
    Extent* found = walk(head, address, kUnlockedSteps);
    return found != nullptr ? found : find_locked(address, writers);
  }

 private:
  /// Chains stay short even at the most blocks that Brug will map by default.
  static constexpr unsigned kBucketBits = 12;
  static constexpr std::size_t kUnlockedSteps = 32;

  static Extent* walk(Extent* extent, const void* address, std::size_t steps) noexcept {
    for (; extent != nullptr && steps > 0; --steps) {
      if (extent->key.load(std::memory_order_relaxed) == address) {
        return extent;
      }
      extent = extent->next_in_bucket.load(std::memory_order_acquire);
    }
    return nullptr;
  }

  [[gnu::noinline]] Extent* find_locked(const void* address, Lock& writers) noexcept {
    return writers.around(
        [&] { return walk(bucket(address).load(std::memory_order_relaxed), address, SIZE_MAX); });
  }

  std::atomic<Extent*>& bucket(const void* address) noexcept {
    return buckets_[hash_address(address, kBucketBits)];
  }

  std::array<std::atomic<Extent*>, std::size_t{1} << kBucketBits> buckets_{};
};

}  // namespace heapsmith::brug
