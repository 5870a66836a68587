#pragma once

#include <cstddef>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/standard_error.hpp"

namespace heapsmith {

/// A base for layers that watch their parent and leave its blocks alone. `Derived` has:
///   `ready()`, false if it could not record one more block;
///   `freeing(block)`, called just before a block is freed;
///   `allocated(block, size, old)`, called for a new block; `old` is the one that it replaces, or null.
template <class Derived, Heap Super>
class ObservedHeap : public Layer<Super> {  // NOLINT(bugprone-crtp-constructor-accessibility): inherited
 public:
  static constexpr bool thread_safe = false;

  using Layer<Super>::Layer;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    return observe(size, nullptr, [&] { return Super::malloc(size); });
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return observe(size, nullptr, [&] { return heapsmith::malloc_zeroed(this->parent(), size); });
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept
    requires AligningHeap<Super>
  {
    return observe(size, nullptr, [&] { return Super::malloc_aligned(size, boundary); });
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept
    requires SizingHeap<Super>
  {
    return observe(size, block, [&] { return heapsmith::resize(this->parent(), block, size); });
  }

  void free(void* block) noexcept {
    static_cast<Derived&>(*this).freeing(block);
    Super::free(block);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept
    requires SizingHeap<Super>
  {
    return Super::usable_size(block);
  }

  [[nodiscard]] bool owns(const void* block) noexcept
    requires OwningHeap<Super>
  {
    return Super::owns(block);
  }

  void on_start(char** environment) noexcept {
    StandardError::remember();
    heapsmith::on_start(this->parent(), environment);
  }

 private:
  template <class Allocate>
  void* observe(std::size_t size, const void* old, Allocate allocate) noexcept {
    auto& observer = static_cast<Derived&>(*this);
    void* block = observer.ready() ? allocate() : nullptr;
    if (block != nullptr) {
      observer.allocated(block, size, old);
    }
    return block;
  }
};

}  // namespace heapsmith
