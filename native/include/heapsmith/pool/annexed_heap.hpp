#pragma once

#include <cstddef>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"

namespace heapsmith::pool {

/// Lets `Annex` have first try at each `malloc`. Below a `SlotHeap` with few classes, those calls are for the
/// threads' caches and their longer stacks, each of which would otherwise take a whole span. The alignment
/// that it publishes holds only for what `Super` gives in other ways, as pages are.
template <SizingHeap Annex, OwningHeap Super>
class AnnexedHeap : public Layer<Super> {
 public:
  static constexpr bool thread_safe = Annex::thread_safe && Super::thread_safe;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    void* block = annex_.malloc(size);
    return block != nullptr ? block : Super::malloc(size);
  }

  void free(void* block) noexcept { Super::owns(block) ? Super::free(block) : annex_.free(block); }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return Super::owns(block) ? Super::usable_size(block) : annex_.usable_size(block);
  }

  bool trim() noexcept {
    const bool released = heapsmith::trim(annex_);
    return heapsmith::trim(this->parent()) || released;
  }

  void before_fork() noexcept {
    heapsmith::before_fork(annex_);
    heapsmith::before_fork(this->parent());
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(this->parent(), in_child);
    heapsmith::after_fork(annex_, in_child);
  }

 private:
  Annex annex_;
};

}  // namespace heapsmith::pool
