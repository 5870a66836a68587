#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/layers/top/malloc_heap.hpp"
#include "heapsmith/pool/per_thread_pool_heap.hpp"

namespace heapsmith {

/// The paper's threshold: above it, an 8-byte header is a small share of an object.
inline constexpr std::size_t kCustomNewThreshold = 128;

/// Sizes up to a threshold go to `Pools`, and the rest to `Super`. Each stands in when the other fails.
template <class Super = MallocHeap, class Pools = PerThreadPoolHeap>
  requires SizingHeap<Super> && ResizingHeap<Super> && AligningHeap<Super>
class CustomNewHeap : public Layer<Super> {
 public:
  /// Requires a threshold of at most `Pools::largest`, where 0 is off, and that no other thread uses the
  /// heap.
  constexpr void configure(std::size_t threshold, bool pool_malloc) noexcept {
    objects_below_ = threshold > 0 ? threshold + 1 : 0;
    malloc_below_ = pool_malloc ? objects_below_ : 0;
  }

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    void* block =
        size < malloc_below_ ? pools_.malloc(std::max(size, kMallocAlignment)) : Super::malloc(size);
    return block != nullptr ? block : last_resort(size, 0);
  }

  [[nodiscard, gnu::always_inline]] void* new_object(std::size_t size, std::size_t boundary) noexcept {
    void* block = nullptr;
    if (std::max(size, boundary) < objects_below_) [[likely]] {
      block = from_pools(size, boundary);
    } else {
      block = from_parent(size, boundary);
    }
    return block != nullptr ? block : last_resort(size, boundary);
  }

  [[nodiscard, gnu::always_inline]] void* new_quickly(std::size_t size) noexcept
    requires ShortcutHeap<Pools>
  {
    return size < objects_below_ ? pools_.malloc_quickly(size) : nullptr;
  }

  [[gnu::always_inline]] void delete_object(void* block) noexcept {
    if constexpr (ShortcutHeap<Pools>) {
      if (pools_.free_quickly(block)) [[likely]] {
        return;
      }
    }
    free_slowly(block, *this);
  }

  /// Unless `malloc` is pooled too, the block is most likely the parent's.
  [[gnu::always_inline]] void free(void* block) noexcept {
    if (malloc_below_ > 0) {
      delete_object(block);
    } else {
      pools_may_own(block) ? free_slowly(block, *this) : Super::free(block);
    }
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    void* block = size < malloc_below_ ? nullptr : heapsmith::malloc_zeroed(this->parent(), size);
    if (block != nullptr) {
      return block;
    }
    block = malloc(size);
    return block != nullptr ? std::memset(block, 0, size) : nullptr;
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    void* block = Super::malloc_aligned(size, boundary);
    return block != nullptr ? block : last_resort(size, std::max(boundary, kMallocAlignment));
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return pools_.owns(block) ? pools_.usable_size(block) : Super::usable_size(block);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    if (pools_.owns(block)) {
      return resize_by_copy(*this, block, size);
    }
    void* moved = Super::resize(block, size);
    return moved == nullptr && size <= kMaxSize && pools_.trim() ? Super::resize(block, size) : moved;
  }

  bool trim() noexcept {
    const bool released = pools_.trim();
    return heapsmith::trim(this->parent()) || released;
  }

  /// The parent's memory is out of the helper thread's reach.
  Waiting tidy(Tidying what) noexcept { return heapsmith::tidy(pools_, what); }

  void add_usage(Usage& usage) noexcept {
    heapsmith::add_usage(pools_, usage);
    heapsmith::add_usage(this->parent(), usage);
  }

  /// Whether a live block is not the parent's.
  [[nodiscard]] bool holds(const void* block) noexcept { return pools_.owns(block); }

  void before_fork() noexcept {
    heapsmith::before_fork(this->parent());
    pools_.before_fork();
  }

  void after_fork(bool in_child) noexcept {
    pools_.after_fork(in_child);
    heapsmith::after_fork(this->parent(), in_child);
  }

  [[nodiscard]] Pools& pools() noexcept { return pools_; }

 private:
  [[gnu::always_inline]] bool pools_may_own(const void* block) noexcept {
    if constexpr (requires { pools_.may_own(block); }) {
      return pools_.may_own(block);
    }
    return true;
  }

  /// The heap comes second, so that the quick path need not move its argument.
  [[gnu::noinline]] static void free_slowly(void* block, CustomNewHeap& heap) noexcept {
    heap.pools_.owns(block) ? heap.pools_.free(block) : heap.parent().free(block);
  }

  [[gnu::always_inline]] void* from_pools(std::size_t size, std::size_t boundary) noexcept {
    return boundary == 0 ? pools_.malloc(size) : pools_.malloc_aligned(size, boundary);
  }

  void* from_parent(std::size_t size, std::size_t boundary) noexcept {
    return boundary <= kMallocAlignment ? Super::malloc(std::max(size, boundary))
                                        : Super::malloc_aligned(size, boundary);
  }

  [[gnu::noinline, gnu::cold]] void* last_resort(std::size_t size, std::size_t boundary) noexcept {
    if (size > kMaxSize) {
      return nullptr;
    }
    pools_.trim();
    void* block = from_parent(size, boundary);
    return block != nullptr ? block : from_pools(size, boundary);
  }

  std::size_t objects_below_ = kCustomNewThreshold + 1;
  std::size_t malloc_below_ = kCustomNewThreshold + 1;
  [[no_unique_address]] Pools pools_;
};

}  // namespace heapsmith
