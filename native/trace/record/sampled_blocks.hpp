#pragma once

#include <array>
#include <atomic>
#include <cstdint>

#include "heapsmith/platform/pages.hpp"

namespace heapsmith::trace {

/// The live blocks that were sampled. Whoever owns a block may ask for it with no lock; changes need one.
class SampledBlocks {
 public:
  /// Nearly always false for a block that is not there, from a table that stays in the cache.
  [[gnu::always_inline, nodiscard]] bool may_have(const void* block) const noexcept {
    const std::size_t bucket = bucket_of(block);
    return (used_[bucket / 64].load(std::memory_order_relaxed) >> (bucket % 64) & 1U) != 0;
  }

  [[nodiscard]] bool has(const void* block) const noexcept {
    return find(bucket_of(block), block) != nullptr;
  }

  /// False if there is no memory for it.
  [[nodiscard]] bool add(const void* block) noexcept {
    const std::size_t bucket = bucket_of(block);
    Entry* entry = find(bucket, block);
    entry = entry != nullptr ? entry : find(bucket, nullptr);
    entry = entry != nullptr ? entry : prepend(bucket);
    if (entry != nullptr) {
      entry->block.store(block, std::memory_order_relaxed);
      used_[bucket / 64].fetch_or(std::uint64_t{1} << (bucket % 64), std::memory_order_relaxed);
    }
    return entry != nullptr;
  }

  void remove(const void* block) noexcept {
    const std::size_t bucket = bucket_of(block);
    bool others = false;
    for (Entry* entry = first_[bucket]; entry != nullptr; entry = entry->next) {
      if (entry->block.load(std::memory_order_relaxed) == block) {
        entry->block.store(nullptr, std::memory_order_relaxed);
      }
      others = others || entry->block.load(std::memory_order_relaxed) != nullptr;
    }
    if (!others) {
      used_[bucket / 64].fetch_and(~(std::uint64_t{1} << (bucket % 64)), std::memory_order_relaxed);
    }
  }

 private:
  /// An entry never leaves its bucket, so a reader is never led astray. One with no block is used again.
  struct Entry {
    std::atomic<const void*> block;
    Entry* next;
  };

  /// At 512 KiB a sample, a heap of 8 GiB uses a quarter of the buckets.
  static constexpr unsigned kBits = 16;
  static constexpr std::size_t kChunk = 16 * kPageSize;

  static std::size_t bucket_of(const void* block) noexcept { return hash_address(block, kBits); }

  [[nodiscard]] Entry* find(std::size_t bucket, const void* block) const noexcept {
    Entry* entry = first_[bucket].load(std::memory_order_acquire);
    while (entry != nullptr && entry->block.load(std::memory_order_relaxed) != block) {
      entry = entry->next;
    }
    return entry;
  }

  Entry* prepend(std::size_t bucket) noexcept {
    if (spare_count_ == 0) {
      spare_ = reinterpret_cast<Entry*>(pages::map_table(kChunk));
      if (spare_ == nullptr) {
        return nullptr;
      }
      spare_count_ = kChunk / sizeof(Entry);
    }
    --spare_count_;
    spare_->next = first_[bucket];
    first_[bucket].store(spare_, std::memory_order_release);
    return spare_++;
  }

  std::array<std::atomic<std::uint64_t>, (std::size_t{1} << kBits) / 64> used_{};
  std::array<std::atomic<Entry*>, std::size_t{1} << kBits> first_{};
  Entry* spare_ = nullptr;
  std::size_t spare_count_ = 0;
};

}  // namespace heapsmith::trace
