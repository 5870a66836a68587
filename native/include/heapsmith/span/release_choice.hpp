#pragma once

// Which of a shard's warm memory goes back to the system next. Each of these requires the shard's lock, and
// carves its choice out as a passing span; or gives null.

#include <algorithm>
#include <atomic>
#include <cstddef>

#include "heapsmith/span/books.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

enum class Amount : bool { at_least, at_most };

/// In one call. Other threads' page faults may have to wait for it, and nobody can reuse what it has.
inline constexpr std::size_t kMostReleased = 4 * kMiB;

namespace detail {

/// A labelled block does not count, since it may be there only for a cache.
template <class Map>
[[nodiscard]] bool is_top(const Span& span, const Map& map) noexcept {
  constexpr int kMostPassed = 32;
  const Span* next = span.above;
  for (int passed = 0; next != nullptr && next->state != State::seam; next = next->above) {
    const auto* label = next->state == State::fixed ? map.label_at(next->start) : nullptr;
    if (++passed > kMostPassed ||
        (!next->is_free() && (label == nullptr || label->load(std::memory_order_relaxed) == nullptr))) {
      return false;
    }
  }
  return true;
}

}  // namespace detail

/// A span of `least` or more that no block follows, past its first `left` bytes.
template <std::size_t Unit, class Map>
[[gnu::always_inline]] inline Span* carve_top(Shard<Unit>& shard, const Map& map, std::size_t least,
                                              std::size_t left) noexcept {
  left = align_up(left, cold_unit<Unit>());
  const auto score = [&](const Span& each) {
    return each.in_pages() >= std::max(least, left + 1) && detail::is_top(each, map) ? each.length : 0;
  };
  Span* top = shard.tracts.reserve() ? shard.tracts.warm.best_of_longest(score) : nullptr;
  return top != nullptr ? &shard.tracts.carve(*top, top->before_pages() + left, top->in_pages() - left)
                        : nullptr;
}

/// About `bytes` from the end of the longest span, which is the least likely to be needed whole.
template <std::size_t Unit, class Map>
[[gnu::always_inline]] inline Span* carve_for_release(Shard<Unit>& shard, const Map& map, std::size_t bytes,
                                                      Amount amount) noexcept {
  Span* span = shard.tracts.warm.longest();
  if (span == nullptr) {
    return nullptr;
  }
  if (span->end() == shard.ahead) {
    Span* other = shard.tracts.warm.best_of_longest(
        [&](const Span& each) { return each.end() != shard.ahead ? each.in_pages() : 0; });
    span = other != nullptr ? other : span;
  }
  if (!shard.tracts.reserve()) {
    return span->is_whole_pages() ? &shard.tracts.carve(*span, 0, span->length) : nullptr;
  }
  std::byte* const start = span->start + span->before_pages();
  const std::size_t length = span->in_pages();
  // The call takes as long as what is resident.
  const std::size_t most =
      kMostReleased / std::max<std::size_t>(kWhole - shard.untouched_kept.value(), kWhole / 16) * kWhole;
  // A huge page goes whole where it can, and one that a block above still uses goes last.
  const std::size_t shared = map.is_huge(start + length - 1) ? address_of(start + length) % kHugePageSize : 0;
  const std::size_t end = length - (length >= shared + kHugePageSize ? shared : 0);
  std::size_t kept = align_down(end - std::min({end, bytes, most}), cold_unit<Unit>());
  const std::size_t stub =
      map.is_huge(start + kept) ? std::min(kept, address_of(start + kept) % kHugePageSize) : 0;
  if (amount == Amount::at_least || end - kept + stub <= bytes) {
    kept -= stub;
  } else if (const std::size_t part = std::min(padding_to(start + kept, kHugePageSize), end - kept);
             stub > 0 && part < kHugePageSize / 2) {
    kept += part;
  }
  return kept < end ? &shard.tracts.carve(*span, span->before_pages() + kept, end - kept) : nullptr;
}

}  // namespace heapsmith::span
