#pragma once

#include <sys/mman.h>

#include <atomic>
#include <cerrno>
#include <concepts>
#include <cstddef>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/kernel.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::brug {

/// Programs ask for page alignment in order to `mprotect` or `madvise` a block, as for a stack with a guard
/// page, and count on `free` to unmap it. This undoes the changes that would harm the memory's next block.
template <ResizingHeap Super>
  requires AligningHeap<Super> && SizingHeap<Super> && OwningHeap<Super> &&
           requires(Super& heap, const void* block) {
             { heap.span_of(block) } -> std::same_as<span::Span&>;
           }
class RestoringHeap : public Layer<Super> {
  using MayBeChanged = span::Note<bool, Super>;

 public:
  static constexpr std::size_t notes_end = MayBeChanged::end;

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return Super::malloc(size); }
  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }
  [[nodiscard]] bool owns(const void* block) noexcept { return Super::owns(block); }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return heapsmith::malloc_zeroed(this->parent(), size);
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    void* start = boundary <= Super::alignment ? Super::malloc(size) : Super::malloc_aligned(size, boundary);
    if (start != nullptr && boundary >= kPageSize) {
      MayBeChanged::of(this->span_of(start)) = true;
      marked_.fetch_add(1, std::memory_order_relaxed);
    }
    return start;
  }

  void free(void* block) noexcept {
    if (is_restored(block)) [[likely]] {
      Super::free(block);
    }
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return is_restored(block) ? Super::resize(block, size) : nullptr;
  }

 private:
  bool is_restored(const void* block) noexcept {
    return marked_.load(std::memory_order_relaxed) == 0 || restore(this->span_of(block));
  }

  /// False if the program has unmapped part of the block, which then cannot serve again.
  [[gnu::noinline]] bool restore(span::Span& block) noexcept {
    if (!MayBeChanged::of(block)) {
      return true;
    }
    if (system_call(SYS_mprotect, block.start, block.length, PROT_READ | PROT_WRITE) == -ENOMEM) {
      return false;
    }
    for (const int advice : {MADV_DOFORK, kernel::kKeepOnFork, kernel::kRemoveGuards}) {
      extra_call(SYS_madvise, block.start, block.length, advice);
    }
    MayBeChanged::of(block) = false;
    marked_.fetch_sub(1, std::memory_order_relaxed);
    return true;
  }

  std::atomic<std::size_t> marked_{0};
};

}  // namespace heapsmith::brug
