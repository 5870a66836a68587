#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>

#include "heapsmith/core/contract.hpp"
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
      set_mark(block, 0);
    }
    return block;
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return heapsmith::malloc_zeroed(this->parent(), std::max(size, kSmallest));
  }

  void free(void* block) noexcept {
    check(block);
    set_mark(block, mark_for(block));
    Super::free(block);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    check(block);
    return std::min(size, usable_size(block)) <= CopyUpTo ? resize_by_copy(*this, block, size)
                                                          : heapsmith::resize(this->parent(), block, size);
  }

 private:
  static constexpr std::size_t kSmallest = 2 * sizeof(std::uintptr_t);
  static_assert(CopyUpTo >= kSmallest);

  /// No pointer, small number or text looks like this.
  static std::uintptr_t mark_for(const void* block) noexcept {
    return address_of(block) ^ 0xF9EE'B10C'D00D'FEEDU;
  }

  static void set_mark(void* block, std::uintptr_t mark) noexcept {
    std::memcpy(static_cast<std::byte*>(block) + sizeof mark, &mark, sizeof mark);
  }

  void check(const void* block) noexcept {
    if (!is_aligned(block, kMallocAlignment) || usable_size(block) - kSmallest > kMaxSize) [[unlikely]] {
      abort_on_invalid_free(block);
    }
    std::uintptr_t mark = 0;
    std::memcpy(&mark, static_cast<const std::byte*>(block) + sizeof mark, sizeof mark);
    bool is_free = mark == mark_for(block);
    if constexpr (requires { Super::is_free(block); }) {
      is_free = is_free || Super::is_free(block);
    }
    if (is_free) [[unlikely]] {
      abort_on_double_free(block, usable_size(block));
    }
  }
};

}  // namespace heapsmith
