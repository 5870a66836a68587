#pragma once

// What a workload does with a block: it fills it when it is new, and reads it back before it frees it.

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <span>

#include "sizes.hpp"

namespace general {

/// Digests of blocks are added, so that the order in which threads come to them does not matter.
using Checksum = stamp::Word;

struct Block {
  unsigned char* bytes;
  std::size_t used;  ///< at least a word
};

/// A block is read at steps of this, and at its end: reading it all would outweigh the allocator.
inline constexpr std::size_t kReadStep = 512;

inline unsigned char* checked(void* memory) {
  if (memory == nullptr) {
    give_up("out of memory");
  }
  escape(memory);
  return static_cast<unsigned char*>(memory);
}

inline stamp::Word word_at(const unsigned char* place) {
  stamp::Word word = 0;
  std::memcpy(&word, place, sizeof word);
  return word;
}

/// Writes every byte in use. One in four of the blocks above 4 KiB is a buffer that is only partly used.
inline Block fill(void* memory, std::size_t size, Random& random) {
  const stamp::Word word = random.next();
  const bool partly = size > 4 * kKiB && word % 4 == 0;
  const Block block{checked(memory), partly ? kKiB + random.under(size - kKiB) : size};
  std::memset(block.bytes, static_cast<int>((word >> 8U) | 1U), block.used);
  std::memcpy(block.bytes, &word, sizeof word);
  return block;
}

inline Block make_block(const Sizes& sizes, Random& random) {
  const std::size_t size = sizes.draw(random);
  return fill(std::malloc(size), size, random);
}

inline Checksum digest_of(const Block& block) {
  Checksum digest = word_at(block.bytes + block.used - sizeof(stamp::Word));
  for (std::size_t offset = 0; offset + sizeof(stamp::Word) <= block.used; offset += kReadStep) {
    digest = stamp::fold(digest, word_at(block.bytes + offset));
  }
  // Or two changes to a high bit would cancel in the sum.
  return (digest ^ (digest >> 32U)) * stamp::kSpread;
}

/// Reads the blocks, and frees them.
inline Checksum consume(std::span<const Block> blocks) {
  Checksum checksum = 0;
  for (const Block& block : blocks) {
    checksum += digest_of(block);
    std::free(block.bytes);
  }
  return checksum;
}

template <class Item>
std::span<Item> make_table(std::size_t count) {
  return {static_cast<Item*>(table_memory(count * sizeof(Item))), count};
}

/// A source of blocks: `malloc`, with these sizes.
struct Plain {
  Sizes sizes;
  Block operator()(Random& random) const { return make_block(sizes, random); }
};

template <class Source>
void populate(std::span<Block> blocks, const Source& source, Random& random) {
  std::ranges::generate(blocks, [&] { return source(random); });
}

}  // namespace general
