#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/span.hpp"

namespace heapsmith::pool {

/// The span layers as every pool has them. Pools are chosen to save memory, so they keep little that is free.
template <std::size_t Unit>
class PoolSpans : public BlockHeap<Spans<Unit>> {
  using Super = BlockHeap<Spans<Unit>>;

 public:
  constexpr PoolSpans() noexcept {
    this->set_retention({.most_kept = kMostKept, .least_released = kHugePageSize});
  }

  [[nodiscard]] void* malloc_for(std::size_t size, span::Filling filling, std::size_t piece = 0) noexcept {
    void* page = Super::malloc_for(size, filling, piece);
    const std::uintptr_t depth = 0 - address_of(page);
    std::uintptr_t known = depth_.load(std::memory_order_relaxed);
    while (known < depth && !depth_.compare_exchange_weak(known, depth, std::memory_order_relaxed)) {
    }
    return page;
  }

  /// Whether an address lies below all that `malloc_for` has ever given, as glibc's main heap usually does.
  [[nodiscard, gnu::always_inline]] bool is_below_pages(const void* address) const noexcept {
    std::uintptr_t sum = 0;
    return !__builtin_add_overflow(address_of(address), depth_.load(std::memory_order_relaxed), &sum);
  }

  [[nodiscard]] std::size_t used_bytes() const noexcept { return this->usage().live; }

 private:
  /// With the share for gaps, pages that are freed in order can wait for the rest of their huge page.
  static constexpr std::size_t kMostKept = 3 * kMiB;

  /// From the top of the address space down to the lowest page, so that a new heap is all zeroes.
  std::atomic<std::uintptr_t> depth_{0};
};

}  // namespace heapsmith::pool
