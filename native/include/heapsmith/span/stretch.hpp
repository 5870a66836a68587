#pragma once

// How a block that is a mapping of its own gets more addresses.

#include <algorithm>
#include <cstddef>
#include <cstring>

#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// Past this, one more `mremap` is nothing beside the cost of filling the pages.
inline constexpr std::size_t kMostRoom = 256 * kMiB;

namespace detail {

/// The kernel aligns a move to a page only. A block that lands off its unit is shifted within its new place.
template <std::size_t Unit, class Pages>
std::byte* remap_plainly(const Span& block, std::size_t length) noexcept {
  const std::size_t slack = cold_unit<Unit>() - page_size();
  std::byte* start = Pages::remap(block.start, block.length, length + slack, page_size());
  if (start == nullptr || slack == 0) {
    return start;
  }
  const std::size_t shift = padding_to(start, Unit);
  if (shift > 0) {
    std::memmove(start + shift, start, block.length);
  }
  Pages::unmap(start, shift);
  Pages::unmap(start + shift + length, slack - shift);
  return start + shift;
}

}  // namespace detail

/// Remaps a block to `wanted` bytes: with room ahead, of at most half of `spare`, if that can be had; and
/// otherwise in no more addresses than glibc needs. Gives its start, or null, and sets the `length` that it
/// has.
template <std::size_t Unit, class Pages>
std::byte* stretch(const Span& block, std::size_t wanted, std::size_t spare, std::size_t& length) noexcept {
  // A wild request is likely to be refused, and a refused aligned move can lose its target.
  const bool wild = wanted > kGiB && wanted / 8 > block.length;
  const std::size_t room = std::min({wanted, kMostRoom, spare / 2});
  length = align_down(wanted + room, cold_unit<Unit>());
  length += room >= kHugePageSize / 2 ? padding_to(block.start + length, kHugePageSize) : 0;
  const std::size_t keeping = length >= kHugePageSize ? kHugePageSize : cold_unit<Unit>();
  std::byte* start = wild ? nullptr : Pages::remap(block.start, block.length, length, keeping);
  if (start == nullptr) {
    length = wanted;
    start = detail::remap_plainly<Unit, Pages>(block, length);
  }
  length = start != nullptr ? length : block.length;
  return start;
}

}  // namespace heapsmith::span
