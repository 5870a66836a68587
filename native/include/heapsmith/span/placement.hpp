#pragma once

// Where among the free spans a request goes. Nothing here changes them.

#include <algorithm>
#include <cstddef>

#include "heapsmith/span/tracts.hpp"

namespace heapsmith::span {

/// A place in a free span. It may run on from a warm span into the cold one above.
struct Place {
  Span* span = nullptr;
  std::size_t offset = 0;
};

namespace detail {

inline constexpr std::size_t kNowhere = SIZE_MAX;

/// The first offset from `least` on at which the request is aligned and within `reach`.
inline std::size_t offset_for(const Span& span, const Request& request, std::size_t least,
                              std::size_t reach) noexcept {
  const std::size_t offset =
      least + (request.boundary > 0 ? padding_to(span.start + least, request.boundary) : 0);
  return offset + request.length <= reach ? offset : kNowhere;
}

}  // namespace detail

/// A fixed block takes the best fit, as far from a growing block as it can. A growing block takes the longest
/// stretch, and shares one that is another's room in halves.
template <std::size_t Unit>
Place place_in_warm(const Tracts<Unit>& tracts, const Request& request) noexcept {
  const auto offset_in = [&](const Span& span) {
    std::size_t least = Tracts<Unit>::room_in(span);
    const std::size_t boundary = std::max(request.boundary, Unit);
    // What sparse blocks have touched lies mostly at the start of a span. And blocks that took turns there
    // with aligned ones would each leave a gap.
    const bool shuns_start = least > 0 || (request.sparse && request.piece > 0) ||
                             (boundary > std::max(Unit, kPageSize) && !is_aligned(span.start, boundary));
    if (request.growing) {
      least = least > 0 ? std::max(least, align_down(span.length / 2, Unit)) : 0;
    } else if (shuns_start && !request.grown) {
      const std::size_t spare = span.length - std::min(span.length, request.length);
      least = std::max(least, spare - std::min(spare, address_of(span.start + spare) & (boundary - 1)));
    }
    return detail::offset_for(span, request, least, span.length);
  };
  if (request.growing) {
    Span* span = tracts.warm.best_of_longest(
        [&](const Span& each) { return each.length - std::min(each.length, offset_in(each)); });
    return {span, span != nullptr ? offset_in(*span) : 0};
  }
  Span* span = nullptr;
  // One that has grown tries for four doublings, and then for two.
  for (std::size_t times = request.grown ? 16 : 1; span == nullptr && times > 0; times /= 4) {
    span = tracts.warm.best_fit(times * request.length, [&](const Span& each) {
      return offset_in(each) <= each.length - (times * request.length);
    });
  }
  return {span, span != nullptr ? offset_in(*span) : 0};
}

/// The longest warm span that is enough with the cold one above it.
template <std::size_t Unit>
Place place_across(const Tracts<Unit>& tracts, const Request& request) noexcept {
  const auto offset_in = [&](const Span& span) {
    const bool continues = span.above != nullptr && span.above->state == State::cold;
    return continues ? detail::offset_for(span, request, Tracts<Unit>::room_in(span),
                                          span.length + span.above->length)
                     : detail::kNowhere;
  };
  Span* span = tracts.warm.best_of_longest([&](const Span& each) {
    const std::size_t warm = each.length - std::min(each.length, offset_in(each));
    // Small pages up to the next huge one must not cost more than the warm ones save, unless they fill a gap.
    // And a lead is worth more than a little warm memory.
    const bool worth = (request.paging != Paging::huge || padding_to(each.end(), kHugePageSize) <= warm ||
                        (warm > 0 && each.above->length < kHugePageSize)) &&
                       (request.plain_lead == 0 || warm >= request.length / 2);
    return worth && Tracts<Unit>::room_in(each) < each.length ? warm : 0;
  });
  return {span, span != nullptr ? offset_in(*span) : 0};
}

/// The addresses that `place_in_cold` can need, beyond a growing block's room.
inline std::size_t cold_reach(const Request& request) noexcept {
  return align_up(request.length, page_size()) + request.boundary +
         (request.paging == Paging::huge ? 2 * kHugePageSize : 0);
}

/// The best fit. For huge pages it starts on one, after any plain lead, and the last one is whole.
template <std::size_t Unit>
Place place_in_cold(const Tracts<Unit>& tracts, const Request& request) noexcept {
  const auto offset_in = [&](const Span& span) {
    std::size_t least = align_up(Tracts<Unit>::room_in(span), page_size());
    std::size_t reach = span.length;
    if (request.paging == Paging::huge) {
      least += padding_to(span.start + least + request.plain_lead, kHugePageSize);
      reach -= std::min(reach, address_of(span.end()) % kHugePageSize);
    }
    return detail::offset_for(span, request, least, reach);
  };
  Span* span = tracts.cold.best_fit(request.length,
                                    [&](const Span& each) { return offset_in(each) != detail::kNowhere; });
  return {span, span != nullptr ? offset_in(*span) : 0};
}

/// A place in cold memory, moved down over the rest of the page before it if that is free.
template <std::size_t Unit>
Place without_gap(Place cold, const Request& request) noexcept {
  Span* below = cold.span != nullptr && cold.offset == 0 ? cold.span->below : nullptr;
  const bool continues = Unit < kPageSize && below != nullptr && below->state == State::warm &&
                         below->length < (request.from == From::cold ? kPageSize : request.length) &&
                         request.boundary == 0 && Tracts<Unit>::room_in(*below) == 0;
  return continues ? Place{below, 0} : cold;
}

/// A cold gap that is under half as long as `warm`, and too short for a huge page, or nowhere.
template <std::size_t Unit>
[[gnu::noinline]] Place place_in_gap(const Tracts<Unit>& tracts, const Request& request,
                                     const Span& warm) noexcept {
  const Place gap = place_in_cold(tracts, {.length = request.length, .boundary = request.boundary});
  return gap.span != nullptr && gap.span->length < std::min(warm.length / 2, kHugePageSize) ? gap : Place{};
}

}  // namespace heapsmith::span
