#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstring>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/core/size_classes.hpp"
#include "heapsmith/layers/block/free_lists.hpp"

namespace heapsmith {

/// Strict segregated fits: a request is rounded up to its class, and takes a freed block of that class
/// or a new one from the parent. Blocks above the last class pass through.
///
/// It has no aligned allocation: such blocks would go into the bins and never come out for one.
template <SizeClasses Classes, Heap Super, Dictionary Bin = SLList>
class StrictSegHeap : public Layer<Super> {
  static_assert(SizingHeap<Super>,
                "A Seg heap sorts freed blocks by size, so its parent must know sizes: add SizeHeap.");
  static_assert(require_room_for_links<Super>());
  static_assert(Classes::size_of(0) >= Bin::smallest,
                "The first size class is too small to hold the bin's links.");

  static constexpr std::size_t kLargest = kLargestClass<Classes>;

 public:
  static constexpr bool thread_safe = false;
  static constexpr bool reuses_freed = true;
  static constexpr bool parent_reuses_freed = ReusesFreed<Super>;
  static constexpr bool interchangeable = Interchangeable<Super>;

  using Layer<Super>::Layer;
  ~StrictSegHeap() { flush(); }

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    if (size > kLargest) [[unlikely]] {
      return malloc_oversized(size);
    }
    const std::size_t bin = Classes::at_least(size);
    void* block = bins_[bin].take();
    return block != nullptr ? block : malloc_on_miss(bin);
  }

  void free(void* block) noexcept {
    if (!keep(block)) [[unlikely]] {
      free_to_parent(block);
    }
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    void* block = take(size);
    return block != nullptr ? std::memset(block, 0, size)
                            : note_bin(size, heapsmith::malloc_zeroed(this->parent(), rounded(size)));
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return size > kLargest && usable_size(block) > kLargest
               ? heapsmith::resize(this->parent(), block, rounded(size))
               : resize_by_copy(*this, block, size);
  }

  void clear() noexcept
    requires ClearingHeap<Super>
  {
    bins_ = {};
    Super::clear();
  }

  bool trim() noexcept {
    const bool flushed = ReusesFreed<Super> && flush();
    return heapsmith::trim(this->parent()) || flushed;
  }

  static constexpr bool passes_through(std::size_t size) noexcept { return size > kLargestClass<Classes>; }

  /// A freed block that holds `size`, or null.
  [[nodiscard]] void* take(std::size_t size) noexcept {
    void* block = size <= kLargest ? bins_[Classes::at_least(size)].take() : nullptr;
    return block != nullptr ? block : take_rounded_up(size);
  }

  /// Holds on to a block that is being freed, unless it is too large or its bin refuses.
  [[nodiscard]] bool keep(void* block) noexcept {
    const std::size_t bin = Classes::at_most(usable_size(block));
    if (bin >= Classes::count) [[unlikely]] {
      return false;
    }
    return bins_[bin].insert(block);
  }

  /// Frees every held block to the parent. Returns whether there was one.
  [[gnu::noinline]] bool flush() noexcept {
    bool any = false;
    for (Bin& bin : bins_) {
      any = drain(bin, this->parent()) || any;
    }
    return any;
  }

 private:
  /// A block that passes through is made large enough not to be taken for one of the last class.
  static std::size_t rounded(std::size_t size) noexcept {
    return size <= kLargest ? Classes::size_of(Classes::at_least(size))
                            : std::max(size, Classes::size_of(Classes::count));
  }

  /// A parent that rounds up may give blocks that are freed to a later bin than they were asked for.
  /// Their class must look there too, or it would never reuse one.
  void* note_bin(std::size_t size, void* block) noexcept {
    if (block != nullptr && size <= kLargest) {
      std::size_t& last = last_bins_[Classes::at_least(size)];
      last = std::max(last, std::min(Classes::at_most(usable_size(block)), Classes::count - 1));
    }
    return block;
  }

  void* take_rounded_up(std::size_t size) noexcept {
    void* block = nullptr;
    if (size <= kLargest) {
      const std::size_t own = Classes::at_least(size);
      for (std::size_t bin = own + 1; block == nullptr && bin <= last_bins_[own]; ++bin) {
        block = bins_[bin].take();
      }
    }
    return block;
  }

  [[gnu::noinline]] void* malloc_on_miss(std::size_t bin) noexcept {
    const std::size_t size = Classes::size_of(bin);
    void* block = take_rounded_up(size);
    return block != nullptr ? block : note_bin(size, Super::malloc(size));
  }

  [[gnu::noinline]] void* malloc_oversized(std::size_t size) noexcept { return Super::malloc(rounded(size)); }
  [[gnu::noinline]] void free_to_parent(void* block) noexcept { Super::free(block); }

  std::array<Bin, Classes::count> bins_{};
  std::array<std::size_t, Classes::count> last_bins_{};
};

}  // namespace heapsmith
