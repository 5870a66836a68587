#pragma once

// A mark in the second word of a freed block, by which a second free shows. Blocks must have that word.

#include <cstddef>
#include <cstdint>
#include <cstring>

#include "heapsmith/platform/align.hpp"

namespace heapsmith::free_mark {

inline constexpr std::size_t kSmallestBlock = 2 * sizeof(std::uintptr_t);

/// No pointer, small number or text looks like this. It takes one instruction.
[[gnu::always_inline]] inline std::uintptr_t word_for(const void* block) noexcept {
  return address_of(block) * 0x6D2B79F5U;
}

namespace detail {

inline void write(void* block, std::uintptr_t word) noexcept {
  std::memcpy(static_cast<std::byte*>(block) + sizeof word, &word, sizeof word);
}

}  // namespace detail

inline void set(void* block) noexcept { detail::write(block, word_for(block)); }
inline void clear(void* block) noexcept { detail::write(block, 0); }

inline bool is_set(const void* block) noexcept {
  std::uintptr_t word = 0;
  std::memcpy(&word, static_cast<const std::byte*>(block) + sizeof word, sizeof word);
  return word == word_for(block);
}

}  // namespace heapsmith::free_mark
