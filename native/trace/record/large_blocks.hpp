#pragma once

#include <array>
#include <cstdint>

#include "heapsmith/core/address_map.hpp"

namespace heapsmith::trace {

/// The live blocks that are long enough to be partly untouched. Not thread-safe.
class LargeBlocks {
 public:
  /// Filling a block of this size also takes about as long as the gap between looks at the clock.
  static constexpr std::uint64_t kLeast = 64 * kKiB;

  struct Block {
    std::uint64_t size;
    std::uint32_t stack;
  };

  /// Nearly always false for a block that is not there, from a table that stays in the cache.
  [[gnu::always_inline, nodiscard]] bool may_have(const void* block) const noexcept {
    return counts_[hash_address(block, kBits)] != 0;
  }

  void add(const void* block, Block facts) noexcept {
    remove(block);
    if (blocks_.reserve()) {
      blocks_.set(block, facts);
      bytes_ += facts.size;
      std::uint8_t& count = counts_[hash_address(block, kBits)];
      count += count < UINT8_MAX ? 1 : 0;
    }
  }

  void remove(const void* block) noexcept {
    if (const Block* facts = may_have(block) ? blocks_.find(block) : nullptr) {
      bytes_ -= facts->size;
      blocks_.erase(block);
      std::uint8_t& count = counts_[hash_address(block, kBits)];
      count -= count < UINT8_MAX ? 1 : 0;
    }
  }

  [[nodiscard]] std::uint64_t bytes() const noexcept { return bytes_; }

  template <class Visit>
  void for_each(Visit visit) noexcept {
    blocks_.for_each(visit);
  }

  void clear() noexcept {
    if (blocks_.size() > 0) {
      blocks_.clear();
      counts_ = {};
      bytes_ = 0;
    }
  }

 private:
  static constexpr unsigned kBits = 12;

  std::array<std::uint8_t, std::size_t{1} << kBits> counts_{};  ///< one that is full stays so
  AddressMap<Block> blocks_;
  std::uint64_t bytes_ = 0;
};

}  // namespace heapsmith::trace
