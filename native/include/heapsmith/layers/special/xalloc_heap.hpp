#pragma once

#include <cstddef>
#include <new>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// For blocks that are freed in nearly the reverse order, after the allocator of Sleator and Temperley's
/// link parser. Each block goes after the last one in use, in one region of a fixed size. Freeing marks
/// a block; freeing the last also takes back every marked block below it. Each has a 16-byte header.
template <Heap Super>
class XallocHeap : public Layer<Super> {
  static_assert(require_malloc_alignment<Super>());

 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = false;
  static constexpr bool reuses_freed = false;
  /// The link parser's own.
  static constexpr std::size_t kDefaultCapacity = 30 * kMiB;

  constexpr XallocHeap() noexcept = default;

  /// The region is allocated on first use. Further arguments go to the parent.
  template <class... Arguments>
  constexpr explicit XallocHeap(std::size_t capacity, Arguments&&... arguments) noexcept
      : Layer<Super>(static_cast<Arguments&&>(arguments)...), capacity_(align_down(capacity, alignment)) {}

  ~XallocHeap() {
    if (region_ != nullptr) {
      Super::free(region_);
    }
  }

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    if (!fits(size)) [[unlikely]] {
      return malloc_first(size);
    }
    return push(size);
  }

  void free(void* block) noexcept {
    header_before<Header>(block).freed = true;
    while (top_->below->freed) {
      top_ = top_->below;
    }
  }

  [[nodiscard]] bool owns(const void* block) noexcept {
    return region_ != nullptr && address_of(block) - address_of(region_) < capacity_;
  }

  void clear() noexcept { top_ = region_ != nullptr ? region_ + 1 : nullptr; }

 private:
  /// `top_` is the header that the next block will have. The region starts with one that is never freed.
  struct alignas(kMallocAlignment) Header {
    Header* below;
    bool freed;
  };

  static std::size_t length_for(std::size_t size) noexcept {
    return align_up(sizeof(Header) + size, alignment);
  }

  /// The first comparison catches a size whose length wraps around.
  [[nodiscard]] bool fits(std::size_t size) const noexcept {
    const auto room = static_cast<std::size_t>(limit_ - reinterpret_cast<std::byte*>(top_));
    return size <= room && length_for(size) <= room;
  }

  void* push(std::size_t size) noexcept {
    Header* header = top_;
    top_ = new (reinterpret_cast<std::byte*>(header) + length_for(size)) Header;
    top_->below = header;
    header->freed = false;
    return header + 1;
  }

  [[gnu::noinline]] void* malloc_first(std::size_t size) noexcept {
    if (region_ != nullptr || capacity_ < 4 * sizeof(Header)) {
      return nullptr;
    }
    void* memory = Super::malloc(capacity_);
    if (memory == nullptr) {
      return nullptr;
    }
    region_ = new (memory) Header{nullptr, false};
    top_ = new (region_ + 1) Header{region_, false};
    limit_ = static_cast<std::byte*>(memory) + capacity_ - sizeof(Header);
    return fits(size) ? push(size) : nullptr;
  }

  Header* top_ = nullptr;
  std::byte* limit_ = nullptr;
  Header* region_ = nullptr;
  std::size_t capacity_ = kDefaultCapacity;
};

}  // namespace heapsmith
