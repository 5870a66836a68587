#pragma once

#include <cstddef>

#include "heapsmith/span.hpp"

namespace heapsmith::pool {

/// The span layers as every pool has them. Pools are chosen to save memory, so they keep little that is free,
/// and get huge pages late.
template <std::size_t Unit>
class PoolSpans : public BlockHeap<Spans<Unit>> {
  using Super = BlockHeap<Spans<Unit>>;

 public:
  constexpr PoolSpans() noexcept {
    this->set_retention({.most_kept = kMostKept, .least_released = kHugePageSize});
  }

  [[nodiscard]] void* malloc_for(std::size_t size, span::Filling filling) noexcept {
    return Super::malloc_for(size, used_bytes() >= kHugeFrom ? filling : span::Filling::unproven);
  }

  [[nodiscard]] std::size_t used_bytes() const noexcept { return this->usage().live; }

 private:
  /// With the share for gaps, pages that are freed in order can wait for the rest of their huge page.
  static constexpr std::size_t kMostKept = 3 * kMiB;
  /// Huge pages start a little after this, where the unused end of one is about a third of the whole.
  static constexpr std::size_t kHugeFrom = 7 * kMiB / 2;
};

}  // namespace heapsmith::pool
