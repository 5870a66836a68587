#pragma once

#include <algorithm>
#include <cstddef>
#include <cstring>

#include "heapsmith/core/operations.hpp"
#include "heapsmith/slot/cache_front.hpp"
#include "heapsmith/slot/own_cache.hpp"
#include "heapsmith/slot/tiny.hpp"

namespace heapsmith {

namespace slot {

/// A `SlotHeap` whose parent can place a block where it has room to grow, as a `GrowthHeap` does.
template <class H>
concept GrowingHeap = requires(H& heap, const void* block) {
  { heap.malloc_growing(1, block, 1) } -> std::same_as<void*>;
};

/// One that gives such a block capacity for several steps, and can tell beforehand whether it would.
template <class H>
concept ForeseeingHeap = requires(H& heap, const void* block) {
  { heap.grow_within(block, 1) } -> std::same_as<bool>;
  { heap.expects_growth(1) } -> std::same_as<bool>;
};

}  // namespace slot

/// A bounded cache of slots for each thread, in front of a `SlotHeap`, so that most calls take no lock. A
/// thread keeps what it frees, whoever allocated it. All objects of this type are one heap, which lasts as
/// long as the process; code that holds it must not be unloaded.
///
/// By the `slot::Marks`, a second free aborts until the slot is handed out again.
template <class Slots>
class ThreadCacheHeap : public slot::CacheFront<Slots> {
  using Super = slot::CacheFront<Slots>;
  using Layout = typename Slots::Layout;
  using Marks = typename Slots::Marks;
  using Own = slot::OwnCache<Slots>;
  using Cache = typename Own::Cache;
  using Super::check_live;

 protected:
  using Super::pass;

 public:
  using Super::alignment, Super::free, Super::malloc, Super::slots;

  /// For a slot that stays, or that grows into one from a stack.
  [[nodiscard, gnu::always_inline]] void* resize_quickly(void* block, std::size_t size) noexcept
    requires(alignment == kMallocAlignment)
  {
    const std::size_t size_class = Slots::index.class_of(block);
    Cache& cache = Own::get();
    if (size_class == 0 || size - 1 >= Layout::largest_direct || Marks::is_whole(block) ||
        cache.has_on_top(size_class, block)) [[unlikely]] {
      return nullptr;
    }
    const std::size_t usable = Layout::shapes[size_class].size;
    if (size <= usable) {
      return stays(size_class, size) ? block : nullptr;
    }
    void* moved = size >= roomy(usable) ? cache.pop(Layout::direct_class(size)) : nullptr;
    if (moved == nullptr) [[unlikely]] {
      return nullptr;
    }
    if (usable > slot::tiny::kLargest) {
      return finish_move(block, moved, usable);
    }
    slot::tiny::copy(moved, block, usable);
    return Marks::has_any(moved) || !cache.push(size_class, block) ? finish_move(block, moved, usable)
                                                                   : moved;
  }

  [[nodiscard, gnu::always_inline]] void* resize(void* block, std::size_t size) noexcept {
    const auto [size_class, lost_marks] = place_of(block);
    if (size_class == 0) {
      return resize_large(block, size);
    }
    check_live(block, size_class);
    if (lost_marks) [[unlikely]] {
      slots().check_taken(block);
    }
    const std::size_t usable = Layout::shapes[size_class].size;
    if (size <= usable && stays(size_class, size)) {
      return block;
    }
    const bool alone = Layout::shapes[size_class].slots == 1 && usable >= Layout::largest_written;
    return alone && size > Layout::largest_direct && slots().make_large(block)
               ? resize_large(block, size)
               : move_slot(block, usable, size);
  }

 private:
  /// A slot stays put while it is at least half used.
  static bool stays(std::size_t size_class, std::size_t size) noexcept {
    return size >= Layout::shapes[size_class].size / 2 || size_class == 1;
  }

  /// A slot that creeps up gets an eighth more, so that growth in small steps is linear.
  static std::size_t roomy(std::size_t usable) noexcept { return usable + (usable / 8); }

  [[gnu::always_inline]] static typename Slots::Place place_of(const void* block) noexcept {
    const std::size_t size_class = Slots::index.class_of(block);
    return size_class != 0 ? typename Slots::Place{size_class, false} : slots().place_of(block);
  }

  /// Marks outlive their pages, so bytes that the program never wrote can carry one back to its own slot.
  static void* drop_copied_mark(void* block) noexcept {
    return Marks::has_any(block) && place_of(block).size_class != 0 ? Marks::erase(block) : block;
  }

  [[gnu::noinline, gnu::returns_nonnull]] static void* finish_move(void* block, void* moved,
                                                                   std::size_t bytes) noexcept {
    drop_copied_mark(std::memcpy(moved, block, bytes));
    ThreadCacheHeap().free(block);
    return moved;
  }

  [[gnu::noinline]] void* move_slot(void* block, std::size_t usable, std::size_t size) noexcept {
    const std::size_t wanted = size > usable ? std::max(size, roomy(usable)) : size;
    void* moved = size > usable && wanted > Layout::largest_direct
                      ? grow_long(block, usable, wanted)
                      : malloc_copy(wanted, block, std::min(size, usable));
    if (moved == nullptr) {
      return size <= usable ? block : nullptr;
    }
    free(block);
    return moved;
  }

  /// A block of `size` that starts with the `bytes` at `source`; or null.
  [[gnu::always_inline]] void* malloc_copy(std::size_t size, const void* source, std::size_t bytes) noexcept {
    void* block = malloc(size);
    return block != nullptr ? drop_copied_mark(std::memcpy(block, source, bytes)) : nullptr;
  }

  static bool expects_growth(std::size_t size) noexcept {
    if constexpr (slot::ForeseeingHeap<Slots>) {
      return slots().expects_growth(size);
    }
    return false;
  }

  /// A copy of a slot in a longer block. Past a few pages, that is one that can go on growing where it
  /// stands.
  [[gnu::always_inline]] void* grow_long(const void* block, std::size_t usable, std::size_t size) noexcept {
    if constexpr (slot::GrowingHeap<Slots>) {
      // A coarse parent would round a short block up by much.
      const std::size_t longest = std::min(std::max(8 * Slots::unit, 2 * kPageSize), Layout::largest_written);
      return Super::take_long(
          size <= longest && !expects_growth(size) ? Layout::class_for(size) : 0,
          [=] { return slots().malloc_growing(size, block, usable); },
          [=](void* slot) { return drop_copied_mark(std::memcpy(slot, block, usable)); });
    } else {
      return malloc_copy(size, block, usable);
    }
  }

  /// Resizing comes first, which lets a large shrink give its memory back rather than keep it.
  [[gnu::noinline]] void* resize_large(void* block, std::size_t size) noexcept {
    if constexpr (slot::ForeseeingHeap<Slots>) {
      if (slots().grow_within(block, size)) {
        return block;
      }
    }
    const bool halved = size <= Layout::largest && size <= slots().usable_size(block) / 2;
    void* moved = pass([=] { return slots().resize(block, size); });
    const bool leaves = moved != nullptr && halved &&
                        (size <= Layout::largest_direct || size + (size / 4) < slots().usable_size(moved));
    void* slot = leaves ? malloc_copy(size, moved, size) : nullptr;
    if (slot != nullptr) {
      free(moved);
    }
    return slot != nullptr ? slot : moved;
  }
};

}  // namespace heapsmith
