#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// The unused part of a stretch of memory, handed out from its start in multiples of 16 bytes.
class Bump {
 public:
  constexpr Bump() noexcept = default;

  /// Uses the aligned part of `length` bytes at `start`.
  Bump(void* start, std::size_t length) noexcept {
    const std::size_t padding = std::min(padding_to(start, kMallocAlignment), length);
    next_ = static_cast<std::byte*>(start) + padding;
    end_ = next_ + align_down(length - padding, kMallocAlignment);
  }

  /// What `take(size)` uses up. Requires `size <= kMaxSize`.
  static constexpr std::size_t footprint(std::size_t size) noexcept {
    return align_up(std::max<std::size_t>(size, 1), kMallocAlignment);
  }

  [[nodiscard]] std::byte* next() const noexcept { return next_; }
  [[nodiscard]] std::size_t room() const noexcept { return static_cast<std::size_t>(end_ - next_); }
  [[nodiscard]] bool fits(std::size_t size) const noexcept {
    return std::max<std::size_t>(size, 1) <= room();
  }

  /// Requires `fits(size)`.
  [[nodiscard]] std::byte* take(std::size_t size) noexcept {
    std::byte* block = next_;
    next_ += footprint(size);
    return block;
  }

  /// Takes back `block` and all that was handed out after it.
  void rewind(void* block) noexcept { next_ = static_cast<std::byte*>(block); }

 private:
  std::byte* next_ = nullptr;
  std::byte* end_ = nullptr;
};

}  // namespace heapsmith
