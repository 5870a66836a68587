#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <utility>

#include "heapsmith/span/placement.hpp"
#include "heapsmith/span/span.hpp"
#include "heapsmith/span/stock.hpp"
#include "heapsmith/span/stretch.hpp"
#include "heapsmith/span/system_pages.hpp"

namespace heapsmith {

/// The span heap: where pages come from. It splits, merges and remaps runs of whole `Unit`s, and knows which
/// are warm, cold or huge. It keeps all that is freed, and gives no huge pages unasked: layers above decide
/// those.
///
/// Each thread places blocks in a shard, and no lock covers them all. System calls on blocks are made with no
/// lock held. A signal handler that has interrupted a shard gets nothing from it, and what it frees there is
/// lost. The destructor unmaps what is free; live blocks stay mapped.
template <std::size_t Unit = kPageSize, class Pages = span::SystemPages>
class SpanHeap : public span::Stock<Unit, Pages> {
  static_assert(is_power_of_two(Unit) && Unit >= kPageSize, "A span's unit is a power of two from 4 KiB up.");
  using Span = span::Span;
  using State = span::State;
  using Request = span::Request;

 public:
  static constexpr std::size_t unit = Unit;

  [[nodiscard, gnu::noinline]] Span* place(Request request) noexcept {
    Shard& shard = shards_.own();
    if (request.from == span::From::apart) {
      return place_apart(shard, request);
    }
    Span* block = nullptr;
    bool gave_way = false;
    for (;;) {
      const bool has_records = try_place(shard, request, block);
      if (block != nullptr || request.from == span::From::warm) {
        return block;
      }
      // Spare addresses may be the very ones that the heap's records lacked.
      if (has_records && map_more(shard, request, !gave_way)) {
        continue;
      }
      // What is there may do without huge pages; and failing that, once all free neighbours are one.
      if (std::exchange(request.paging, span::Paging::plain) != span::Paging::plain && has_records) {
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
      const bool cold = next != nullptr && next->state == State::cold && request.from != span::From::warm;
      const std::size_t more = request.length - block.length;
      if (warm + (cold ? next->length : 0) < more ||
          (request.from == span::From::cold && warm > kHugePageSize)) {
        return false;
      }
      shard.live.add(take(shard.tracts, {above, 0}, more, request.paging, fresh).length);
      shard.tracts.absorb_above(block);
      block.state = request.growing ? State::growing : State::fixed;
    }
    finish(block, request, fresh);
    return true;
  }

  [[nodiscard, gnu::noinline]] bool remap(Span& block, const Request& request) noexcept {
    typename Map::Spares spares(backing_.map);
    const std::size_t old_length = block.length;
    if (!spares || !detach(block, request)) {
      return false;
    }
    const std::size_t held = block.length;
    backing_.prepare_remap(block.start, held, request.paging == span::Paging::huge);
    std::size_t length = held;
    std::byte* start = held < request.length
                           ? span::stretch<Unit, Pages>(block, request.length, this->most_spare(), length)
                           : block.start;
    const bool grown = start != nullptr;
    start = grown ? start : block.start;
    const std::size_t wanted = grown ? request.length : old_length;
    const std::size_t used = std::clamp(natural_length(start, held, wanted, request.paging), held, length);
    backing_.finish_remap(start, held, used, length, request.paging);
    backing_.map.make(start, &spares)->span.store(&block, std::memory_order_release);
    Shard& shard = shards_[block.shard];
    const Lock::Entry entry = shard.enter();
    block.start = start;
    block.length = length;
    shard.live.add(length);
    this->taken_.add(used - held);
    free_past(shard, block, used, State::cold);
    free_past(shard, block, wanted, State::warm);
    return grown;
  }

  void truncate(Span& block, std::size_t length, span::Fate fate) noexcept {
    Span* tail = nullptr;
    Shard& shard = shards_[block.shard];
    if (const Lock::Entry entry = shard.enter(); entry && shard.tracts.reserve()) {
      tail = &shard.tracts.cut(block, length);
      block.state = State::fixed;
    }
    if (tail != nullptr) {
      retire(*tail, fate);
    }
  }

  void give(Span& block, span::Fate fate) noexcept {
    backing_.map.find(block.start)->span.store(freed(), std::memory_order_relaxed);
    retire(block, fate);
  }

  [[nodiscard, gnu::always_inline]] Span* find(const void* block) const noexcept {
    const auto* entry = is_aligned(block, Unit) ? backing_.map.find(block) : nullptr;
    Span* found = entry != nullptr ? entry->span.load(std::memory_order_acquire) : nullptr;
    return found != freed() ? found : nullptr;
  }

  /// Whether the unit of `address` is this heap's, and has had a label, the start of a block or a huge page.
  /// That covers the pointers of a second free.
  [[nodiscard, gnu::always_inline]] bool knows(const void* address) const noexcept {
    const auto* entry = backing_.map.find(address);
    return entry != nullptr &&
           (entry->span.load(std::memory_order_relaxed) != nullptr || this->is_huge(address));
  }

  /// Sets the label of every address of a block; null takes it off. False for want of memory.
  [[nodiscard]] bool set_label(const void* block, void* label) noexcept {
    const Span& span = *find(block);
    for (std::size_t offset = 0; offset < span.length; offset += kGrain) {
      auto* entry =
          label != nullptr ? backing_.map.make(span.start + offset) : backing_.map.find(span.start + offset);
      if (entry == nullptr) {
        return false;
      }
      entry->label.store(label, std::memory_order_release);
      if (offset > 0) {
        entry->span.store(freed(), std::memory_order_relaxed);
      }
    }
    return true;
  }

  /// For any address, with no lock.
  [[nodiscard, gnu::always_inline]] void* label_of(const void* address) const noexcept {
    const auto* entry = backing_.map.find(address);
    return entry != nullptr ? entry->label.load(std::memory_order_acquire) : nullptr;
  }

 private:
  using Stock = span::Stock<Unit, Pages>;
  using Stock::backing_, Stock::shards_;
  using Stock::free_past, Stock::give_way, Stock::map, Stock::map_more, Stock::retire, Stock::unmap;
  using Stock::kGrain, Stock::kLeastMapping;
  using typename Stock::Backing, typename Stock::Map, typename Stock::Shard;
  using Tracts = span::Tracts<Unit>;

  /// The cold part of a block that is being placed or extended.
  struct Fresh {
    std::byte* start = nullptr;
    std::size_t length = 0;
  };

  /// Stands in the map where no block starts now, in memory that this heap has handed out.
  static Span* freed() noexcept {
    return reinterpret_cast<Span*>(alignof(Span));  // NOLINT(performance-no-int-to-ptr)
  }

  /// The length at which a span whose cold part runs from `warm` to `length` had better stop.
  static std::size_t natural_length(std::byte* start, std::size_t warm, std::size_t length,
                                    span::Paging paging) noexcept {
    return align_up(
        static_cast<std::size_t>(Backing::natural_end(start + warm, start + length, paging) - start), Unit);
  }

  /// Requires the lock and records. Takes `length` bytes, and with cold ones perhaps more.
  static Span& take(Tracts& tracts, span::Place place, std::size_t length, span::Paging paging,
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
    length = natural_length(place.span->start + place.offset, 0, length, paging);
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
    if (request.paging == span::Paging::huge && request.plain_lead == 0) {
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
      retire(block, span::Fate::keep);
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
      span::Place place =
          request.from != span::From::cold ? place_in_warm(shard.tracts, request) : span::Place{};
      place = place.span != nullptr ? place : place_further(shard, request);
      if (place.span == nullptr) {
        return true;
      }
      placed = &take(shard.tracts, place, request.length, request.paging, fresh);
      placed->state = request.growing ? State::growing : State::fixed;
      shard.live.add(placed->length);
    }
    placed = open(*placed, request, fresh);
    return placed != nullptr;
  }

  /// Where none of the shard's warm spans will do. Another's come before its own cold ones.
  [[gnu::noinline]] span::Place place_further(Shard& shard, Request& request) noexcept {
    const Tracts& tracts = shard.tracts;
    span::Place place;
    if (request.from != span::From::cold && this->borrow(shard, request, State::warm)) {
      place = place_in_warm(tracts, request);
    }
    if (place.span != nullptr || request.from == span::From::warm) {
      return place;
    }
    place = place_in_any(tracts, request);
    if (place.span == nullptr && this->borrow(shard, request, State::cold)) {
      place = place_in_cold(tracts, request);
    }
    // Gaps too short for a huge page are used once they are half of the blocks. Otherwise a steady load would
    // move on through the addresses for ever, and leave its records behind.
    if (place.span == nullptr && request.paging == span::Paging::huge &&
        tracts.cold.bytes() > (shard.live.value() / 2) + span::cold_reach(request)) {
      request.paging = span::Paging::plain;
      place = place_in_any(tracts, request);
      request.paging = place.span != nullptr ? span::Paging::plain : span::Paging::huge;
    }
    return place;
  }

  [[gnu::noinline]] Span* place_apart(Shard& shard, const Request& request) noexcept {
    if (shard.is_interrupted() || !this->may_map_apart()) {
      return nullptr;
    }
    const bool huge = request.paging == span::Paging::huge;
    std::size_t length = request.length;
    const std::size_t roomy = length + std::min(length, span::kMostRoom);
    std::byte* start = map(shard, nullptr, length, (huge ? align_up(roomy, kHugePageSize) : roomy) - length,
                           huge ? kLeastMapping : Unit);
    Span* block = nullptr;
    if (const Lock::Entry entry = shard.enter(); start != nullptr && shard.tracts.reserve()) {
      block = &shard.tracts.add(start, length, shard.number(), false);
      block->state = State::growing;
      this->tract_count_.add(1);
      shard.live.add(length);
      free_past(shard, *block, natural_length(start, 0, request.length, request.paging), State::cold);
    }
    if (block == nullptr) {
      Pages::unmap(start, start != nullptr ? length : 0);
      return nullptr;
    }
    return open(*block, request, {start, block->length});
  }

  /// Makes a block, with the warm span above it, a tract that is neither live nor free. Cold room that would
  /// be left alone is unmapped, so that the kernel can grow the block into it.
  bool detach(Span& block, const Request& request) noexcept {
    using span::Side;
    Span* room = nullptr;
    {
      Shard& shard = shards_[block.shard];
      const Lock::Entry entry = shard.enter();
      if (!entry || (!this->may_map_apart() && Tracts::ends_of(block) < 2)) {
        return false;
      }
      shard.live.subtract(block.length);
      const std::size_t most_warm = request.from == span::From::cold ? kHugePageSize : request.length;
      if (Span* above = block.above;
          above != nullptr && above->state == State::warm && above->length <= most_warm) {
        static_cast<void>(shard.tracts.carve(*above, 0, above->length));
        shard.tracts.absorb_above(block);
      }
      if (Span* above = block.above;
          above != nullptr && above->state == State::cold && Tracts::template ends<Side::above>(*above)) {
        room = &shard.tracts.carve(*above, 0, above->length);
        this->isolate(shard, *room);
      }
      this->isolate(shard, block);
      block.state = State::growing;
    }
    if (room != nullptr) {
      unmap(*room);
    }
    return true;
  }
};

}  // namespace heapsmith
