#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"
#include "heapsmith/span/density.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith {

/// Makes a heap of a source of spans: each block is one span, with no header. It is aligned to the unit; or
/// with a fine one, as by `malloc`.
///
/// With a fine unit, *short* blocks lie close together. Longer ones have pages of their own, so that `mremap`
/// can move them. Arrays that all started on a page would fight for the same sets of the cache when they are
/// read side by side. So a short block is an odd number of cache lines long, and a longer one starts after a
/// *lead* of a few. A short one has a lead within its first line, or all would miss in the same row. The idea
/// is Jeff Bonwick's slab colouring.
template <span::Source Super>
class BlockHeap : public Super {
  using Span = span::Span;

  struct Extent {
    std::size_t asked : 52;  ///< no more has ever been mapped
    std::size_t lead : 12;
  };
  using Note = span::Note<Extent, Super>;

 public:
  static constexpr std::size_t notes_end = Note::end;
  static constexpr std::size_t alignment = Super::unit < kPageSize ? kMallocAlignment : Super::unit;
  static constexpr bool thread_safe = true;

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return start_of(make(size, {.length = 0})); }

  /// For a caller that knows how the block will be used, and perhaps that it will be cut into `piece`s. With
  /// a fine unit too, the block can carry a label.
  [[nodiscard]] void* malloc_for(std::size_t size, span::Filling filling, std::size_t piece = 0) noexcept {
    size = kFine && size <= kMaxSize ? align_up(std::max<std::size_t>(size, 1), span::kLabelUnit) : size;
    Span* block = make(size, {.length = kFine ? size : 0,
                              .boundary = kFine ? span::kLabelUnit : 0,
                              .filling = filling,
                              .piece = static_cast<std::uint32_t>(piece)});
    if (block == nullptr) {
      return nullptr;
    }
    // For want of records it may have kept more than was asked, and a label would then cover its neighbour.
    if (kFine && block->length != size) [[unlikely]] {
      this->give(*block, span::Fate::keep);
      return nullptr;
    }
    // So that its first piece is never taken for a block with capacity to spare.
    set_asked(*block, block->length);
    return block->start;
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return boundary <= kMaxSize
               ? start_of(make(size, {0, boundary > kUnit ? boundary : 0, span::Filling::aligned}))
               : nullptr;
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    Span* block = make(size, {.length = 0, .filling = span::Filling::zeroed});
    if (block != nullptr && block->sparse) {
      span::zero_sparingly(start_of(block), std::min(size, reused_in(*block)));
    } else if (block != nullptr) {
      std::memset(start_of(block), 0, std::min(size, reused_in(*block)));
    }
    return start_of(block);
  }

  void free(void* block) noexcept { this->give(span_of(block), span::Fate::keep); }
  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return capacity_of(span_of(block)); }
  [[nodiscard]] bool owns(const void* block) noexcept { return look_up(block) != nullptr; }

  /// The size that a block was last given.
  [[nodiscard]] std::size_t asked_size(const void* block) noexcept { return asked(span_of(block)); }

  /// From now on a block of `malloc_for` goes by `address`, which is in its first page.
  void rename(void* address) noexcept
    requires(Super::unit < kPageSize)
  {
    Span& block = *this->find_near(address);
    Note::of(block).lead = address_of(address) % kPageSize;
    set_asked(block, capacity_of(block));
  }

  void add_usage(Usage& usage) noexcept {
    const Usage own = this->usage();
    usage = {usage.live + own.live, usage.kept + own.kept, usage.returned + own.returned};
  }

  /// Aborts unless `block` is live.
  [[nodiscard, gnu::always_inline]] Span& span_of(const void* block) noexcept {
    Span* found = look_up(block);
    if (found == nullptr) [[unlikely]] {
      abort_on_invalid_free(block);
    }
    return *found;
  }

  /// Requires `size <= kMaxSize`.
  static std::size_t length_for(std::size_t size) noexcept {
    return is_short(size) ? odd_length_for(size)
                          : align_up(std::max<std::size_t>(size, 1), span::cold_unit<kUnit>());
  }

 protected:
  static constexpr std::size_t kUnit = Super::unit;
  static constexpr bool kFine = kUnit < kPageSize;

  /// From there on, a lead and whole pages cost a twentieth at most.
  static constexpr bool is_short(std::size_t size) noexcept { return kFine && size < span::kLeastMapped; }

  static constexpr std::size_t odd_length_for(std::size_t size) noexcept {
    return align_up(std::max(size, kPageSize), kUnit) | kUnit;
  }

  /// The size that was last asked for.
  static std::size_t asked(Span& block) noexcept { return Note::of(block).asked; }
  static void set_asked(Span& block, std::size_t size) noexcept { Note::of(block).asked = size; }

  static std::size_t lead_of(Span& block) noexcept { return kFine ? Note::of(block).lead : 0; }
  static void drop_lead(Span& block) noexcept { Note::of(block).lead = 0; }
  static std::size_t capacity_of(Span& block) noexcept { return block.length - lead_of(block); }
  static std::byte* start_of(Span* block) noexcept {
    return block != nullptr ? block->start + lead_of(*block) : nullptr;
  }

  /// The leading bytes that were warm when the block got its place.
  static std::size_t reused_in(Span& block) noexcept {
    return block.reused - std::min(block.reused, lead_of(block));
  }

  /// For any address; or null.
  [[gnu::always_inline]] Span* look_up(const void* block) noexcept {
    if constexpr (kFine) {
      Span* found = this->find_near(block);
      return start_of(found) == block ? found : nullptr;
    } else {
      return this->find(block);
    }
  }

  /// Fills in the request's length, unless it has one.
  [[gnu::always_inline]] Span* make(std::size_t size, span::Request&& request) noexcept {
    const bool may_lead = kFine && request.boundary == 0;
    const std::size_t in_line = request.filling != span::Filling::aligned ? kCacheLine - kMallocAlignment : 0;
    if (is_short(size)) {
      request.length = may_lead ? odd_length_for(size + in_line) : align_up(std::max(size, kPageSize), kUnit);
    } else if (request.length == 0) {
      request.length = length_for(size + (may_lead ? kLeastSpare : 0));
      request.boundary = kFine ? std::max(request.boundary, page_size()) : request.boundary;
    }
    Span* block = size <= kMaxSize ? this->place(request) : nullptr;
    if (block != nullptr) {
      const std::size_t turn = address_of(block->start) / kCacheLine * kMallocAlignment;
      const std::size_t lead =
          block->is_whole_pages() ? lead_for(*block, block->length - size) : turn & in_line;
      Note::of(*block) = {size, may_lead ? lead : 0};
    }
    return block;
  }

 private:
  /// Half of a first-level cache's sets.
  static constexpr std::size_t kLeastSpare = 31 * kCacheLine;

  /// By the address, so that a block that comes and goes keeps its pages and its cache lines.
  static std::size_t lead_for(const Span& block, std::size_t spare) noexcept {
    constexpr std::uint64_t kGolden = 0x9E3779B97F4A7C15U;
    // A short header still lies in one page.
    constexpr std::size_t kMostLead = kPageSize - (8 * kCacheLine);
    const std::uint64_t once = address_of(block.start) / kPageSize * kGolden;
    const std::uint64_t turn = (once ^ (once >> 32U)) * kGolden >> 32U;
    return (turn * ((std::min(spare, kMostLead) / kCacheLine) + 1) >> 32U) * kCacheLine;
  }
};

}  // namespace heapsmith
