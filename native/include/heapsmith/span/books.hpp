#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/shards.hpp"
#include "heapsmith/core/usage.hpp"
#include "heapsmith/platform/clocks.hpp"
#include "heapsmith/span/placement.hpp"
#include "heapsmith/span/tracts.hpp"

namespace heapsmith::span {

template <std::size_t Unit>
struct Shard : ShardBase {
  Gauge live;
  Gauge untouched;                   ///< of those bytes
  Gauge untouched_kept;              ///< the share of its warm spans
  const std::byte* ahead = nullptr;  ///< the end of the last pages that were made resident ahead of their use
  Watch watch;
  Tracts<Unit> tracts;

  /// These two require the lock.
  [[gnu::always_inline]] void count_in(const Span& block) noexcept {
    live.add(block.length);
    untouched.add(part_of(block.length, block.untouched));
  }

  [[gnu::always_inline]] void count_out(const Span& block) noexcept {
    live.subtract(block.length);
    untouched.subtract(part_of(block.length, block.untouched));
  }
};

/// The books of a `SpanHeap`: its shards, and how free spans pass between them. A block stays in the shard
/// that placed it, whichever thread frees it.
template <std::size_t Unit>
class Books {
 public:
  /// It reads every shard.
  [[nodiscard, gnu::noinline]] Usage usage() const noexcept {
    return {shards_.total([](const Shard& shard) { return shard.live.value(); }),
            shards_.total([](const Shard& shard) { return shard.tracts.warm.bytes(); }), returned_.value()};
  }

  [[nodiscard]] std::size_t shard_count() const noexcept { return shards_.count(); }

  [[nodiscard]] Usage usage_of(std::size_t shard) const noexcept {
    return {shards_[shard].live.value(), shards_[shard].tracts.warm.bytes()};
  }

  [[nodiscard]] Weight weight_of(std::size_t number) const noexcept {
    const Shard& shard = shards_[number];
    const Usage own = usage_of(number);
    const std::size_t untouched = std::min(own.live, shard.untouched.value());
    return {own.live - untouched, own.kept - part_of(own.kept, shard.untouched_kept.value()),
            shard.is_second() ? 0 : untouched};
  }

  [[nodiscard]] Watch& watch_of(std::size_t shard) noexcept { return shards_[shard].watch; }

  /// All the cold memory that has ever become live or warm.
  [[nodiscard]] std::size_t bytes_taken() const noexcept { return taken_.value(); }

  /// Each may take a kernel mapping or two.
  [[nodiscard]] std::size_t tract_count() const noexcept { return tract_count_.value(); }

  /// For tests. Requires that no other thread is using the heap.
  [[nodiscard]] const Tracts<Unit>& tracts(std::size_t shard) const noexcept { return shards_[shard].tracts; }

  /// Whether the caller is a signal handler that has interrupted a shard.
  [[nodiscard]] bool is_interrupted() const noexcept { return shards_.is_interrupted(); }

  void describe(Plan& plan) const noexcept {
    plan.spans = {.shards = shards_.describe(),
                  .pool = shards_[0].tracts.describe(&shards_[0]),
                  .start = offsetof(Span, start),
                  .length = offsetof(Span, length),
                  .state = offsetof(Span, state),
                  .returned = address_of(&returned_),
                  .peak = 0};
  }

  void before_fork() noexcept { shards_.before_fork(); }
  void after_fork(bool /*in_child*/) noexcept { shards_.after_fork(); }

 protected:
  using Shard = span::Shard<Unit>;

  [[nodiscard, gnu::noinline]] std::size_t cold_bytes() const noexcept {
    return shards_.total([](const Shard& shard) { return shard.tracts.cold.bytes(); });
  }

  /// The shard with the most `bytes_in(shard)`.
  template <class BytesIn>
  [[nodiscard]] Shard& richest(BytesIn bytes_in) noexcept {
    std::size_t best = 0;
    for (std::size_t number = 1; number < shards_.count(); ++number) {
      best = bytes_in(shards_[number]) > bytes_in(shards_[best]) ? number : best;
    }
    return shards_[best];
  }

  // All that follow require the lock of the shard that they are given.

  Span& shelve(Shard& shard, Span& span, State state) noexcept {
    lenders(state).add(shard.number());
    return shard.tracts.shelve(span, state);
  }

  /// Frees what a block has past `length`, if there is a record for it.
  void free_past(Shard& shard, Span& block, std::size_t length, State state) noexcept {
    if (block.length > length && shard.tracts.reserve()) {
      shard.count_out(block);
      shard.ahead = state == State::warm ? block.end() : shard.ahead;
      shelve(shard, shard.tracts.cut(block, length), state);
      shard.count_in(block);
    }
  }

  /// Takes over a warm or cold span that would hold the request, with more beside it, from another shard.
  [[gnu::noinline]] bool borrow(Shard& own, const Request& request, State state) noexcept {
    if (!lenders(state).has_other_than(own.number()) ||
        (state == State::warm && !own.borrowing.is_allowed(host::coarse_milliseconds()))) {
      return false;
    }
    const std::size_t taken =
        lenders(state).first_of(own.number(), [&](std::size_t number) __attribute__((always_inline)) {
          return number < shards_.count() ? borrow_from(shards_[number], own, request, state) : 0;
        });
    if (state == State::warm) {
      own.borrowing.note_attempt(taken);
    }
    return taken > 0;
  }

