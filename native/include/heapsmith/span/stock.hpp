#pragma once

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <utility>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/span/backing.hpp"
#include "heapsmith/span/books.hpp"
#include "heapsmith/span/ground.hpp"
#include "heapsmith/span/release_choice.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// The part of `SpanHeap` that deals with the system: it maps free memory, takes it in from blocks, and gives
/// it back.
template <std::size_t Unit, class Pages>
class Stock : public Books<Unit> {
 public:
  constexpr Stock() noexcept = default;
  ~Stock() { give_all_back(); }

  /// From the shards that have most.
  std::size_t release(std::size_t bytes) noexcept {
    std::size_t released = 0;
    for (std::size_t step = 1; released < bytes && step > 0; released += step) {
      Shard& shard = this->richest([](const Shard& each) { return each.tracts.warm.bytes(); });
      step = release_ends(shard, std::min(bytes - released, kMostReleased), Amount::at_least);
    }
    return released;
  }

  /// For a shard that needs the rest: a span that reaches into a huge page is cut there only if half of that
  /// page goes.
  std::size_t release_from(std::size_t shard, std::size_t bytes) noexcept {
    return release_ends(shards_[shard], bytes, Amount::at_most);
  }

  /// Releases the warm spans of `least` or more that no block follows, but for the first `left` bytes of
  /// each.
  void release_tops(std::size_t number, std::size_t least, std::size_t left) noexcept {
    while (Span* top = !Backlog::must_stop() ? take_top(shards_[number], least, left) : nullptr) {
      cool(*top);
    }
  }

  /// Gives back all that is free, addresses too; but for one mapping, where a heap in use has had to make it
  /// again. Returns whether there was any.
  bool trim() noexcept {
    const bool released = release(this->usage().kept) > 0;
    const bool ample = this->usage().live > 0 && most_spare() > kColdSlack;
    mapped_again_.set(ample ? std::min(mapped_again_.value(), 2 * kLeastMapping) : 0);
    const std::size_t unmapped = unmap_cold(mapped_again_.value());
    unmapped_.set(unmapped);
    return unmapped > 0 || released;
  }

  /// The free bytes, warm or cold, that the process's limits leave it.
  [[nodiscard]] std::size_t most_spare() const noexcept { return ~spare_denied_.value(); }

  /// Whether one more block may have a mapping of its own.
  [[nodiscard]] bool may_map_apart() const noexcept { return this->tract_count() < Pages::most_tracts(); }

  [[nodiscard]] bool is_huge(const void* address) const noexcept { return backing_.map.is_huge(address); }

  [[nodiscard]] bool huge_pages_stall() const noexcept {
    return backing_.stalls.back_off(host::coarse_milliseconds());
  }

  /// Advises whole huge pages inside a block.
  void make_huge(std::byte* start, std::size_t length) noexcept {
    backing_.fill(start, length, Paging::huge, 0);
  }

  /// Releases whole pages inside a block, which then read as zero. False if the kernel refuses.
  [[nodiscard]] bool release_within(std::byte* start, std::size_t length) noexcept {
    return backing_.empty(start, length);
  }

 protected:
  using typename Books<Unit>::Shard;
  using Books<Unit>::shards_, Books<Unit>::tract_count_;

  /// The address map has an entry for this much.
  static constexpr std::size_t kGrain = std::clamp(Unit, kPageSize, kLabelUnit);
  using Map = SpanMap<kGrain>;
  using Backing = span::Backing<kGrain, Pages>;

  /// Mappings grow with the heap, within these bounds, so that they are few and spare ones modest.
  static constexpr std::size_t kLeastMapping = std::max(kHugePageSize, Unit);
  static constexpr std::size_t kMostMapping = 64 * kMiB;

  /// For when addresses have run out. A block that grows at the frontier would claim the next ones as its
  /// room.
  [[gnu::noinline]] void give_way(Shard& shard) noexcept {
    give_all_back();
    if (const Lock::Entry entry = shard.enter();
        entry && shard.tracts.frontier() != nullptr && shard.tracts.frontier()->state == State::growing) {
      shard.tracts.abandon_frontier();
    }
  }

  [[nodiscard]] std::size_t most_cold() const noexcept {
    return std::min(this->usage().live + kColdSlack + mapped_again_.value(), most_spare());
  }

