#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>

#include "heapsmith/span/placer.hpp"
#include "heapsmith/span/span.hpp"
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
class SpanHeap : public span::Placer<Unit, Pages> {
  static_assert(is_power_of_two(Unit) && Unit >= kCacheLine, "A span's unit is a power of two from 64 up.");
  using Span = span::Span;
  using State = span::State;
  using Request = span::Request;

 public:
  static constexpr std::size_t unit = Unit;

  constexpr SpanHeap() noexcept {
    static_assert(Unit < kPageSize || Unit % kLargestPageSize == 0,
                  "Where the kernel chooses the page size, a span's unit is below 4 KiB, or 64 KiB and up.");
  }

  [[nodiscard, gnu::noinline]] bool remap(Span& block, const Request& request) noexcept {
    if (!block.is_whole_pages() || request.length % page_size() != 0) {
      return false;
    }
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
    const std::size_t used = std::clamp(natural_length(start, held, wanted, request), held, length);
    backing_.finish_remap(start, held, used, length, request.paging);
    backing_.map.make(start, &spares)->span.store(&block, std::memory_order_release);
    Shard& shard = shards_[block.shard];
    const Lock::Entry entry = shard.enter();
    block.start = start;
    block.length = length;
    block.untouched = request.untouched;
    shard.count_in(block);
    this->taken_.add(used - held);
    free_past(shard, block, used, State::cold);
    free_past(shard, block, wanted, State::warm);
    return grown;
  }

  void truncate(Span& block, std::size_t length, span::Fate fate) noexcept {
    Span* tail = nullptr;
    Shard& shard = shards_[block.shard];
    if (const Lock::Entry entry = shard.enter(); entry && shard.tracts.reserve()) {
      // What a program keeps of a block is what it has used.
      const std::size_t touched = block.touched();
      shard.count_out(block);
      tail = &shard.tracts.cut(block, length);
      tail->untouched = untouched_in(tail->length, touched - std::min(touched, length));
      shard.count_in(*tail);
      this->enter(shard, block, {.length = length, .untouched = untouched_in(length, touched)});
    }
    if (tail != nullptr) {
      retire(*tail, fate);
    }
  }

  void give(Span& block, span::Fate fate) noexcept {
    backing_.map.find(block.start)->span.store(freed(), std::memory_order_relaxed);
    retire(block, fate);
  }

 private:
  using Super = span::Placer<Unit, Pages>;
  using Super::backing_, Super::shards_;
  using Super::free_past, Super::freed, Super::natural_length, Super::retire, Super::unmap;
  using typename Super::Map, typename Super::Shard;
  using Tracts = span::Tracts<Unit>;

  static span::Share untouched_in(std::size_t length, std::size_t touched) noexcept {
    return static_cast<span::Share>((length - std::min(touched, length)) * span::kWhole / length);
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
      shard.count_out(block);
      const std::size_t most_warm = request.from == span::From::cold ? kHugePageSize : request.length;
      if (Span* above = block.above; above != nullptr && above->state == State::warm &&
                                     above->length <= most_warm && above->in_pages() > 0 &&
                                     shard.tracts.reserve()) {
        static_cast<void>(shard.tracts.carve(*above, 0, above->in_pages()));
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
