#pragma once

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstring>

#include "heapsmith/core/immortal.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/filters.hpp"

namespace heapsmith::rust {

/// A heap as Rust's global allocator. It is not the program's `malloc`, so it may call libc as it starts; and
/// it starts on first use, so that one which is linked and not chosen costs nothing.
template <Heap Chosen, void (*Start)() noexcept>
class LinkedHeap {
 public:
  /// Need not have started.
  static Chosen& unstarted() noexcept { return storage_.heap; }

  [[gnu::always_inline]] static Chosen& get() noexcept {
    if (!started_.load(std::memory_order_acquire)) [[unlikely]] {
      pthread_once(&once_, start);
    }
    return unstarted();
  }

  [[gnu::always_inline]] static void* allocate(std::size_t size, std::size_t boundary) noexcept {
    return boundary <= kMallocAlignment ? get().malloc(size) : get().malloc_aligned(size, boundary);
  }

  static void* allocate_zeroed(std::size_t size, std::size_t boundary) noexcept {
    if (boundary <= kMallocAlignment) {
      return malloc_zeroed(get(), size);
    }
    void* block = get().malloc_aligned(size, boundary);
    return block != nullptr ? std::memset(block, 0, size) : nullptr;
  }

  /// For a block on a larger boundary than `resize` keeps.
  static void* move(void* block, std::size_t old_size, std::size_t size, std::size_t boundary) noexcept {
    void* moved = get().malloc_aligned(size, boundary);
    if (moved != nullptr) {
      std::memcpy(moved, block, std::min(old_size, size));
      get().free(block);
    }
    return moved;
  }

 private:
  static void start() noexcept {
    Filters::note_inherited(environ);
    pthread_atfork([] { before_fork(unstarted()); }, [] { after_fork(unstarted(), false); },
                   [] { after_fork(unstarted(), true); });
    Start();
    started_.store(true, std::memory_order_release);
  }

  static constinit inline Immortal<Chosen> storage_;
  static constinit inline pthread_once_t once_ = PTHREAD_ONCE_INIT;
  static constinit inline std::atomic<bool> started_{false};
};

}  // namespace heapsmith::rust
