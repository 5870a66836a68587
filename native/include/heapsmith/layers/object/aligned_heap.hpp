#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/address_map.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/lock.hpp"

namespace heapsmith {

/// Gives aligned allocation to a heap that knows sizes, with no header on any block. An aligned block
/// lies inside a larger one of the parent's, and a side table holds how far inside.
template <SizingHeap Super>
class AlignedHeap : public Layer<Super> {
 public:
  using Layer<Super>::Layer;

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return Super::malloc(size); }
  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return heapsmith::malloc_zeroed(this->parent(), size);
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    if (size > kMaxSize || boundary > kMaxSize) {
      return nullptr;
    }
    const std::size_t worst_padding = boundary - std::min(boundary, Super::alignment);
    auto* start = static_cast<std::byte*>(Super::malloc(std::max(size, Super::alignment) + worst_padding));
    const std::size_t padding = padding_to(start, boundary);
    if (padding > 0 && !remember(start + padding, padding)) {
      Super::free(start);
      return nullptr;
    }
    return start + padding;
  }

  void free(void* block) noexcept { Super::free(static_cast<std::byte*>(block) - padding_of(block, true)); }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    const std::size_t padding = padding_of(block, false);
    return Super::usable_size(static_cast<const std::byte*>(block) - padding) - padding;
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return padding_of(block, false) == 0 ? heapsmith::resize(this->parent(), block, size)
                                         : resize_by_copy(*this, block, size);
  }

  void before_fork() noexcept {
    lock_.before_fork();
    heapsmith::before_fork(this->parent());
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(this->parent(), in_child);
    lock_.after_fork();
  }

 protected:
  /// How far `block` lies inside the parent's.
  [[nodiscard]] std::size_t padding_in(const void* block) noexcept { return padding_of(block, false); }

 private:
  /// A page of counts keeps nearly all ordinary blocks from the lock while aligned ones are few.
  static constexpr unsigned kFilterBits = 10;

  std::atomic<std::uint32_t>& filter(const void* block) noexcept {
    return filter_[hash_address(block, kFilterBits)];
  }

  bool remember(const void* block, std::size_t padding) noexcept {
    return lock_.around([&] {
      const bool room = paddings_.reserve();
      if (room) {
        paddings_.set(block, padding);
        filter(block).fetch_add(1, std::memory_order_relaxed);
      }
      return room;
    });
  }

  std::size_t padding_of(const void* block, bool forget) noexcept {
    return filter(block).load(std::memory_order_relaxed) == 0 ? 0 : look_up(block, forget);
  }

  [[gnu::noinline]] std::size_t look_up(const void* block, bool forget) noexcept {
    return lock_.around([&] {
      const std::size_t* found = paddings_.find(block);
      const std::size_t padding = found != nullptr ? *found : 0;
      if (padding > 0 && forget) {
        paddings_.erase(block);
        filter(block).fetch_sub(1, std::memory_order_relaxed);
      }
      return padding;
    });
  }

  Lock lock_;
  AddressMap<std::size_t> paddings_;
  std::array<std::atomic<std::uint32_t>, std::size_t{1} << kFilterBits> filter_{};
};

}  // namespace heapsmith
