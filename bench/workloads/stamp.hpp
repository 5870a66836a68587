#pragma once

// Contents that differ from block to block and from word to word. A checksum of them shows a block that was
// handed out twice, overwritten or moved wrongly, which one of equal bytes would not.

#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstring>

namespace stamp {

using Word = std::uint64_t;

/// Odd, with its bits well mixed, so that near serial numbers differ in every byte.
inline constexpr Word kSpread = 0x9E3779B97F4A7C15U;

/// Carries a digest on by one word. It takes two cycles, which is little beside the call that is measured.
inline Word fold(Word digest, Word word) { return std::rotl(digest, 7) + word; }

/// Fills a whole block.
inline void write(void* block, std::size_t size, Word serial) {
  auto* bytes = static_cast<unsigned char*>(block);
  Word word = (serial + 1) * kSpread;
  for (; size >= sizeof word; size -= sizeof word, bytes += sizeof word, ++word) {
    std::memcpy(bytes, &word, sizeof word);
  }
  std::memcpy(bytes, &word, size);
}

/// The digest of every byte of a block.
inline Word read(const void* block, std::size_t size) {
  const auto* bytes = static_cast<const unsigned char*>(block);
  Word digest = 0;
  for (Word word = 0; size >= sizeof word; size -= sizeof word, bytes += sizeof word) {
    std::memcpy(&word, bytes, sizeof word);
    digest = fold(digest, word);
  }
  Word rest = 0;
  std::memcpy(&rest, bytes, size);
  return fold(digest, rest);
}

/// What `read` gives for a block that still holds what `write` put there.
inline Word expected(std::size_t size, Word serial) {
  Word digest = 0;
  Word word = (serial + 1) * kSpread;
  for (; size >= sizeof word; size -= sizeof word, ++word) {
    digest = fold(digest, word);
  }
  return fold(digest, word & ((Word{1} << (8 * size)) - 1));
}

}  // namespace stamp
