#pragma once

// Memory for C++ objects, whose size and alignment are known again when they are freed.

#include <algorithm>
#include <cstddef>
#include <cstring>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/layers/utility/throw_exception_heap.hpp"
#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// Any heap serves any alignment: where it cannot, the block's true address is stored just before it.
/// Throws `std::bad_alloc`.
template <Heap H>
[[nodiscard]] void* allocate_object(H& heap, std::size_t size, std::size_t boundary) {
  static_assert(!FreesLaterBlocks<H>, "Objects are freed one by one, which an ObstackHeap cannot do.");
  if (boundary <= H::alignment) {
    return or_throw(heap.malloc(std::max(size, boundary)));
  }
  if constexpr (AligningHeap<H>) {
    return or_throw(heap.malloc_aligned(size, boundary));
  } else {
    void* start = or_throw(
        size <= kMaxSize && boundary <= kMaxSize ? heap.malloc(sizeof(void*) + boundary + size) : nullptr);
    std::byte* object = static_cast<std::byte*>(start) + sizeof(void*);
    object += padding_to(object, boundary);
    std::memcpy(object - sizeof(void*), static_cast<const void*>(&start), sizeof(void*));
    return object;
  }
}

/// Requires the alignment that the object was allocated with.
template <Heap H>
void free_object(H& heap, void* object, std::size_t boundary) noexcept {
  if (boundary > H::alignment && !AligningHeap<H>) {
    std::memcpy(static_cast<void*>(&object), static_cast<std::byte*>(object) - sizeof(void*), sizeof(void*));
  }
  heap.free(object);
}

}  // namespace heapsmith
