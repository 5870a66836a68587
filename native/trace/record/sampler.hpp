#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstdint>
#include <numbers>

#include "heapsmith/platform/pages.hpp"

namespace heapsmith::trace {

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

  /// It changes with each block that is skipped.
  [[nodiscard]] std::uint64_t position() const noexcept { return left_; }

 private:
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
  std::uint64_t gap(std::uint64_t mean) noexcept {
    constexpr unsigned kBits = 52;
    std::uint64_t bits = state_ += 0x9E3779B97F4A7C16U;
    bits = (bits ^ (bits >> 30U)) * 0xBF58476D1CE4E5B9U;
    bits = (bits ^ (bits >> 27U)) * 0x94D049BB133111EBU;
    const double exponential =
        (kBits * std::numbers::ln2) - logarithm(((bits ^ (bits >> 31U)) >> (64 - kBits)) + 1);
    return static_cast<std::uint64_t>(std::max(exponential, 0.0) * static_cast<double>(mean));
  }

  std::uint64_t left_ = 0;
  std::uint64_t state_ = 0;  ///< odd, once it has started
};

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
