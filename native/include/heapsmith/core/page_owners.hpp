#pragma once

#include <atomic>

#include "heapsmith/core/region_table.hpp"

namespace heapsmith {

/// Which of several heaps made a block, with no header and no lock: a byte for the page that the block starts
/// in. The heaps must not share pages, and every allocation must be recorded; the byte is then right for as
/// long as a block is live. A page that was never written belongs to `Owner{}`.
template <class Owner>
class PageOwners {
 public:
  /// Must succeed before `owner` or `record`.
  [[nodiscard]] bool prepare() noexcept { return pages_.prepare(); }
  [[nodiscard]] bool prepared() const noexcept { return pages_.prepared(); }

  [[nodiscard, gnu::always_inline]] Owner owner(const void* block) const noexcept {
    const std::atomic<Owner>* entry = pages_.find(block);
    return entry != nullptr ? entry->load(std::memory_order_relaxed) : Owner{};
  }

  /// False for want of memory, which cannot happen for `Owner{}`.
  [[nodiscard]] bool record(const void* block, Owner maker) noexcept {
    if (owner(block) == maker) {
      return true;
    }
    std::atomic<Owner>* entry = pages_.make(block);
    if (entry != nullptr) {
      entry->store(maker, std::memory_order_relaxed);
    }
    return entry != nullptr;
  }

 private:
  RegionTable<std::atomic<Owner>, kPageSize, kGiB / kPageSize> pages_;
};

}  // namespace heapsmith
