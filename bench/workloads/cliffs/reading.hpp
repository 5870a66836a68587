#pragma once

// The orders in which a part reads its live blocks. Each checks all that it reads.

#include <algorithm>
#include <array>
#include <span>

#include "block.hpp"

namespace cliffs {

inline constexpr std::size_t kCacheLine = 64;

/// One block after another, a byte from each cache line.
inline void read_along(std::span<const Block> blocks, Touch touch) {
  for (const Block& block : blocks) {
    for_each_extent(touch, block.bytes != nullptr ? block.size : 0, [&](Extent extent) {
      for (std::size_t offset = extent.from; offset < extent.to; offset += kCacheLine) {
        insist_on(block.bytes[offset], block.fill);
      }
    });
  }
}

/// As the columns of a table: row by row, a word at a time.
inline void read_across(std::span<const Block> blocks, Touch touch) {
  constexpr std::size_t kColumns = 64;
  constexpr std::size_t kRowBytes = 8;
  struct Column {
    const unsigned char* bytes;
    unsigned char fill;
  };
  while (!blocks.empty()) {
    std::array<Column, kColumns> columns{};
    std::size_t count = 0;
    std::size_t length = SIZE_MAX;
    for (; !blocks.empty() && count < kColumns; blocks = blocks.subspan(1)) {
      if (const Block& block = blocks.front(); block.bytes != nullptr) {
        const Extent extent = first_extent(touch, block.size);
        columns[count++] = {block.bytes + extent.from, block.fill};
        length = std::min(length, extent.to - extent.from);
      }
    }
    for (std::size_t offset = 0; count > 0 && offset < length; offset += kRowBytes) {
      for (const Column& column : std::span(columns).first(count)) {
        insist_on(column.bytes[offset], column.fill);
      }
    }
  }
}

/// At random places, as in a hash table: about one for each KiB, and one for each block.
inline void read_shuffled(std::span<const Block> blocks, Touch touch, general::Random& random) {
  for (std::size_t turn = 0; turn < blocks.size(); ++turn) {
    if (const Block& block = blocks[random.under(blocks.size())]; block.bytes != nullptr) {
      const Extent extent = first_extent(touch, block.size);
      for (std::size_t read = 0; read <= (extent.to - extent.from) / kKiB; ++read) {
        insist_on(block.bytes[extent.from + random.under(extent.to - extent.from)], block.fill);
      }
    }
  }
}

}  // namespace cliffs
