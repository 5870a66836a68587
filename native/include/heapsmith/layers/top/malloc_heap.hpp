#pragma once

#include <malloc.h>

#include <algorithm>
#include <cstddef>
#include <cstdlib>

#include "heapsmith/layers/top/library_heap.hpp"
#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// The program's own `malloc`. In a preloaded library that is the library itself: use `NextHeap` there.
class MallocHeap {
 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = true;
  static constexpr bool interchangeable = true;
  static constexpr bool uses_malloc = true;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    return size <= kMaxSize ? std::malloc(at_least_one(size)) : nullptr;
  }

  void free(void* block) noexcept { std::free(block); }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return ::malloc_usable_size(const_cast<void*>(block));
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return size <= kMaxSize ? std::realloc(block, size) : nullptr;
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return size <= kMaxSize ? std::calloc(1, at_least_one(size)) : nullptr;
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return malloc_aligned_by(::posix_memalign, std::free, at_least_one(size), boundary);
  }

 private:
  /// C lets a request for nothing give null, which the contract would take for a failure.
  static std::size_t at_least_one(std::size_t size) noexcept { return std::max<std::size_t>(size, 1); }
};

}  // namespace heapsmith