  /// Joins a free span to any like it that other shards have beside it, so that borrowing does not leave
  /// memory in ever smaller pieces. Gives the result.
  [[gnu::always_inline]] Span& gather(Shard& own, Span& free) noexcept {
    Span* joined = Tracts<Unit>::is_seam(free.below) ? &gather_from<Side::below>(own, free) : &free;
    return Tracts<Unit>::is_seam(joined->above) ? gather_from<Side::above>(own, *joined) : *joined;
  }

  Shards<Shard> shards_;
  alignas(kThreadSpacing) SharedGauge taken_;
  SharedGauge returned_;
  SharedGauge tract_count_;

 private:
  /// A shard borrows a quarter of what it has live, or what it has lost, so that it borrows seldom. These are
  /// the bounds for warm memory; cold memory costs nothing to hold, and comes in eight times as much.
  static constexpr std::size_t kLeastBorrowed = 256 * kKiB;
  static constexpr std::size_t kMostBorrowed = 4 * kMiB;
  static constexpr std::size_t kColdFactor = 8;
  /// A growing block takes room for two doublings with it.
  static constexpr std::size_t kGrowthFactor = 4;

  Lenders& lenders(State state) noexcept { return state == State::warm ? warm_lenders_ : cold_lenders_; }

  static bool is_cycling(const Shard& shard) noexcept {
    return shard.watch.is_cycling({shard.live.value(), shard.tracts.warm.bytes()});
  }

  static bool lends_warm(const Shard& lender, const Shard& own) noexcept {
    return lender.is_second() == own.is_second() && !is_cycling(lender);
  }

  /// Gives how many bytes. It shares the frame of `borrow`, which is on the deepest chain of calls.
  [[gnu::always_inline]] std::size_t borrow_from(Shard& lender, Shard& own, const Request& request,
                                                 State state) noexcept {
    const FreeSpans<Unit>& free = state == State::warm ? lender.tracts.warm : lender.tracts.cold;
    if ((state == State::warm && !lends_warm(lender, own)) ||
        (free.bytes() > 0 && free.bytes() < request.length)) {
      return 0;
    }
    const Lock::Entry entry = lender.try_to_enter();
    if (entry && free.bytes() == 0) {
      lenders(state).remove(lender.number());
    }
    if (!entry || !lender.tracts.reserve()) {
      return 0;
    }
    const std::size_t share =
        std::clamp(std::max(own.live.value() / 4, own.borrowing.lost()), kLeastBorrowed, kMostBorrowed);
    Request bulk = request;
    bulk.boundary = Unit < kPageSize ? std::max(request.boundary, page_size()) : request.boundary;
    const std::size_t wanted = align_up(std::max(request.length * (request.growing ? kGrowthFactor : 1),
                                                 state == State::warm ? share : kColdFactor * share),
                                        cold_unit<Unit>());
    const auto find = state == State::warm ? place_in_warm<Unit> : place_in_cold<Unit>;
    bulk.length = wanted;
    Place place = find(lender.tracts, bulk);
    bulk.length = align_up(request.length, page_size());
    place = place.span != nullptr ? place : find(lender.tracts, bulk);
    if (place.span == nullptr) {
      return 0;
    }
    const std::size_t most =
        wanted +
        (state == State::cold ? padding_to(place.span->start + place.offset + wanted, kHugePageSize) : 0);
    Span& piece =
        lender.tracts.carve(*place.span, place.offset,
                            std::min(most, align_down(place.span->length - place.offset, page_size())));
    const std::size_t length = piece.length;
    lender.borrowing.note_loss(state == State::warm ? length : 0);
    lender.tracts.hand_over(piece, own.tracts, own.number());
    shelve(own, piece, state);
    return length;
  }

  template <Side Where>
  [[gnu::noinline]] Span& gather_from(Shard& own, Span& free) noexcept {
    const State state = free.state;
    const auto number = Tracts<Unit>::template shard_past<Where>(free);
    if (!number || (state == State::warm && (is_cycling(own) || !lends_warm(shards_[*number], own)))) {
      return free;
    }
    Shard& other = shards_[*number];
    const Lock::Entry entry = other.try_to_enter();
    if (!entry || Tracts<Unit>::template shard_past<Where>(free) != number || !other.tracts.reserve()) {
      return free;
    }
    Span& beside = *free.next<Where>()->template next<Where>();
    if (beside.state != state || beside.in_pages() == 0 || Tracts<Unit>::room_in(beside) > 0) {
      return free;
    }
    Span& piece = other.tracts.carve(beside, beside.before_pages(), beside.in_pages());
    other.tracts.hand_over(piece, own.tracts, own.number());
    return shelve(own, piece, state);
  }

  alignas(kThreadSpacing) Lenders warm_lenders_;
  Lenders cold_lenders_;
};

}  // namespace heapsmith::span
