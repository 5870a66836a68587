#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/core/size_classes.hpp"
#include "heapsmith/core/usage.hpp"
#include "heapsmith/pool/copies.hpp"
#include "heapsmith/pool/pool_heap.hpp"
#include "heapsmith/pool/pool_spans.hpp"
#include "heapsmith/slot/resting_heap.hpp"
#include "heapsmith/slot/slot_heap.hpp"
#include "heapsmith/slot/thread_cache_heap.hpp"

namespace heapsmith {

/// Slots in steps of 8 bytes up to 1 KiB, behind a cache for each thread. All objects of this type are one
/// heap, which lasts as long as the process; code that holds it must not be unloaded. Where libraries have
/// hidden copies of it, any of them can free what another made.
class PerThreadPoolHeap {
  using Classes = LinearClasses<8, 8, 1024>;
  using Pages = pool::PoolSpans<slot::kUnit>;
  using Slots = RestingHeap<SlotHeap<Classes, Pages>>;
  using Cached = ThreadCacheHeap<Slots>;

 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = true;
  static constexpr bool interchangeable = true;
  static constexpr std::size_t largest = kLargestClass<Classes>;

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    return size <= largest ? take(padded(size)) : nullptr;
  }

  /// A boundary below 16 can spare 8 bytes.
  [[nodiscard, gnu::always_inline]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return std::max(size, boundary) <= largest ? take(align_up(std::max<std::size_t>(size, 1), boundary))
                                               : nullptr;
  }

  [[gnu::always_inline]] void free(void* block) noexcept {
    if (!free_quickly(block)) [[unlikely]] {
      claim_anywhere(block, true);
    }
  }

  [[nodiscard, gnu::always_inline]] void* malloc_quickly(std::size_t size) noexcept {
    return size <= largest ? Cached().malloc_quickly(padded(size)) : nullptr;
  }

  [[nodiscard, gnu::always_inline]] bool free_quickly(void* block) noexcept {
    return Cached().free_quickly(block);
  }

  /// Of this copy. It also holds for a block whose page has been freed, so that `free` can refuse that.
  [[nodiscard, gnu::always_inline]] bool owns(const void* block) noexcept {
    return may_own(block) && Cached::slots().knows(block);
  }

  /// A quicker test that never refuses what `owns` accepts.
  [[nodiscard, gnu::always_inline]] bool may_own(const void* block) noexcept {
    return !Cached::slots().is_below_pages(block);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return claim_anywhere(const_cast<void*>(block), false);
  }

  /// Does nothing: what another thread frees never waits for this one.
  void collect() noexcept {}

  bool trim() noexcept { return Cached().trim(); }
  Waiting tidy(Tidying what) noexcept { return Cached().tidy(what); }
  void add_usage(Usage& usage) noexcept { Cached().add_usage(usage); }
  void before_fork() noexcept { Cached().before_fork(); }
  void after_fork(bool in_child) noexcept { Cached().after_fork(in_child); }

  /// Calls `action(pages)`, which has `used_bytes`, `peak_bytes` and `use_huge_pages` as a `PageHeap` does.
  template <class Action>
  auto with_pages(Action action) noexcept {
    return action(static_cast<Pages&>(Cached::slots()));
  }

 private:
  /// A slot is aligned to every power of two that divides its size. Requires `size <= largest`.
  [[gnu::always_inline]] static std::size_t padded(std::size_t size) noexcept {
    const std::size_t slot_size = size <= sizeof(void*) ? size : align_up(size, alignment);
    if (slot_size > largest) {
      __builtin_unreachable();  // which spares the cache its own test
    }
    return slot_size;
  }

  [[gnu::always_inline]] static void* take(std::size_t size) noexcept {
    void* slot = Cached().malloc_quickly(size);
    return slot != nullptr ? slot : take_slowly(size);
  }

  [[gnu::noinline]] static void* take_slowly(std::size_t size) noexcept {
    pool::Copies::announce<claim>();
    return Cached().malloc(size);
  }

  [[gnu::visibility("hidden")]] static std::size_t claim(void* block, bool and_free) noexcept {
    const std::size_t size_class = Cached::slots().class_of(block);
    if (size_class != 0 && and_free) {
      Cached().free(block);
    }
    return Slots::Layout::shapes[size_class].size;
  }

  [[gnu::noinline]] static std::size_t claim_anywhere(void* block, bool and_free) noexcept {
    const std::size_t size = claim(block, and_free);
    if (size == 0 && Cached::slots().knows(block)) [[unlikely]] {
      pool::double_free(block);  // its page has gone
    }
    return size != 0 ? size : pool::Copies::claim(block, and_free);
  }
};

}  // namespace heapsmith