  /// Maps at least `length`, and up to `spare` more as the limits allow, which it then adds to `length`.
  std::byte* map(const Shard& shard, std::byte* wanted, std::size_t& length, std::size_t spare,
                 std::size_t boundary) noexcept {
    std::size_t allowed = Pages::most_spare();
    const std::size_t others = this->cold_bytes() - std::min(this->cold_bytes(), shard.tracts.cold.bytes());
    // Locked spare memory would be faulted in only to be unmapped.
    spare = most_spare() > 0
                ? align_down(std::min(spare, allowed - std::min(allowed, others)), cold_unit<Unit>())
                : 0;
    std::byte* start = spare > 0 ? Pages::map(wanted, length + spare, boundary) : nullptr;
    if (start == nullptr) {
      spare = 0;
      start = Pages::map(wanted, length, cold_unit<Unit>());
    }
    // After `mlockall`, new memory is resident, and counts against a limit that the program needs for its
    // own.
    if (start != nullptr && !Pages::advise(start, page_size(), pages::Advice::discard)) {
      Pages::unmap(start + length, std::exchange(spare, 0));
      allowed = 0;
    }
    if (start != nullptr) {
      spare_denied_.set(~allowed);
      most_tracts_.set(Pages::most_tracts());
      length += spare;
      const std::size_t again = std::min(length, unmapped_.value());
      unmapped_.set(unmapped_.value() - std::min(again, unmapped_.value()));
      mapped_again_.add(again);
      Backing::keep_small(start, length);
    }
    return start;
  }

  [[gnu::noinline]] bool map_more(Shard& shard, const Request& request, bool with_spare) noexcept {
    std::size_t length = align_up(cold_reach(request), cold_unit<Unit>());
    if (const Lock::Entry entry = shard.enter(); const Span* last = shard.tracts.frontier()) {
      // A block that grows at the frontier has room in what is added.
      const bool grows = last->state == State::growing || Tracts<Unit>::room_in(*last) > 0;
      length += grows ? std::min(length, kMostMapping) : 0;
    }
    const std::size_t ample = std::min(growth_for(shard), kMostMapping);
    std::size_t claimed = 0;
    std::byte* wanted = nullptr;
    do {
      claimed = std::max({length, kLeastMapping, ample});
      wanted = ground_.top_for(claimed);
      claimed += padding_to(wanted + claimed, kHugePageSize);
    } while (!ground_.move(wanted, wanted + claimed));
    std::byte* start = map(shard, wanted, length, with_spare ? claimed - length : 0, cold_unit<Unit>());
    if (wanted != nullptr) {
      const std::byte* top = start == wanted ? start + length : nullptr;
      ground_.move(wanted + claimed, start != nullptr ? top : wanted);
    }
    if (const Lock::Entry entry = shard.enter(); start != nullptr && shard.tracts.reserve()) {
      Span& span = shard.tracts.add(start, length, shard.number(), start == wanted);
      tract_count_.add(span.below == nullptr ? 1 : 0);
      this->shelve(shard, span, State::cold);
      return true;
    }
    Pages::unmap(start, start != nullptr ? length : 0);
    return false;
  }

  void retire(Span& block, Fate fate) noexcept {
    Span* released = &block;
    Shard& shard = shards_[block.shard];
    if (const Lock::Entry entry = shard.enter(); !entry) [[unlikely]] {
      return;
    } else {  // NOLINT(readability-else-after-return): the entry must last
      shard.count_out(block);
      block.state = State::passing;
      if (fate == Fate::keep) [[likely]] {
        if (shard.is_second()) {
          weigh_kept(shard, block);
        }
        this->gather(shard, this->shelve(shard, block, State::warm));
        return;
      }
      released = block.is_whole_pages() ? &block : take_pages_of(shard, block);
    }
    if (released != nullptr) {
      cool(*released);
    }
  }

  /// For a span that is about to be remapped. Requires the lock, and that it is not filed. If it was the last
  /// on the ground, the next mapping takes its place.
  void isolate(Shard& shard, Span& span) noexcept {
    ground_.move(span.end(), Tracts<Unit>::template ends<Side::below>(span) ? nullptr : span.start);
    tract_count_.add(shard.tracts.isolate(span));
  }

  void unmap(Span& span) noexcept {
    std::byte* const start = span.start;
    const std::size_t length = span.length;
    {
      Shard& shard = shards_[span.shard];
      const Lock::Entry entry = shard.enter();
      tract_count_.add(shard.tracts.isolate(span));
      shard.tracts.erase(span);
    }
    tract_count_.subtract(1);
    backing_.unmap(start, length);
    // Only now are the addresses to be had. A heap that missed them would start somewhere new, and each such
    // move leaves records behind.
    ground_.move(start + length, start);
  }

  alignas(kThreadSpacing) Backing backing_;

 private:
  /// Cold addresses that are kept beyond the live bytes. They cost commit charge and page tables only.
  static constexpr std::size_t kColdSlack = 128 * kMiB;
  /// Unmapping less is not worth a hole in a mapping.
  static constexpr std::size_t kLeastUnmapped = 128 * kKiB;

  /// Half of what the shard has live; or of what all have, less the cold memory that they can lend each
  /// other.
  [[nodiscard, gnu::noinline]] std::size_t growth_for(const Shard& shard) const noexcept {
    const std::size_t for_all = this->usage().live / 2;
    return std::max(shard.live.value() / 2, for_all - std::min(for_all, this->cold_bytes()));
  }

