#pragma once

#include <atomic>
#include <cstddef>
#include <type_traits>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"

namespace heapsmith {

/// Counts the usable bytes of the live blocks, for `add_usage` and so for `mallinfo2`.
template <SizingHeap Super>
class MeteredHeap : public Layer<Super> {
 public:
  using Layer<Super>::Layer;

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return counted(Super::malloc(size)); }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return counted(heapsmith::malloc_zeroed(this->parent(), size));
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept
    requires AligningHeap<Super>
  {
    return counted(Super::malloc_aligned(size, boundary));
  }

  void free(void* block) noexcept {
    live_ -= Super::usable_size(block);
    Super::free(block);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    const std::size_t before = Super::usable_size(block);
    void* moved = counted(heapsmith::resize(this->parent(), block, size));
    live_ -= moved != nullptr ? before : 0;
    return moved;
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }

  void add_usage(Usage& usage) noexcept { usage.live += live_; }

 private:
  void* counted(void* block) noexcept {
    if (block != nullptr) [[likely]] {
      live_ += Super::usable_size(block);
    }
    return block;
  }

  std::conditional_t<Super::thread_safe, std::atomic<std::size_t>, std::size_t> live_{0};
};

}  // namespace heapsmith
