#pragma once

#include <algorithm>
#include <cstddef>
#include <new>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// Gives any heap sizes, resizing and aligned allocation, through a 16-byte header before each block.
template <Heap Super>
class SizeHeap : public Layer<Super> {
 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool interchangeable = Interchangeable<Super>;

  using Layer<Super>::Layer;

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return malloc_aligned(size, alignment); }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    boundary = std::max(boundary, alignment);
    return size <= kMaxSize && boundary <= kMaxSize
               ? place(Super::malloc(gross(size, boundary)), size, boundary)
               : nullptr;
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return size <= kMaxSize
               ? place(heapsmith::malloc_zeroed(this->parent(), gross(size, alignment)), size, alignment)
               : nullptr;
  }

  void free(void* block) noexcept {
    auto& header = header_before<Header>(block);
    Super::free(reinterpret_cast<std::byte*>(&header) - header.padding);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return header_before<Header>(block).size;
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    if constexpr (ResizingHeap<Super> && Super::alignment >= alignment) {
      auto& header = header_before<Header>(block);
      void* moved =
          header.padding == 0 && size <= kMaxSize ? Super::resize(&header, gross(size, alignment)) : nullptr;
      if (moved != nullptr) {
        return place(moved, size, alignment);
      }
    }
    return resize_by_copy(*this, block, size);
  }

  void clear() noexcept
    requires ClearingHeap<Super>
  {
    Super::clear();
  }

 private:
  struct Header {
    std::size_t padding;  // between the parent's block and this header
    std::size_t size;
  };

  /// With a byte even for an empty block, whose address would otherwise be that of the next.
  static std::size_t gross(std::size_t size, std::size_t boundary) noexcept {
    return sizeof(Header) + boundary - std::min(Super::alignment, alignment) + std::max<std::size_t>(size, 1);
  }

  static void* place(void* memory, std::size_t size, std::size_t boundary) noexcept {
    if (memory == nullptr) {
      return nullptr;
    }
    auto* start = static_cast<std::byte*>(memory);
    const std::size_t padding =
        boundary <= std::min(Super::alignment, alignment) ? 0 : padding_to(start + sizeof(Header), boundary);
    return new (start + padding) Header{padding, size} + 1;
  }
};

}  // namespace heapsmith