  /// Requires the lock.
  static void weigh_kept(Shard& shard, const Span& freed) noexcept {
    const std::size_t kept = shard.tracts.warm.bytes();
    const std::size_t untouched =
        part_of(kept, shard.untouched_kept.value()) + part_of(freed.length, freed.untouched);
    shard.untouched_kept.set(untouched * kWhole / (kept + freed.length));
  }

  /// Requires the lock. Frees a passing span, and takes out again the pages that it leaves wholly free; or
  /// null.
  [[gnu::noinline]] Span* take_pages_of(Shard& shard, Span& block) noexcept {
    const std::uintptr_t start = align_down(address_of(block.start), page_size());
    const std::uintptr_t end = align_up(address_of(block.end()), page_size());
    Span& free = this->shelve(shard, block, State::warm);
    const std::uintptr_t from = std::max(start, address_of(free.start) + free.before_pages());
    const std::uintptr_t to = std::min(end, align_down(address_of(free.end()), page_size()));
    return from < to && shard.tracts.reserve()
               ? &shard.tracts.carve(free, from - address_of(free.start), to - from)
               : nullptr;
  }

  void give_all_back() noexcept {
    mapped_again_.set(0);
    trim();
  }

  [[nodiscard]] bool may_split() const noexcept { return this->tract_count() < most_tracts_.value() / 2; }

  std::size_t release_ends(Shard& shard, std::size_t bytes, Amount amount) noexcept {
    std::size_t released = 0;
    while (Span* piece = released < bytes && !Backlog::must_stop()
                             ? take_for_release(shard, bytes - released, amount)
                             : nullptr) {
      released += piece->length;
      cool(*piece);
    }
    return released;
  }

  Span* take_top(Shard& shard, std::size_t least, std::size_t left) noexcept {
    const Lock::Entry entry = shard.enter();
    return entry ? carve_top(shard, backing_.map, least, left) : nullptr;
  }

  Span* take_for_release(Shard& shard, std::size_t bytes, Amount amount) noexcept {
    const Lock::Entry entry = shard.enter();
    return entry ? carve_for_release(shard, backing_.map, bytes, amount) : nullptr;
  }

  /// Makes a passing span cold, and unmaps what is then not worth keeping.
  [[gnu::noinline]] void cool(Span& span) noexcept {
    bool emptied = backing_.empty(span.start, span.length);
    // Locked pages go only by being unmapped, and too many holes would use up the process's mappings.
    if (!emptied && !may_split()) {
      std::memset(span.start, 0, span.length);
      emptied = true;
    }
    this->returned_.add(span.length);
    if (Span* doomed = emptied ? file_cold(span) : &span) {
      unmap(*doomed);
    }
    unmapped_.add(unmap_cold(most_cold()));
  }

  /// Gives the result, passing, if that is all that is left of a tract.
  [[gnu::noinline]] Span* file_cold(Span& span) noexcept {
    Shard& shard = shards_[span.shard];
    const Lock::Entry entry = shard.enter();
    Span& cold = this->gather(shard, this->shelve(shard, span, State::cold));
    const bool alone = Tracts<Unit>::ends_of(cold) == 2 && &cold != shard.tracts.frontier();
    return alone ? &shard.tracts.carve(cold, 0, cold.length) : nullptr;
  }

  /// Unmaps the longest cold spans until at most `kept` bytes are left, or a hole would cost too much. Gives
  /// how many went.
  std::size_t unmap_cold(std::size_t kept) noexcept {
    std::size_t bytes = 0;
    // One shard's span may come to be at an end only when another's has gone.
    for (bool again = true; again;) {
      again = false;
      for (std::size_t number = 0; number < shards_.count() && this->cold_bytes() > kept; ++number) {
        while (Span* span = this->cold_bytes() > kept ? take_for_unmapping(shards_[number]) : nullptr) {
          bytes += span->length;
          unmap(*span);
          again = true;
        }
      }
    }
    return bytes;
  }

  [[gnu::noinline]] Span* take_for_unmapping(Shard& shard) noexcept {
    const Lock::Entry entry = shard.enter();
    Span* span = !entry ? nullptr : shard.tracts.cold.best_of_longest([&](const Span& each) {
      return Tracts<Unit>::ends_of(each) > 0 || (may_split() && each.length >= kLeastUnmapped) ? each.length
                                                                                               : 0;
    });
    return span != nullptr ? &shard.tracts.carve(*span, 0, span->length) : nullptr;
  }

  SharedGauge spare_denied_;  ///< the complement of `most_spare`, so that a new heap is all zeroes
  SharedGauge
      most_tracts_;       ///< at the last mapping, since asking may take more stack than a release has left
  SharedGauge unmapped_;  ///< for being too many, and not yet mapped again
  SharedGauge mapped_again_;  ///< so many more cold addresses stay
  Ground<Unit, Pages> ground_;
};

}  // namespace heapsmith::span
