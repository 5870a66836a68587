#pragma once

#include <bit>
#include <cstddef>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/list.hpp"
#include "heapsmith/pool/pool_spans.hpp"

namespace heapsmith {

/// Large enough that a header and a remainder cost under a byte for each object of up to 128 bytes.
inline constexpr std::size_t kPoolPageSize = 64 * kKiB;

namespace pool {

/// So that the first error speaks of pools, and not of spans.
template <std::size_t PageSize>
constexpr std::size_t checked_page_size() noexcept {
  static_assert(std::has_single_bit(PageSize) && PageSize >= kPageSize && PageSize <= kGiB,
                "A pool's page size must be a power of two from 4 KiB to 1 GiB.");
  return PageSize;
}

}  // namespace pool

/// Pages of one size, each a span that is aligned to that size. Its destructor frees them all.
template <std::size_t PageSize = kPoolPageSize>
class PageHeap : public Layer<pool::PoolSpans<pool::checked_page_size<PageSize>()>> {
 public:
  static constexpr bool thread_safe = false;

  constexpr PageHeap() noexcept = default;

  ~PageHeap() {
    while (const span::Span* page = live_.front()) {
      free(page->start);
    }
  }

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return size <= PageSize ? take(true) : nullptr; }

  /// A page, or null. One that is not likely to be filled is no reason for a huge page.
  [[nodiscard]] void* take(bool will_fill) noexcept {
    void* page = this->malloc_for(PageSize, will_fill ? span::Filling::filled : span::Filling::unproven);
    if (page != nullptr) {
      live_.push_front(this->span_of(page));
    }
    return page;
  }

  void free(void* page) noexcept {
    live_.remove(this->span_of(page));
    this->parent().free(page);
  }

  /// For any address inside a page. Another thread may call it, with no lock.
  [[nodiscard, gnu::always_inline]] bool owns(const void* block) noexcept {
    return this->find(static_cast<const std::byte*>(block) - (address_of(block) % PageSize)) != nullptr;
  }

 private:
  /// A span's links are its owner's for as long as it is live.
  List<span::Span, &span::Span::links> live_;
};

}  // namespace heapsmith
