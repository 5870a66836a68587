#pragma once

#include <cstddef>
#include <span>

#include "heapsmith/core/bump.hpp"
#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// Consecutive blocks from a buffer of the caller's, which must outlive the heap. Freeing the newest
/// block takes it back, and so does freeing them all; put a layer above it to reuse any other.
class BufferHeap {
 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = false;
  static constexpr bool reuses_freed = false;

  constexpr BufferHeap() noexcept = default;
  explicit BufferHeap(std::span<std::byte> buffer) noexcept { assign(buffer); }
  BufferHeap(const BufferHeap&) = delete;
  BufferHeap& operator=(const BufferHeap&) = delete;

  /// Requires that no block is live.
  void assign(std::span<std::byte> buffer) noexcept {
    buffer_ = buffer;
    clear();
  }

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    if (!unused_.fits(size)) {
      return nullptr;
    }
    ++live_;
    return newest_ = unused_.take(size);
  }

  void free(void* block) noexcept {
    if (--live_ == 0) {
      clear();
    } else if (block == newest_) {
      unused_.rewind(block);
    }
  }

  [[nodiscard]] bool owns(const void* block) noexcept {
    return address_of(block) - address_of(buffer_.data()) < buffer_.size();
  }

  void clear() noexcept {
    unused_ = Bump(buffer_.data(), buffer_.size());
    live_ = 0;
  }

  /// The largest block that can still be had.
  [[nodiscard]] std::size_t room() const noexcept { return unused_.room(); }

 private:
  std::span<std::byte> buffer_;
  Bump unused_;
  void* newest_ = nullptr;
  std::size_t live_ = 0;
};

}  // namespace heapsmith
