#pragma once

// The growth of Weng, Uta and Rellermeyer's Brug, over spans.

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>

#include "heapsmith/span/density.hpp"
#include "heapsmith/span/growth_stats.hpp"
#include "heapsmith/span/habit.hpp"
#include "heapsmith/span/mover.hpp"
#include "heapsmith/span/precedent.hpp"

namespace heapsmith {

/// A `BlockHeap` that resizes: into the room ahead where it can, by `mremap` where it must, and onto huge
/// pages once a growing block proves dense.
template <span::Source Parent>
class GrowthHeap : public span::Mover<Parent> {
  using Super = span::Mover<Parent>;
  using Span = span::Span;
  using From = span::From;
  using Paging = span::Paging;
  using Super::ahead_of, Super::are_filled_at, Super::counts_as_filled, Super::dense_paging,
      Super::kShortestApart;
  using Super::asked, Super::capacity_of, Super::is_short, Super::lead_of, Super::set_asked, Super::start_of;
  using Super::fill, Super::move, Super::place_anew, Super::place_apart, Super::place_growing,
      Super::with_slack;
  using typename Super::Note;

 public:
  using Super::own_stats;

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return Super::malloc(size); }
  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept { return Super::malloc_zeroed(size); }
  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }
  [[nodiscard]] bool owns(const void* block) noexcept { return Super::owns(block); }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return Super::malloc_aligned(size, boundary);
  }

  void free(void* start) noexcept {
    Span& block = this->span_of(start);
    if (auto& note = Note::of(block); Super::kFine && note.grown) {
      precedent_.note_freed(asked(block));
      precedent_.repay(note.loan);
    }
    this->give(block, span::Fate::keep);
  }

  [[nodiscard]] void* resize(void* start, std::size_t size) noexcept {
    Span& block = this->span_of(start);
    if (size > capacity_of(block)) [[unlikely]] {
      return size <= kMaxSize ? grow(block, size) : nullptr;
    }
    if (size < asked(block)) [[unlikely]] {
      return shrink(block, size);
    }
    set_asked(block, size);
    return start;
  }

  /// The shortest way for a block that grows by tiny steps, into capacity that it has. For any address;
  /// false, with nothing done, for all other cases.
  [[nodiscard, gnu::always_inline]] bool grow_within(const void* start, std::size_t size) noexcept {
    Span* block = this->look_up(start);
    if (block == nullptr || size > capacity_of(*block) || size <= asked(*block)) {
      return false;
    }
    set_asked(*block, size);
    return true;
  }

  /// A growing block of `size`, with a copy of the `used` bytes at `source`; or null.
  [[nodiscard]] void* malloc_growing(std::size_t size, const void* source, std::size_t used) noexcept {
    const std::size_t length = precedent_.length_for(size);
    Span* block = place_growing(length, used, false);
    if (block == nullptr) {
      return nullptr;
    }
    set_asked(*block, size);
    Note::of(*block).loan = length > size ? precedent_.lend(length) : span::Precedent::Loan{};
    return fill(*block, source, used);
  }

  /// Whether `malloc_growing` would give a block of `size` the length for several more steps.
  [[nodiscard]] bool expects_growth(std::size_t size) noexcept { return precedent_.length_for(size) > size; }

 private:
  /// A longer sparse block costs less to remap than to search for what has been written.
  static constexpr std::size_t kLongestSearched = Super::kFine ? span::kLeastMapped : 8 * Super::unit;
  /// Copying this much is cheaper than `mremap` and the faults that it would bring.
  static constexpr std::size_t kLongestCopied = 2 * kHugePageSize;
  /// A shrink by this much goes straight back to the system.
  static constexpr std::size_t kLargeShrink = 2 * kMiB;

  /// A jump past four times the size is a reservation, of which the past says nothing.
  static bool modest_step(std::size_t from, std::size_t to) noexcept { return to / 4 <= from; }

  /// By its upper half, which is its latest growth. Where that was warm, other blocks of its size must tell.
  [[gnu::noinline]] bool is_dense(Span& block) noexcept {
    // Of a shorter stretch, a few writes would touch every page.
    constexpr std::size_t kLeastRead = 4 * kPageSize;
    const std::size_t end = align_down(lead_of(block) + asked(block), kPageSize);
    const std::size_t from =
        std::max({align_down(end / 2, kPageSize), Note::of(block).resident_to, block.reused});
    if (end < from + kLeastRead) {
      return block.untouched == 0;
    }
    std::optional<span::Share> share;
    if (!this->is_huge(block.start + from) && !this->is_huge(block.start + end - 1) &&
        !Filters::has_inherited()) {
      share = span::resident_share(block.start + from, end - from);
    }
    const span::Share touched = share ? *share : span::written_share(block.start + from, end - from);
    if constexpr (span::PagingSource<Parent>) {
      Parent::note_growth(block.length, touched);
    }
    return touched >= span::Habit::kLeastDense;
  }

  void* grown(Span& block, std::size_t size, span::Counter& how) noexcept {
    how.add();
    own_stats().bytes_not_copied.add(asked(block));
    set_asked(block, size);
    return start_of(&block);
  }

  /// A buffer that was asked for in full, filled in part and cut to that, as for a `read`. Copied, it leaves
  /// its whole place to the next, with the same pages resident.
  static bool is_scratch(const Span& block, std::size_t size) noexcept {
    return Super::kFine && block.sparse && size > kPageSize &&
           size <= std::min(block.length / 2, kHugePageSize / 4) && block.touched() >= size - (size / 4);
  }

  [[gnu::noinline]] void* shrink(Span& block, std::size_t size) noexcept {
    if (Span* target = is_scratch(block, size)
                           ? this->make(size, {.length = 0, .filling = span::Filling::filled})
                           : nullptr) {
      void* moved = fill(*target, start_of(&block), size);
      free(start_of(&block));
      return moved;
    }
    const std::size_t spare = block.length - std::min(block.length, Super::length_for(lead_of(block) + size));
    if (spare > 0 && spare >= std::min(block.length / 8, kLargeShrink)) {
      this->truncate(block, block.length - spare,
                     spare >= kLargeShrink && !block.sparse ? span::Fate::release : span::Fate::keep);
    }
    set_asked(block, size);
    return start_of(&block);
  }

  [[gnu::always_inline]] void* grow(Span& block, std::size_t size) noexcept {
    precedent_.repay(Note::of(block).loan);
    const bool shares_pages = Super::kFine && (is_short(size) || !block.is_whole_pages());
    return shares_pages ? grow_among_others(block, size) : grow_in_pages(block, size);
  }

  /// It has no room, and cannot be remapped. It stays where the memory suits the habit of its new size.
  [[gnu::noinline]] void* grow_among_others(Span& block, std::size_t size) noexcept {
    const std::size_t length =
        Super::odd_length_for(std::max(lead_of(block) + size, with_slack(block.length)));
    const bool dense = (!block.sparse && counts_as_filled(asked(block), size)) ||
                       (modest_step(asked(block), size) && are_filled_at(length));
    const bool on_grid = block.sparse && block.is_whole_pages() && is_power_of_two(block.length);
    const bool stays = dense != block.sparse && !on_grid && length <= span::kLongestReused;
    span::Request request{.length = length, .from = From::warm, .untouched = block.untouched};
    if (stays && this->extend(block, request)) {
      return grown(block, size, own_stats().in_place);
    }
    request.from = From::anywhere;
    request.ahead = stays && dense ? ahead_of(asked(block)) : 0;
    request.paging = request.ahead >= kHugePageSize ? dense_paging() : Paging::plain;
    // A new huge page is opened only by a block that is placed, for which its habit pays.
    if (stays && is_short(size) && request.paging != Paging::huge && this->extend(block, request)) {
      return grown(block, size, own_stats().in_place);
    }
    if (Span* target = place_growing(size, capacity_of(block),
                                     block.untouched == 0 && modest_step(asked(block), size))) {
      set_asked(*target, size);
      return move(block, *target, span::Fate::keep);
    }
    request.paging = Paging::plain;
    return this->extend(block, request) ? grown(block, size, own_stats().in_place) : nullptr;
  }

  [[gnu::noinline]] void* grow_in_pages(Span& block, std::size_t size) noexcept {
    const std::size_t old_length = block.length;
    const std::size_t length = Super::length_for(std::max(lead_of(block) + size, with_slack(old_length)));
    const bool packed = Note::of(block).packed;
    span::Request request{
        .length = length, .from = From::warm, .growing = !packed, .untouched = block.untouched};
    const bool modest = modest_step(asked(block), size);
    // A sparse block's neighbours have little that is resident.
    const bool may_reuse = block.sparse || (modest && (block.untouched == 0 || are_filled_at(old_length)));
    if (may_reuse && this->extend(block, request)) {
      Note::of(block).resident_to = length;
      return grown(block, size, own_stats().in_place);
    }
    Note::of(block).packed = false;
    request.growing = true;
    if (!modest || !is_dense(block)) {
      request.from = block.sparse ? From::anywhere : From::cold;
      request.untouched = std::max<span::Share>(block.untouched, span::kWhole / 2);
      return grow_into_cold(block, size, request, old_length < kLongestSearched);
    }
    if (Span* target =
            old_length < kLongestCopied ? this->place_for_copy(size, old_length, packed) : nullptr) {
      return move(block, *target, span::Fate::keep);
    }
    request.from = From::anywhere;
    request.untouched = 0;
    if (void* result = grow_onto_huge_pages(block, size, request)) {
      return result;
    }
    return grow_into_cold(block, size, request, old_length < kLongestCopied);
  }

  /// Chooses a dense block's paging. Null where it is still to be extended or remapped with that.
  [[gnu::always_inline]] void* grow_onto_huge_pages(Span& block, std::size_t size,
                                                    span::Request& request) noexcept {
    request.paging = dense_paging();
    request.ahead = ahead_of(asked(block));
    if (request.paging != Paging::huge || size < kHugePageSize / 2 ||
        request.length + request.ahead < kHugePageSize) {
      const bool trusted = size >= kHugePageSize / 2 || are_filled_at(size);
      request.paging = std::min(request.paging, trusted ? Paging::batched : Paging::plain);
      return nullptr;
    }
    const bool was_huge = this->is_huge(block.end() - 1);
    if (was_huge && this->extend(block, request)) {
      return grown(block, size, own_stats().in_place);
    }
    // Remapping a block out of huge pages that it shares would split them.
    const bool moves = was_huge ? block.length < 2 * kShortestApart && !is_aligned(block.start, kHugePageSize)
                                : block.length < kShortestApart;
    Span* target = moves ? place_apart(size, block.length, Paging::huge, request.ahead) : nullptr;
    own_stats().huge.add(Note::of(block).huge ? 0 : 1);
    Note::of(target != nullptr ? *target : block).huge = true;
    return target != nullptr ? move(block, *target, span::Fate::keep) : nullptr;
  }

  [[gnu::always_inline]] void* grow_into_cold(Span& block, std::size_t size, const span::Request& request,
                                              bool may_copy) noexcept {
    if (this->extend(block, request)) {
      return grown(block, size, own_stats().in_place);
    }
    if (Span* target = may_copy && size < kShortestApart ? place_anew(size, block.length) : nullptr) {
      return move(block, *target, span::Fate::keep);
    }
    if (!this->remap(block, request)) {
      // The kernel may hold the block as several mappings, or the program may have split it with advice of
      // its own.
      if (Span* target = place_apart(size, block.length, request.paging, request.ahead)) {
        return move(block, *target, span::Fate::release);
      }
      // That failure has given all spare addresses back.
      if (!this->remap(block, request)) {
        return nullptr;
      }
    }
    ++span::thread_stats.remaps;
    return grown(block, size, own_stats().remaps);
  }

  span::Precedent precedent_;
};

}  // namespace heapsmith
