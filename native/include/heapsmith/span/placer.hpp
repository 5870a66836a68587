#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <utility>

#include "heapsmith/span/directory.hpp"
#include "heapsmith/span/placement.hpp"
#include "heapsmith/span/span.hpp"
#include "heapsmith/span/stretch.hpp"

namespace heapsmith::span {

/// The part of `SpanHeap` that makes blocks of free memory.
template <std::size_t Unit, class Pages>
class Placer : public Directory<Unit, Pages> {
  using Super = Directory<Unit, Pages>;

 public:
  [[nodiscard, gnu::noinline]] Span* place(Request request) noexcept {
    Shard& shard = shards_.own(request.sparse);
    if (request.from == From::apart) {
      return place_apart(shard, request);
    }
    Span* block = nullptr;
    bool gave_way = false;
    for (;;) {
      const bool has_records = try_place(shard, request, block);
      if (block != nullptr || request.from == From::warm) {
        return block;
      }
      // Spare addresses may be the very ones that the heap's records lacked.
      if (has_records && map_more(shard, request, !gave_way)) {
        continue;
      }
      // What is there may do without huge pages; and failing that, once all free neighbours are one.
      if (std::exchange(request.paging, Paging::plain) != Paging::plain && has_records) {
        continue;
      }
      // Only once: a second trim would find what has just been mapped, or what other threads have freed.
      if (std::exchange(gave_way, true) || shard.is_interrupted()) {
        return nullptr;
      }
      // At `vm.max_map_count`, addresses that are given up cannot be had again. Borrowing passes over a shard
      // that is busy, so this waits for each.
      this->release(this->usage().kept);
      for (std::size_t number = 0; number < shards_.count(); ++number) {
        if (try_place(shards_[number], request, block) && block != nullptr) {
          return block;
        }
      }
      give_way(shard);
    }
  }

  [[nodiscard]] bool extend(Span& block, const Request& request) noexcept {
    Fresh fresh;
    {
      Shard& shard = shards_[block.shard];
      const Lock::Entry entry = shard.enter();
      Span* above = entry && shard.tracts.reserve() ? block.above : nullptr;
      const std::size_t warm = above != nullptr && above->state == State::warm ? above->length : 0;
      const Span* next = warm > 0 ? above->above : above;
      const bool cold = next != nullptr && next->state == State::cold && request.from != From::warm;
      const std::size_t more = request.length - block.length;
      if (warm + (cold ? next->length : 0) < more || (request.from == From::cold && warm > kHugePageSize)) {
        return false;
      }
      static_cast<void>(take(shard.tracts, {above, 0}, more, request, fresh));
      shard.count_out(block);
      shard.tracts.absorb_above(block);
      enter(shard, block, request);
    }
    finish(block, request, fresh);
    return true;
  }

 protected:
  using Super::backing_, Super::free_past, Super::retire, Super::shards_;
  using typename Super::Shard;

  /// The length at which a span whose cold part runs from `warm` to `length` had better stop.
  static std::size_t natural_length(std::byte* start, std::size_t warm, std::size_t length,
                                    const Request& request) noexcept {
    return align_up(
        static_cast<std::size_t>(Backing::natural_end(start + warm, start + length, request) - start),
        cold_unit<Unit>());
  }

  /// Requires the lock. Makes a span that is in no books a block.
  [[gnu::always_inline]] static void enter(Shard& shard, Span& block, const Request& request) noexcept {
    block.state = request.growing ? State::growing : State::fixed;
    block.untouched = request.untouched;
    block.sparse = shard.is_second();
    shard.count_in(block);
  }

 private:
  using Super::give_way, Super::kLeastMapping, Super::map, Super::map_more;
  using typename Super::Backing;
  using Tracts = span::Tracts<Unit>;

  /// The cold part of a block that is being placed or extended.
  struct Fresh {
    std::byte* start = nullptr;
    std::size_t length = 0;
  };

  /// Requires the lock and records. Takes `length` bytes, and with cold ones perhaps more.
  static Span& take(Tracts& tracts, Place place, std::size_t length, const Request& request,
                    Fresh& fresh) noexcept {
    Span* warm = nullptr;
    if (place.span->state == State::warm) {
      warm = &tracts.carve(*place.span, place.offset, std::min(length, place.span->length - place.offset));
      length -= warm->length;
      if (length == 0) [[likely]] {
        return *warm;
      }
      place = {warm->above, 0};
    }
    length = natural_length(place.span->start + place.offset, 0, length, request);
    Span& cold = tracts.carve(*place.span, place.offset, std::min(length, place.span->length - place.offset));
    fresh = {cold.start, cold.length};
    if (warm != nullptr) {
      tracts.absorb_above(*warm);
    }
    return warm != nullptr ? *warm : cold;
  }

  /// Gives the cold part its pages, and only then lets others have what the block does not need.
  [[gnu::always_inline]] void finish(Span& block, const Request& request, Fresh fresh) noexcept {
    if (fresh.length > 0) [[unlikely]] {
      warm_up(block, request, fresh);
    }
  }

