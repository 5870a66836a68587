#pragma once

#include <cstddef>
#include <cstdint>
#include <utility>

#include "heapsmith/core/page_owners.hpp"
#include "heapsmith/layers/utility/thread_slots.hpp"

namespace heapsmith {

/// A heap for each thread, with no header on any block: a table of pages names the heap that a block goes
/// home to. Requires that `Inner` maps pages of its own. The first heap serves every request above `Limit`,
/// and stands in for the others.
template <std::size_t Limit, SizingHeap Inner, std::size_t Slots = kDefaultThreadSlots>
class HomeThreadHeap : public FactsOf<Inner> {
  static_assert(Slots <= UINT8_MAX);
  static_assert(!UsesMalloc<Inner>, "HomeThreadHeap tells its heaps apart by their pages: use MmapHeap.");

 public:
  static constexpr bool thread_safe = true;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    return place(size, [=](Inner& heap) { return heap.malloc(size); });
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return place(size, [=](Inner& heap) { return heapsmith::malloc_zeroed(heap, size); });
  }

  void free(void* block) noexcept {
    slots_.with(home_of(block), [=](Inner& heap) { heap.free(block); });
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return slots_.with(home_of(block), [=](Inner& heap) { return heap.usable_size(block); });
  }

  /// Another heap's block is copied, since the table might have no memory to note a move that is past
  /// undoing.
  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    if (home_of(block) != 0) {
      return resize_by_copy(*this, block, size);
    }
    return from_first([=](Inner& heap) { return heapsmith::resize(heap, block, size); });
  }

  bool trim() noexcept { return slots_.trim(); }
  void add_usage(Usage& usage) noexcept { slots_.add_usage(usage); }
  void before_fork() noexcept { slots_.before_fork(); }
  void after_fork(bool in_child) noexcept { slots_.after_fork(in_child); }
  void on_start(char** environment) noexcept { slots_.on_start(environment); }
  void on_exit() noexcept { slots_.on_exit(); }

 private:
  std::size_t home_of(const void* block) noexcept { return homes_.prepared() ? homes_.owner(block) : 0; }

  template <class Allocate>
  [[gnu::always_inline]] void* place(std::size_t size, Allocate allocate) noexcept {
    void* block = !libc::has_one_thread() && size <= Limit ? from_own(allocate) : nullptr;
    return block != nullptr ? block : from_first(allocate);
  }

  template <class Allocate>
  [[gnu::noinline]] void* from_own(Allocate allocate) noexcept {
    const auto own = static_cast<std::uint8_t>(slots_.own_index());
    if (own != 0 && !homes_.prepare()) {
      return nullptr;
    }
    return slots_.with(own, [&](Inner& heap) {
      void* block = allocate(heap);
      if (block != nullptr && homes_.prepared() && !homes_.record(block, own)) {
        heap.free(std::exchange(block, nullptr));
      }
      return block;
    });
  }

  template <class Allocate>
  [[gnu::always_inline]] void* from_first(Allocate allocate) noexcept {
    void* block = slots_.with(0, allocate);
    if (block == nullptr) [[unlikely]] {
      block = after_trim(allocate);
    }
    if (block != nullptr && homes_.prepared()) {
      static_cast<void>(homes_.record(block, 0));
    }
    return block;
  }

  template <class Allocate>
  [[gnu::noinline]] void* after_trim(Allocate allocate) noexcept {
    return homes_.prepared() && trim() ? slots_.with(0, allocate) : nullptr;
  }

  PageOwners<std::uint8_t> homes_;
  ThreadSlots<Inner, Slots> slots_;
};

}  // namespace heapsmith
