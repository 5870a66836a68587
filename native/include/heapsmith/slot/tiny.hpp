#pragma once

// Slots of up to four pieces are cleared and copied with no call, and no branch on their size.

#include <cstddef>
#include <cstring>

#include "heapsmith/platform/align.hpp"

namespace heapsmith::slot::tiny {

inline constexpr std::size_t kPiece = kMallocAlignment;
inline constexpr std::size_t kLargest = 4 * kPiece;

/// Calls `visit(offset)` for each piece but the first of the `size` bytes, and perhaps for some twice.
template <class Visit>
[[gnu::always_inline]] inline void for_later_pieces(std::size_t size, Visit visit) noexcept {
  const std::size_t last = align_down(size - 1, kPiece);
  visit((last / 2) & kPiece);
  visit(last & (2 * kPiece));
  visit(last);
}

/// The first piece is zero already, since its marks have been cleared.
[[gnu::always_inline]] inline void clear_past_marks(void* slot, std::size_t size) noexcept {
  for_later_pieces(
      size, [=](std::size_t offset) { std::memset(static_cast<std::byte*>(slot) + offset, 0, kPiece); });
}

[[gnu::always_inline]] inline void copy(void* to, const void* from, std::size_t size) noexcept {
  std::memcpy(to, from, kPiece);
  for_later_pieces(size, [=](std::size_t offset) {
    std::memcpy(static_cast<std::byte*>(to) + offset, static_cast<const std::byte*>(from) + offset, kPiece);
  });
}

}  // namespace heapsmith::slot::tiny
