#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <new>
#include <optional>
#include <utility>

#include "heapsmith/core/record_pool.hpp"
#include "heapsmith/span/free_spans.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// One shard's spans: it cuts and joins them, and files the free ones. It makes no system call for them, and
/// is not thread-safe. Free neighbours in the same state are always one span.
///
/// Where a tract passes from one shard's spans to another's, a *seam* lies between them: a span of no length,
/// whose link on each side belongs to the shard on that side. So neither reads the other's spans.
template <std::size_t Unit>
class Tracts {
 public:
  FreeSpans<Unit> warm;
  FreeSpans<Unit> cold;

  /// Enough records for one operation that adds, cuts or carves; or that carves and then hands over.
  [[nodiscard]] bool reserve() noexcept { return records_.reserve(4, sizeof(Span)); }

  /// The last span of the tract that new mappings continue, or null.
  [[nodiscard]] Span* frontier() const noexcept { return frontier_; }

  /// The next mapping starts a tract of its own.
  void abandon_frontier() noexcept { frontier_ = nullptr; }

  /// New memory, passing. It continues the frontier if it can, and with `leads` it is the new one.
  [[nodiscard]] Span& add(std::byte* start, std::size_t length, std::size_t shard, bool leads) noexcept {
    Span& span = make(start, length, shard);
    if (leads) {
      link(frontier_ != nullptr && frontier_->end() == start ? frontier_ : nullptr, &span);
      frontier_ = &span;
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
    Span& rest = make(span.start + length, span.length - length, span.shard);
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
    erase(upper);
  }

  /// Makes a span that is not filed a tract of its own. Gives how many more tracts there then are.
  [[nodiscard]] std::size_t isolate(Span& span) noexcept {
    if (frontier_ == &span) {
      frontier_ = is_seam(span.below) ? nullptr : span.below;
    }
    return sever<Side::below>(span) + sever<Side::above>(span);
  }

  /// Requires that no other span leads to it. A reader of the records then passes it over.
  void erase(Span& span) noexcept {
    span.state = State::passing;
    records_.give(&span);
  }

  [[nodiscard]] Plan::Pool describe(const void* shard) const noexcept {
    return records_.describe(shard, sizeof(Span));
  }

  /// Makes a passing span that of `other`, the tracts of `shard`. Requires the locks of both, and records.
  void hand_over(Span& span, Tracts& other, std::size_t shard) noexcept {
    if (frontier_ == &span) {
      other.frontier_ = std::exchange(frontier_, nullptr);
    }
    stitch<Side::below>(span, shard);
    stitch<Side::above>(span, shard);
    span.shard = static_cast<std::uint8_t>(shard);
    records_.balance_with(other.records_);
  }

  static bool is_seam(const Span* span) noexcept { return span != nullptr && span->state == State::seam; }

  /// Whether its tract ends on that side of a span.
  template <Side Where>
  [[nodiscard]] static bool ends(const Span& span) noexcept {
    const Span* next = span.next<Where>();
    return next == nullptr || (is_seam(next) && !shard_past<Where>(span));
  }

  /// On how many sides it does.
  [[nodiscard]] static std::size_t ends_of(const Span& span) noexcept {
    return (ends<Side::below>(span) ? 1 : 0) + (ends<Side::above>(span) ? 1 : 0);
  }

  /// The shard that has what lies past a seam on that side, if there is one. It holds while that is locked.
  template <Side Where>
  [[nodiscard]] static std::optional<std::size_t> shard_past(const Span& span) noexcept {
    Span* next = span.next<Where>();
    const std::uint32_t owner =
        is_seam(next) ? owner_on(Where, std::atomic_ref(next->owners).load()) : kNobody;
    return owner != kNobody ? std::optional<std::size_t>(owner) : std::nullopt;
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
  /// A seam's `owners` has the shard on each side, or this once that side has been unmapped or remapped.
  static constexpr std::uint32_t kNobody = 0xFFFF;

  static constexpr unsigned shift_for(Side side) noexcept { return side == Side::below ? 0 : 16; }
  static constexpr Side opposite(Side side) noexcept {
    return side == Side::below ? Side::above : Side::below;
  }

  static std::uint32_t owner_on(Side side, std::uint32_t owners) noexcept {
    return owners >> shift_for(side) & kNobody;
  }

  FreeSpans<Unit>& bins(State state) noexcept { return state == State::warm ? warm : cold; }

  static void link(Span* lower, Span* upper) noexcept {
    if (lower != nullptr) {
      lower->above = upper;
    }
    if (upper != nullptr) {
      upper->below = lower;
    }
  }

  /// Puts `next` on that side of `span`.
  template <Side Where>
  static void link(Span* span, Span* next) noexcept {
    Where == Side::below ? link(next, span) : link(span, next);
  }

  /// Gives 1 if the tract went on there. Whichever shard is the last to leave a seam frees its record.
  template <Side Where>
  std::size_t sever(Span& span) noexcept {
    Span* const next = span.next<Where>();
    link<Where>(&span, nullptr);
    link<Where>(nullptr, next);
    if (!is_seam(next)) {
      return next != nullptr ? 1 : 0;
    }
    const std::uint32_t owners =
        std::atomic_ref(next->owners).fetch_or(kNobody << shift_for(opposite(Where)));
    if (owner_on(Where, owners) != kNobody) {
      return 1;
    }
    records_.give(next);
    return 0;
  }

  /// Adds, changes or removes the seam on one side of a span that is about to be `shard`'s.
  template <Side Where>
  void stitch(Span& span, std::size_t shard) noexcept {
    Span* const next = span.next<Where>();
    const auto near = static_cast<std::uint32_t>(shard);
    if (shard_past<Where>(span) == shard) {
      link<Where>(&span, next->next<Where>());
      records_.give(next);
    } else if (is_seam(next)) {
      std::atomic_ref(next->owners).fetch_xor((span.shard ^ near) << shift_for(opposite(Where)));
    } else if (next != nullptr) {
      Span& seam = make(Where == Side::below ? span.start : span.end(), 0, 0);
      seam.state = State::seam;
      seam.owners = std::uint32_t{span.shard} << shift_for(Where) | near << shift_for(opposite(Where));
      link<Where>(&seam, next);
      link<Where>(&span, &seam);
    }
  }

  Span& make(std::byte* start, std::size_t length, std::size_t shard) noexcept {
    Span& span = *new (records_.take(sizeof(Span))) Span;
    span.start = start;
    span.length = length;
    span.shard = static_cast<std::uint8_t>(shard);
    return span;
  }

  RecordPool records_;
  Span* frontier_ = nullptr;
};

}  // namespace heapsmith::span
