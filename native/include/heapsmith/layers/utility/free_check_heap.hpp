#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/free_mark.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"

namespace heapsmith {

/// Aborts on the bad frees that glibc catches, for a few instructions and no memory: a second free of a
/// block that is still free, and a pointer whose header makes no sense. A freed block has a mark in its
/// second word; a parent that reuses that word must answer `is_free(block)`.
///
/// Blocks up to `CopyUpTo` move through this layer when they are resized, so that the old one gets its mark.
template <SizingHeap Super, std::size_t CopyUpTo = kKiB>
class FreeCheckHeap : public Layer<Super> {
  static_assert(require_malloc_alignment<Super>());

 public:
  using Layer<Super>::Layer;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    void* block = Super::malloc(std::max(size, kSmallest));
    if (block != nullptr) [[likely]] {
      free_mark::clear(block);
    }
    return block;
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return heapsmith::malloc_zeroed(this->parent(), std::max(size, kSmallest));
  }

  void free(void* block) noexcept {
    check(block);
    free_mark::set(block);
    Super::free(block);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    check(block);
    return std::min(size, usable_size(block)) <= CopyUpTo ? resize_by_copy(*this, block, size)
                                                          : heapsmith::resize(this->parent(), block, size);
  }

 private:
  static constexpr std::size_t kSmallest = free_mark::kSmallestBlock;
  static_assert(CopyUpTo >= kSmallest);

  void check(const void* block) noexcept {
    if (!is_aligned(block, kMallocAlignment) || usable_size(block) - kSmallest > kMaxSize) [[unlikely]] {
      abort_on_invalid_free(block);
    }
    bool is_free = free_mark::is_set(block);
    if constexpr (requires { Super::is_free(block); }) {
      is_free = is_free || Super::is_free(block);
    }
    if (is_free) [[unlikely]] {
      abort_on_double_free(block, usable_size(block));
    }
  }
};

}  // namespace heapsmith