  [[gnu::noinline]] void warm_up(Span& block, const Request& request, Fresh fresh) noexcept {
    backing_.fill(fresh.start, fresh.length, request.paging, request.plain_lead);
    this->taken_.add(fresh.length);
    if (block.length > request.length) {
      Shard& shard = shards_[block.shard];
      const Lock::Entry entry = shard.enter();
      free_past(shard, block, request.length, State::warm);
    }
    if (request.paging == Paging::huge && request.plain_lead == 0) {
      backing_.time_fault(fresh.start, static_cast<std::size_t>(block.end() - fresh.start));
    }
  }

  /// Puts a new block in the map. Null, with the block gone, if that has no memory.
  Span* open(Span& block, const Request& request, Fresh fresh) noexcept {
    finish(block, request, fresh);
    block.reused = fresh.length > 0 ? static_cast<std::size_t>(fresh.start - block.start) : block.length;
    block.notes = {};
    auto* entry = backing_.map.make(block.start);
    if (entry == nullptr) [[unlikely]] {
      retire(block, Fate::keep);
      return nullptr;
    }
    entry->span.store(&block, std::memory_order_release);
    return &block;
  }

  /// False where mapping more would not help.
  bool try_place(Shard& shard, Request& request, Span*& placed) noexcept {
    Fresh fresh;
    {
      const Lock::Entry entry = shard.enter();
      if (!entry || !shard.tracts.reserve()) {
        return false;
      }
      Place place = request.from != From::cold ? place_in_warm(shard.tracts, request) : Place{};
      if (place.span == nullptr) {
        place = place_further(shard, request);
      } else if (!request.growing && place.span->length / 2 > request.length && is_scattered(shard))
          [[unlikely]] {
        place = spare_warm_span(shard, request, place);
      }
      if (place.span == nullptr) {
        return true;
      }
      placed = &take(shard.tracts, place, request.length, request, fresh);
      enter(shard, *placed, request);
    }
    placed = open(*placed, request, fresh);
    return placed != nullptr;
  }

  static bool is_scattered(const Shard& shard) noexcept {
    return shard.tracts.cold.bytes() > shard.live.value() + (2 * kLeastMapping);
  }

  /// If short blocks always went where memory is warm, they would in time break up every long span. Long
  /// blocks would then move on through the addresses for ever, and leave their records behind.
  [[gnu::noinline]] static Place spare_warm_span(const Shard& shard, Request& request, Place warm) noexcept {
    const Place gap = place_in_gap(shard.tracts, request, *warm.span);
    if (gap.span == nullptr) {
      return warm;
    }
    request.paging = Paging::plain;
    return request.from == From::warm ? Place{} : gap;
  }

  /// Where none of the shard's warm spans will do. Another's come before its own cold ones.
  [[gnu::noinline]] Place place_further(Shard& shard, Request& request) noexcept {
    const Tracts& tracts = shard.tracts;
    Place place;
    if (request.from != From::cold && this->borrow(shard, request, State::warm)) {
      place = place_in_warm(tracts, request);
    }
    if (place.span != nullptr || request.from == From::warm) {
      return place;
    }
    place = place_or_borrow(shard, request);
    // Gaps too short for a huge page are used once they outweigh the blocks.
    if (place.span == nullptr && request.paging == Paging::huge &&
        this->cold_bytes() > this->usage().live + cold_reach(request)) {
      request.paging = Paging::plain;
      place = place_or_borrow(shard, request);
      request.paging = place.span != nullptr ? Paging::plain : Paging::huge;
    }
    return place;
  }

  /// For a request that no warm span holds whole.
  [[gnu::always_inline]] Place place_or_borrow(Shard& shard, const Request& request) noexcept {
    const bool may_reuse = request.from == From::anywhere;
    Place place = may_reuse ? place_across(shard.tracts, request) : Place{};
    place = place.span != nullptr ? place : place_in_cold(shard.tracts, request);
    if (place.span == nullptr && this->borrow(shard, request, State::cold)) {
      place = place_in_cold(shard.tracts, request);
    }
    return place.span != nullptr && place.span->state == State::cold ? without_gap<Unit>(place, request)
                                                                     : place;
  }

  [[gnu::noinline]] Span* place_apart(Shard& shard, const Request& request) noexcept {
    if (shard.is_interrupted() || !this->may_map_apart()) {
      return nullptr;
    }
    const bool huge = request.paging == Paging::huge;
    std::size_t length = align_up(request.length, page_size());
    const std::size_t roomy = length + std::min(length, kMostRoom);
    std::byte* start = map(shard, nullptr, length, (huge ? align_up(roomy, kHugePageSize) : roomy) - length,
                           huge ? kLeastMapping : cold_unit<Unit>());
    Span* block = nullptr;
    if (const Lock::Entry entry = shard.enter(); start != nullptr && shard.tracts.reserve()) {
      block = &shard.tracts.add(start, length, shard.number(), false);
      enter(shard, *block, request);
      block->state = State::growing;
      this->tract_count_.add(1);
      free_past(shard, *block, natural_length(start, 0, request.length, request), State::cold);
    }
    if (block == nullptr) {
      Pages::unmap(start, start != nullptr ? length : 0);
      return nullptr;
    }
    return open(*block, request, {start, block->length});
  }
};

}  // namespace heapsmith::span
