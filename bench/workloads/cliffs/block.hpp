#pragma once

// How a part makes one block, writes to it and checks it.

#include <algorithm>
#include <cstdlib>
#include <cstring>

#include "../general/block.hpp"
#include "recipe.hpp"

namespace cliffs {

using general::Checksum;
using general::kKiB;
using general::kMiB;

/// Every byte that has been written holds `fill`.
struct Block {
  unsigned char* bytes;
  std::uint32_t size;
  unsigned char fill;
};

struct Extent {
  std::size_t from;
  std::size_t to;
};

/// The first stretch of a block that is written. Only `Touch::scattered` has more.
inline Extent first_extent(Touch touch, std::size_t size) {
  // A header or a short message; and the frames of a fiber, at the top of its stack.
  constexpr std::size_t kHead = 256;
  constexpr std::size_t kTail = 6000;
  switch (touch) {
    case Touch::whole:
      return {0, size};
    case Touch::half:
      return {0, (size + 1) / 2};
    case Touch::tail:
      return {size - std::min(size, kTail), size};
    default:
      return {0, std::min(size, kHead)};
  }
}

template <class Visit>
void for_each_extent(Touch touch, std::size_t size, const Visit& visit) {
  constexpr std::size_t kScatter = 64 * kKiB;
  const Extent first = first_extent(touch, size);
  visit(first);
  for (std::size_t from = kScatter; touch == Touch::scattered && from < size; from += kScatter) {
    visit(Extent{from, std::min(from + first.to, size)});
  }
}

inline void insist_on(unsigned char found, unsigned char expected) {
  if (found != expected) {
    give_up("a block did not hold what was written to it");
  }
}

/// Checks both ends of each extent, and frees the block if there is one.
inline Checksum drop(Block& block, Touch touch) {
  if (block.bytes == nullptr) {
    return 0;
  }
  Checksum sum = 0;
  for_each_extent(touch, block.size, [&](Extent extent) {
    insist_on(block.bytes[extent.from], block.fill);
    insist_on(block.bytes[extent.to - 1], block.fill);
    sum += block.fill * (extent.to - extent.from);
  });
  std::free(block.bytes);
  block.bytes = nullptr;
  return sum;
}

namespace detail {

/// Writes the extents of a block of `size`, past what has been `written`. Gives how far that then is.
inline std::size_t write(const Block& block, Touch touch, std::size_t size, std::size_t written) {
  std::size_t end = written;
  for_each_extent(touch, size, [&](Extent extent) {
    const std::size_t from = std::clamp(written, extent.from, extent.to);
    std::memset(block.bytes + from, block.fill, extent.to - from);
    end = std::max(end, extent.to);
  });
  return end;
}

/// A page is written before it is read, so that the check adds no fault.
inline void write_over_zeroes(const Block& block, Touch touch) {
  for_each_extent(touch, block.size, [&](Extent extent) {
    std::memset(block.bytes + extent.from + 1, block.fill, extent.to - extent.from - 1);
    escape(block.bytes);
    insist_on(block.bytes[extent.from], 0);
    block.bytes[extent.from] = block.fill;
  });
}

inline void grow(Block& block, const PartRecipe& part) {
  constexpr std::size_t kLeastStep = 16;
  constexpr std::size_t kCreepingSteps = 64;
  std::size_t written = 0;
  for (std::size_t size = 0; size < block.size;) {
    const std::size_t step = part.make == Make::doubling ? size : block.size / kCreepingSteps;
    size = std::min<std::size_t>(size + std::max(step, kLeastStep), block.size);
    block.bytes = general::checked(std::realloc(block.bytes, size));
    written = write(block, part.touch, size, written);
  }
}

}  // namespace detail

inline Block make(const PartRecipe& part, std::size_t size, general::Random& random) {
  // A read asks for this many times what arrives, and at most for that much more.
  constexpr std::size_t kOverAsked = 16;
  constexpr std::size_t kMostOverAsked = 16 * kMiB;
  Block block{nullptr, static_cast<std::uint32_t>(size), static_cast<unsigned char>(1 + random.under(255))};
  switch (part.make) {
    case Make::calloc:
      block.bytes = general::checked(std::calloc(1, size));
      detail::write_over_zeroes(block, part.touch);
      return block;
    case Make::doubling:
    case Make::creeping:
      detail::grow(block, part);
      return block;
    case Make::aligned: {
      void* memory = nullptr;
      const std::size_t boundary = size >= 4 * kKiB && random.under(2) == 0 ? 4 * kKiB : 64;
      block.bytes = general::checked(posix_memalign(&memory, boundary, size) == 0 ? memory : nullptr);
      break;
    }
    case Make::shrinking:
      block.bytes = general::checked(std::malloc(std::min(kOverAsked * size, size + kMostOverAsked)));
      break;
    case Make::malloc:
      block.bytes = general::checked(std::malloc(size));
  }
  detail::write(block, part.touch, size, 0);
  if (part.make == Make::shrinking) {
    block.bytes = general::checked(std::realloc(block.bytes, size));
  }
  return block;
}

}  // namespace cliffs
