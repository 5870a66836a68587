#pragma once

#include <cstddef>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"

namespace heapsmith {

/// A base for heaps that only control the way to an `Inner`. Every operation and ability goes through
/// `Derived::with(action)`, which calls `action(inner)`. Nothing else of the inner heap shows.
template <class Derived, Heap Inner>
class ForwardingHeap : public FactsOf<Inner> {
 public:
  [[nodiscard]] void* malloc(std::size_t size) noexcept(!Throws<Inner>) {
    return self().with([=](Inner& heap) { return heap.malloc(size); });
  }

  void free(void* block) noexcept {
    self().with([=](Inner& heap) { heap.free(block); });
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept
    requires SizingHeap<Inner>
  {
    return self().with([=](Inner& heap) { return heap.usable_size(block); });
  }

  [[nodiscard]] bool owns(const void* block) noexcept
    requires OwningHeap<Inner>
  {
    return self().with([=](Inner& heap) { return heap.owns(block); });
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept(!Throws<Inner>)
    requires ResizingHeap<Inner>
  {
    return self().with([=](Inner& heap) { return heap.resize(block, size); });
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept(!Throws<Inner>)
    requires AligningHeap<Inner>
  {
    return self().with([=](Inner& heap) { return heap.malloc_aligned(size, boundary); });
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept(!Throws<Inner>)
    requires ZeroingHeap<Inner>
  {
    return self().with([=](Inner& heap) { return heap.malloc_zeroed(size); });
  }

  bool trim() noexcept {
    return self().with([](Inner& heap) { return heapsmith::trim(heap); });
  }

  void add_usage(Usage& usage) noexcept {
    self().with([&](Inner& heap) { heapsmith::add_usage(heap, usage); });
  }

  void on_start(char** environment) noexcept {
    self().with([=](Inner& heap) { heapsmith::on_start(heap, environment); });
  }

  void on_exit() noexcept {
    self().with([](Inner& heap) { heapsmith::on_exit(heap); });
  }

 private:
  friend Derived;
  constexpr ForwardingHeap() noexcept = default;

  Derived& self() noexcept { return static_cast<Derived&>(*this); }
};

}  // namespace heapsmith
