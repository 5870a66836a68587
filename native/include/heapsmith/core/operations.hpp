#pragma once

// Operations over any heap: each uses the heap's own ability or hook where it has one.

#include <algorithm>
#include <cstddef>
#include <cstring>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/usage.hpp"

namespace heapsmith {

/// A block whose first `size` bytes are zero, or null.
template <Heap H>
[[nodiscard]] void* malloc_zeroed(H& heap, std::size_t size) noexcept(!Throws<H>) {
  if constexpr (ZeroingHeap<H>) {
    return heap.malloc_zeroed(size);
  } else {
    void* block = heap.malloc(size);
    return block != nullptr ? std::memset(block, 0, size) : nullptr;
  }
}

/// Finishes a resize by copying: fills `target`, of `size` bytes, from `block` and frees `block`.
/// A null `target` passes through and leaves `block` alone.
template <SizingHeap H>
[[nodiscard]] void* move_block(H& heap, void* block, void* target, std::size_t size) noexcept {
  if (target != nullptr) {
    // NOLINTNEXTLINE(clang-analyzer-core.NonNullParamChecker): a block is never null
    std::memcpy(target, block, std::min(size, heap.usable_size(block)));
    heap.free(block);
  }
  return target;
}

/// Resizes with `malloc` and `free` alone. A block stays put while it is at least half used, and one
/// that creeps up gets an eighth more, so that growth in small steps is linear. Without sizes: null.
template <Heap H>
[[nodiscard]] void* resize_by_copy([[maybe_unused]] H& heap, [[maybe_unused]] void* block,
                                   [[maybe_unused]] std::size_t size) noexcept {
  if constexpr (SizingHeap<H>) {
    const std::size_t usable = heap.usable_size(block);
    if (size <= usable && size >= usable / 2) {
      return block;
    }
    const std::size_t roomy = usable + (usable / 8);
    void* target = size > usable && size < roomy ? heap.malloc(roomy) : nullptr;
    void* moved = move_block(heap, block, target != nullptr ? target : heap.malloc(size), size);
    return moved == nullptr && size <= usable ? block : moved;
  } else {
    return nullptr;
  }
}

/// As `ResizingHeap` describes.
template <Heap H>
[[nodiscard]] void* resize(H& heap, void* block, std::size_t size) noexcept(!Throws<H>) {
  if constexpr (ResizingHeap<H>) {
    return heap.resize(block, size);
  } else {
    return resize_by_copy(heap, block, size);
  }
}

/// Hook: gives idle memory back to the system. Returns whether there was any.
template <Heap H>
bool trim(H& heap) noexcept {
  if constexpr (requires { heap.trim(); }) {
    return heap.trim();
  }
  return false;
}

/// Hook: the work of the helper thread, which may do only what a `BareThread` can.
template <Heap H>
Waiting tidy(H& heap, Tidying what) noexcept {
  if constexpr (requires { heap.tidy(what); }) {
    return heap.tidy(what);
  }
  return {};
}

/// Hook: adds what the heap knows of its memory to `usage`.
template <Heap H>
void add_usage(H& heap, Usage& usage) noexcept {
  if constexpr (requires { heap.add_usage(usage); }) {
    heap.add_usage(usage);
  }
}

/// Hook: takes the heap's locks, so that `fork` copies it in a consistent state.
template <Heap H>
void before_fork(H& heap) noexcept {
  if constexpr (requires { heap.before_fork(); }) {
    heap.before_fork();
  }
}

/// Hook: undoes `before_fork`, in each of the two processes.
template <Heap H>
void after_fork(H& heap, bool in_child) noexcept {
  if constexpr (requires { heap.after_fork(in_child); }) {
    heap.after_fork(in_child);
  }
}

/// Hook: the heap's library has been preloaded. libc may not have set `environ` yet.
template <Heap H>
void on_start(H& heap, char** environment) noexcept {
  if constexpr (requires { heap.on_start(environment); }) {
    heap.on_start(environment);
  }
}

/// Hook: the process of a preloaded heap is exiting. The heap goes on serving afterwards.
template <Heap H>
void on_exit(H& heap) noexcept {
  if constexpr (requires { heap.on_exit(); }) {
    heap.on_exit();
  }
}

}  // namespace heapsmith
