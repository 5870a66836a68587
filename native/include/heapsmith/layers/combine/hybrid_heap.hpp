#pragma once

#include <algorithm>
#include <cstddef>
#include <type_traits>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/layers/object/owned_heap.hpp"

namespace heapsmith {

/// Requests up to `Limit` go to `Small`, which is the parent, and larger ones to `Big`. To tell blocks
/// apart, one of the two must know its own; if neither does, `Big` gets a side table.
///
/// With `Elastic` the two make way for each other: `Small` is trimmed as `Big` grows or fails, and
/// then stands in for it. That needs a `Big` that knows sizes.
template <std::size_t Limit, Heap Small, Heap Big, bool Elastic = false>
class HybridHeap : public Layer<Small> {
  static_assert(require_plain_parent<Big>());
  using Large = std::conditional_t<OwningHeap<Small> || OwningHeap<Big>, Big, OwnedHeap<Big>>;

 public:
  static constexpr std::size_t alignment = std::min(Small::alignment, Big::alignment);
  /// Over one shared parent the two sides' locks have no order that `fork` could take them in.
  static constexpr bool thread_safe =
      Small::thread_safe && Large::thread_safe && !Elastic && !(SharesParent<Small> && SharesParent<Big>);
  static constexpr bool shares_parent = SharesParent<Small> || SharesParent<Big>;
  static constexpr bool reuses_freed = ReusesFreed<Small> && ReusesFreed<Big>;
  static constexpr bool uses_malloc = UsesMalloc<Small> || UsesMalloc<Big>;
  static constexpr bool shares_unguarded = SharesUnguarded<Small> || SharesUnguarded<Big>;

  using Layer<Small>::Layer;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    return size <= Limit ? Small::malloc(size) : malloc_big(size);
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    const auto zeroed = [size](auto& heap) { return heapsmith::malloc_zeroed(heap, size); };
    return size <= Limit ? zeroed(this->parent()) : allocate_big(size, zeroed);
  }

  void free(void* block) noexcept {
    if (is_big(block)) [[unlikely]] {
      free_big(block);
    } else {
      Small::free(block);
    }
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept
    requires SizingHeap<Small> && SizingHeap<Big>
  {
    return is_big(block) ? big_.usable_size(block) : Small::usable_size(block);
  }

  [[nodiscard]] bool owns(const void* block) noexcept
    requires OwningHeap<Small> && OwningHeap<Large>
  {
    return Small::owns(block) || big_.owns(block);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    const bool big = is_big(block);
    if (big == (size > Limit)) {
      return big ? resize_big(block, size) : heapsmith::resize(this->parent(), block, size);
    }
    return resize_by_copy(*this, block, size);
  }

  void clear() noexcept
    requires ClearingHeap<Small> && ClearingHeap<Large>
  {
    big_.clear();
    Small::clear();
  }

  bool trim() noexcept {
    const bool released = heapsmith::trim(big_);
    return heapsmith::trim(this->parent()) || released;
  }

  void add_usage(Usage& usage) noexcept {
    heapsmith::add_usage(this->parent(), usage);
    heapsmith::add_usage(big_, usage);
  }

  void before_fork() noexcept {
    heapsmith::before_fork(this->parent());
    heapsmith::before_fork(big_);
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(big_, in_child);
    heapsmith::after_fork(this->parent(), in_child);
  }

  void on_start(char** environment) noexcept {
    heapsmith::on_start(this->parent(), environment);
    heapsmith::on_start(big_, environment);
  }

  void on_exit() noexcept {
    heapsmith::on_exit(big_);
    heapsmith::on_exit(this->parent());
  }

  [[nodiscard]] Large& big() noexcept { return big_; }

 private:
  bool is_big(const void* block) noexcept {
    if constexpr (OwningHeap<Large>) {
      return big_.owns(block);
    } else {
      return !Small::owns(block);
    }
  }

  /// Trimming costs page faults later, so it waits until `Big` has grown by this much.
  static constexpr std::size_t kGrowthBeforeTrim = 4 * kMiB;

  template <class Attempt>
  void* grow_big([[maybe_unused]] std::size_t growth, Attempt attempt) noexcept {
    void* block = attempt();
    if constexpr (Elastic) {
      big_growth_ += block != nullptr ? growth : 0;
      if (block == nullptr || big_growth_ >= kGrowthBeforeTrim) {
        big_growth_ = 0;
        block = heapsmith::trim(this->parent()) && block == nullptr ? attempt() : block;
      }
    }
    return block;
  }

  template <class Allocate>
  void* allocate_big(std::size_t size, Allocate allocate) noexcept {
    void* block = grow_big(size, [&] { return allocate(big_); });
    return block == nullptr && Elastic && ReusesFreed<Small> ? allocate(this->parent()) : block;
  }

  [[gnu::noinline]] void* malloc_big(std::size_t size) noexcept {
    return allocate_big(size, [size](auto& heap) { return heap.malloc(size); });
  }

  void* resize_big(void* block, std::size_t size) noexcept {
    return grow_big(size - std::min(size, elastic_size(block)),
                    [&] { return heapsmith::resize(big_, block, size); });
  }

  [[gnu::noinline]] void free_big(void* block) noexcept {
    if constexpr (Elastic) {
      big_growth_ -= std::min(big_growth_, elastic_size(block));
    }
    big_.free(block);
  }

  std::size_t elastic_size([[maybe_unused]] const void* block) noexcept {
    if constexpr (Elastic) {
      return big_.usable_size(block);
    }
    return 0;
  }

  std::size_t big_growth_ = 0;
  Large big_;
};

}  // namespace heapsmith
