#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <utility>

#include "heapsmith/core/shard_choice.hpp"
#include "heapsmith/span/account.hpp"
#include "heapsmith/span/block_heap.hpp"
#include "heapsmith/span/density.hpp"
#include "heapsmith/span/growth_stats.hpp"
#include "heapsmith/span/precedent.hpp"

namespace heapsmith::span {

/// The part of `GrowthHeap` that finds a new place for a growing block, and copies it there.
template <Source Parent>
class Mover : public BlockHeap<Parent> {
  using Super = BlockHeap<Parent>;

 protected:
  using Super::capacity_of, Super::is_short, Super::lead_of, Super::start_of;

  struct Growth {
    std::size_t resident_to;  ///< below this, it may have pages that the program has not touched
    Precedent::Loan loan;
    bool grown;   ///< it has taken the place of a shorter block
    bool packed;  ///< it grows, but among fixed blocks and with no room
    bool huge;    ///< it has been counted as getting huge pages
  };
  using Note = span::Note<Growth, Super>;

 public:
  static constexpr std::size_t notes_end = Note::end;

  /// Where the calling thread counts.
  [[nodiscard]] GrowthStats& own_stats() noexcept { return stats_.own(); }

  /// Of all threads.
  [[nodiscard]] GrowthStats stats() const noexcept {
    GrowthStats all;
    stats_.for_each([&](const GrowthStats& part) { all.add(part); });
    return all;
  }

 protected:
  /// A shorter block lies among the others, and is copied when they are in its way. But a heap whose unit is
  /// a page has no small blocks to share its huge pages with, and remaps any.
  static constexpr std::size_t kShortestApart = Super::unit != kPageSize ? kHugePageSize : 0;
  /// Capacity past the size, so that tiny steps rarely take the lock. It cannot be taken back.
  static constexpr std::size_t kMostSlack = 256 * kKiB;

  Paging dense_paging() noexcept {
    if constexpr (PagingSource<Parent>) {
      return Parent::dense_paging();
    }
    return Paging::batched;
  }

  /// What its paging may make resident past a block that has just proved `proven` bytes dense.
  std::uint32_t ahead_of(std::size_t proven) noexcept {
    std::size_t allowance = Account::allowance_for(proven);
    if constexpr (PagingSource<Parent>) {
      allowance = std::max(Parent::allowance(), proven / 8);
    }
    return static_cast<std::uint32_t>(std::min(allowance, kHugePageSize));
  }

  bool are_filled_at(std::size_t length) noexcept {
    if constexpr (PagingSource<Parent>) {
      return Parent::are_filled_at(length);
    }
    return true;
  }

  static std::size_t with_slack(std::size_t length) noexcept {
    return length + std::min(length / 16, kMostSlack);
  }

  static std::uint32_t piece_for(std::size_t used) noexcept {
    return static_cast<std::uint32_t>(std::min<std::size_t>(used, kGiB));
  }

  [[gnu::noinline]] Span* place_grown(std::size_t size, Request&& request) noexcept {
    request.filling = request.filling == Filling::filled ? request.filling : Filling::grown;
    request.grown = true;
    Span* block = this->make(size, std::move(request));
    if (block != nullptr) {
      own_stats().mapped.add();
      Note::of(*block).grown = true;
    }
    return block;
  }

  [[gnu::always_inline]] Span* place_in_warm(std::size_t size) noexcept {
    Span* block = size <= kLongestReused
                      ? place_grown(size, {.length = 0, .from = From::warm, .growing = true})
                      : nullptr;
    own_stats().cache_hits.add(block != nullptr ? 1 : 0);
    return block;
  }

  /// Among other blocks after all, where no more mappings can be had.
  [[gnu::always_inline]] Span* place_apart(std::size_t size, std::size_t used, Paging paging,
                                           std::uint32_t ahead = 0) noexcept {
    Span* block = place_grown(size, {.length = 0,
                                     .from = From::apart,
                                     .growing = true,
                                     .paging = paging,
                                     .ahead = ahead,
                                     .piece = piece_for(used)});
    return block != nullptr
               ? block
               : place_grown(size,
                             {.length = 0, .from = From::cold, .growing = true, .piece = piece_for(used)});
  }

