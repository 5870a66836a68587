#pragma once

// Any heap behind one interface, so that the model is compiled once and not for each of some hundred heaps.

#include <cstddef>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"

namespace test {

/// An ability that can be called but that its concept rejects has slipped past a layer.
template <class H>
constexpr bool leaks_no_ability(H* heap = nullptr, void* block = nullptr) {
  using namespace heapsmith;
  return requires { heap->usable_size(block); } == SizingHeap<H> &&
         requires { heap->owns(block); } == OwningHeap<H> &&
         requires { heap->resize(block, 1); } == ResizingHeap<H> &&
         requires { heap->malloc_aligned(1, 1); } == AligningHeap<H> &&
         requires { heap->malloc_zeroed(1); } == ZeroingHeap<H> &&
         requires { heap->clear(); } == ClearingHeap<H> &&
         requires { heap->new_object(1, 1); } == ObjectHeap<H>;
}

/// A function is null where the heap lacks that ability. Each takes `heap` first.
struct AnyHeap {
  void* heap;
  std::size_t alignment;
  void* (*malloc)(void*, std::size_t);
  void* (*malloc_zeroed)(void*, std::size_t);
  void (*free)(void*, void*);
  void (*trim)(void*);
  bool (*owns)(void*, void*) = nullptr;
  std::size_t (*usable_size)(void*, void*) = nullptr;
  void* (*resize)(void*, void*, std::size_t) = nullptr;
  void* (*malloc_aligned)(void*, std::size_t, std::size_t) = nullptr;
  void* (*new_object)(void*, std::size_t, std::size_t) = nullptr;
};

template <heapsmith::Heap H>
AnyHeap any_heap(H& heap) {
  static_assert(leaks_no_ability<H>());
  AnyHeap any{
      &heap,
      H::alignment,
      [](void* own, std::size_t size) -> void* { return static_cast<H*>(own)->malloc(size); },
      [](void* own, std::size_t size) -> void* {
        return heapsmith::malloc_zeroed(*static_cast<H*>(own), size);
      },
      [](void* own, void* block) { static_cast<H*>(own)->free(block); },
      [](void* own) { heapsmith::trim(*static_cast<H*>(own)); },
  };
  if constexpr (heapsmith::OwningHeap<H>) {
    any.owns = [](void* own, void* block) { return static_cast<H*>(own)->owns(block); };
  }
  if constexpr (heapsmith::SizingHeap<H>) {
    any.usable_size = [](void* own, void* block) { return static_cast<H*>(own)->usable_size(block); };
    any.resize = [](void* own, void* block, std::size_t size) {
      return heapsmith::resize(*static_cast<H*>(own), block, size);
    };
  }
  if constexpr (heapsmith::AligningHeap<H>) {
    any.malloc_aligned = [](void* own, std::size_t size, std::size_t boundary) {
      return static_cast<H*>(own)->malloc_aligned(size, boundary);
    };
  }
  if constexpr (heapsmith::ObjectHeap<H>) {
    any.new_object = [](void* own, std::size_t size, std::size_t boundary) {
      return static_cast<H*>(own)->new_object(size, boundary);
    };
  }
  return any;
}

}  // namespace test
