#pragma once

#include <algorithm>
#include <cstddef>
#include <new>

#include "heapsmith/core/record_pool.hpp"
#include "heapsmith/span/free_spans.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// The books of a span heap: it cuts and joins spans, and files the free ones. It makes no system call for
/// them, and is not thread-safe. Free neighbours in the same state are always one span.
template <std::size_t Unit>
class Tracts {
 public:
  FreeSpans<Unit> warm;
  FreeSpans<Unit> cold;

  /// Enough records for one operation that adds, cuts or carves.
  [[nodiscard]] bool reserve() noexcept { return records_.reserve(4, sizeof(Span)); }

  /// Each may take a kernel mapping or two.
  [[nodiscard]] std::size_t count() const noexcept { return count_.value(); }

  /// The last span of the tract that new mappings continue, or null.
  [[nodiscard]] Span* frontier() const noexcept { return frontier_; }

  /// The next mapping starts a tract of its own.
  void abandon_frontier() noexcept { frontier_ = nullptr; }

  /// New memory, passing. It becomes the frontier if it is where it was `wanted`, which may be null.
  [[nodiscard]] Span& add(std::byte* start, std::size_t length, const std::byte* wanted) noexcept {
    Span& span = make(start, length);
    const bool at_frontier = frontier_ != nullptr && frontier_->end() == wanted;
    if (at_frontier && start == wanted) {
      link(frontier_, &span);
    } else {
      count_.add(1);
    }
    if (at_frontier || start == wanted) {
      frontier_ = start == wanted ? &span : nullptr;
    }
    return span;
  }

  /// Files a span that is not free, joins it to its neighbours, and gives the result.
  Span& shelve(Span& freed, State state) noexcept {
    Span* span = &freed;
    if (span->below != nullptr && span->below->state == state) {
      span = span->below;
      bins(state).remove(*span);
      absorb_above(*span);
    }
    if (span->above != nullptr && span->above->state == state) {
      bins(state).remove(*span->above);
      absorb_above(*span);
    }
    span->state = state;
    bins(state).insert(*span);
    return *span;
  }

  /// Takes `length` bytes at `offset` out of a free span, as a passing one. Taking all needs no records.
  [[nodiscard]] Span& carve(Span& free, std::size_t offset, std::size_t length) noexcept {
    const State state = free.state;
    bins(state).remove(free);
    Span* piece = &free;
    if (offset > 0) {
      piece = &cut(free, offset);
      bins(state).insert(free);
    }
    if (length < piece->length) {
      Span& rest = cut(*piece, length);
      rest.state = state;
      bins(state).insert(rest);
    }
    piece->state = State::passing;
    return *piece;
  }

  /// Cuts a span that is not filed down to `length`, and gives the rest, passing.
  [[nodiscard]] Span& cut(Span& span, std::size_t length) noexcept {
    Span& rest = make(span.start + length, span.length - length);
    link(&rest, span.above);
    link(&span, &rest);
    span.length = length;
    frontier_ = frontier_ == &span ? &rest : frontier_;
    return rest;
  }

  /// Requires that neither `span` nor the one above is filed.
  void absorb_above(Span& span) noexcept {
    Span& upper = *span.above;
    span.length += upper.length;
    link(&span, upper.above);
    frontier_ = frontier_ == &upper ? &span : frontier_;
    records_.give(&upper);
  }

  /// Makes a span that is not filed a tract of its own.
  void isolate(Span& span) noexcept {
    frontier_ = frontier_ == &span ? span.below : frontier_;
    count_.add((span.below != nullptr ? 1 : 0) + (span.above != nullptr ? 1 : 0));
    link(span.below, nullptr);
    link(nullptr, span.above);
    span.below = span.above = nullptr;
  }

  /// Takes a span that is not filed off the books.
  void erase(Span& span) noexcept {
    isolate(span);
    count_.subtract(1);
    records_.give(&span);
  }

  /// The leading bytes of a free span that are the room of a growing block: as many again as that has.
  [[nodiscard]] static std::size_t room_in(const Span& free) noexcept {
    const Span* block = free.below != nullptr && free.below->is_free() ? free.below->below : free.below;
    if (block == nullptr || block->state != State::growing) {
      return 0;
    }
    const auto between = static_cast<std::size_t>(free.start - block->end());
    return std::min(block->length - std::min(block->length, between), free.length);
  }

 private:
  FreeSpans<Unit>& bins(State state) noexcept { return state == State::warm ? warm : cold; }

  static void link(Span* lower, Span* upper) noexcept {
    if (lower != nullptr) {
      lower->above = upper;
    }
    if (upper != nullptr) {
      upper->below = lower;
    }
  }

  Span& make(std::byte* start, std::size_t length) noexcept {
    Span& span = *new (records_.take(sizeof(Span))) Span;
    span.start = start;
    span.length = length;
    return span;
  }

  RecordPool records_;
  Span* frontier_ = nullptr;
  Gauge count_;
};

}  // namespace heapsmith::span