  /// One that is short enough to copy lies among the others, so that its memory can join theirs again.
  [[gnu::always_inline]] Span* place_anew(std::size_t size, std::size_t used) noexcept {
    return size < kShortestApart ? place_grown(size, {.length = 0, .growing = true, .piece = piece_for(used)})
                                 : place_apart(size, used, Paging::plain);
  }

  /// A block that would leave much of its last huge page empty shares those of the fixed blocks, and is
  /// copied as it grows; so its steps must be long. Or null.
  [[gnu::always_inline]] Span* place_packed(std::size_t size, std::size_t used, Filling filling) noexcept {
    const bool wasteful = size < kHugePageSize || align_up(size, kHugePageSize) - size > size / 8;
    const bool suits =
        kShortestApart > 0 && wasteful && size >= used + (used / 4) && dense_paging() == Paging::huge;
    Span* block =
        suits ? place_grown(size, {.length = 0, .filling = filling, .piece = piece_for(used)}) : nullptr;
    if (block != nullptr) {
      Note::of(*block).packed = !block->sparse;
    }
    return block;
  }

  /// glibc writes a header after each step of a block in its heap, so with short steps it touches every page.
  static bool counts_as_filled(std::size_t from, std::size_t to) noexcept {
    return is_short(to) && to - from < 2 * kPageSize;
  }

  /// For a block that cannot take its pages with it. One that is `dense` gets the best paging if it is to lie
  /// apart.
  [[gnu::always_inline]] Span* place_growing(std::size_t size, std::size_t used, bool dense) noexcept {
    if (is_short(size)) {
      const Filling filling = counts_as_filled(used, size) ? Filling::filled : Filling::grown;
      return place_grown(std::max(size, with_slack(used)),
                         {.length = 0, .filling = filling, .piece = piece_for(used)});
    }
    Span* block = place_in_warm(size);
    if (block != nullptr || size >= std::max(kShortestApart, kHugePageSize)) {
      return block != nullptr
                 ? block
                 : place_apart(size, used, dense ? dense_paging() : Paging::plain, ahead_of(used));
    }
    block = place_packed(size, used, Filling::grown);
    return block != nullptr ? block : place_anew(size, used);
  }

  void* fill(Span& target, const void* source, std::size_t bytes) noexcept {
    own_stats().count_move(bytes);
    Note::of(target).resident_to = align_up(lead_of(target) + bytes, kPageSize);
    if (target.untouched > 0 && bytes > kLongestPlainCopy) {
      copy_sparingly(start_of(&target), source, bytes, Super::reused_in(target));
    } else {
      std::memcpy(start_of(&target), source, bytes);
    }
    return start_of(&target);
  }

  void* move(Span& block, Span& target, Fate fate) noexcept {
    // A long block that starts on a page may have been asked to, and Rust counts on its staying so as it
    // grows.
    if (!is_short(block.length) && is_aligned(start_of(&block), kPageSize)) {
      Super::drop_lead(target);
    }
    void* moved = fill(target, start_of(&block), capacity_of(block));
    this->give(block, fate);
    return moved;
  }

  /// For a dense block: a place that takes no new memory of its own, or null.
  [[gnu::always_inline]] Span* place_for_copy(std::size_t size, std::size_t used, bool packed) noexcept {
    // It may stop filling at this very step, so others must have filled the new size.
    const Filling filling = are_filled_at(size) ? Filling::filled : Filling::grown;
    Span* target = packed ? place_packed(size, used, filling) : nullptr;
    target = target != nullptr ? target : place_in_warm(size);
    return target != nullptr || packed ? target : place_packed(size, used, filling);
  }

 private:
  /// Searching so little for zeroes takes longer than it could save.
  static constexpr std::size_t kLongestPlainCopy = 3 * kPageSize;

  PerShard<GrowthStats> stats_;
};

}  // namespace heapsmith::span
