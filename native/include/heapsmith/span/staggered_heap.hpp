#pragma once

#include <cstddef>
#include <cstdint>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/shard_choice.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"
#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith {

/// Starts each block of a `GrowthHeap` a few cache lines into its span. Arrays that all start on a page would
/// fight for the same sets of the cache when they are read side by side. The idea is Jeff Bonwick's slab
/// colouring. Aligned blocks, and those of `malloc_for`, start where their spans do.
template <class Super>
class StaggeredHeap : public Super {
  using Span = span::Span;
  using Offset = span::Note<std::uint16_t, Super>;

 public:
  static constexpr std::size_t notes_end = Offset::end;
  static constexpr std::size_t alignment = kCacheLine;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    return make(size, [&](std::size_t offset) { return Super::malloc(size + offset); });
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return make(size, [&](std::size_t offset) { return Super::malloc_zeroed(size + offset); });
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return boundary <= alignment ? malloc(size) : Super::malloc_aligned(size, boundary);
  }

  [[nodiscard]] void* malloc_growing(std::size_t size, const void* source, std::size_t used) noexcept {
    return make(
        size, [&](std::size_t offset) { return Super::malloc_growing(size + offset, source, used, offset); });
  }

  [[gnu::noinline]] void free(void* block) noexcept {
    Span& span = span_of(block);
    // A block that comes and goes keeps its offset, and so its pages and its cache lines.
    if (Gauge& turn = turns_.own(); Offset::of(span) == offset_at(turn.value() - 1) && turn.value() > 0) {
      turn.subtract(1);
    }
    Super::free(span.start);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    Span& span = span_of(block);
    const std::size_t offset = Offset::of(span);
    const std::byte* const start = span.start;
    void* moved = size <= kMaxSize ? Super::resize(span.start, size + offset) : nullptr;
    return moved != start ? shift(moved, offset) : block;
  }

  [[nodiscard, gnu::always_inline]] bool grow_within(const void* block, std::size_t size) noexcept {
    Span* span = find_staggered(block);
    return span != nullptr && size <= kMaxSize && Super::grow_within(*span, size + Offset::of(*span));
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    Span& span = span_of(block);
    return span.length - Offset::of(span);
  }

  [[nodiscard]] bool owns(const void* block) noexcept { return find_staggered(block) != nullptr; }
  [[nodiscard]] bool is_scratch(const void* block) noexcept {
    return Super::is_scratch(span_of(block).start);
  }

  /// From now on a block goes by `address`, which is in its first page.
  void rename(void* address) noexcept {
    const std::size_t offset = address_of(address) % kPageSize;
    shift(static_cast<std::byte*>(address) - offset, offset);
  }

 private:
  /// Neighbours are far apart, so that a processor which fetches the next line too still has sets to spare.
  static constexpr std::size_t kStride = 5 * kCacheLine;

  /// Only a lone block has none, so that equal ones have spans of equal lengths.
  static constexpr std::size_t offset_at(std::size_t turn) noexcept {
    constexpr std::size_t kTurns = (kPageSize / kCacheLine) - 1;
    return turn > 0 ? (((turn - 1) % kTurns) + 1) * kStride % kPageSize : 0;
  }

  template <class Make>
  [[gnu::always_inline]] void* make(std::size_t size, Make make) noexcept {
    Gauge& turn = turns_.own();
    const std::size_t offset = offset_at(turn.value());
    void* start = size <= kMaxSize ? make(offset) : nullptr;
    turn.add(start != nullptr ? 1 : 0);
    return shift(start, offset);
  }

  void* shift(void* start, std::size_t offset) noexcept {
    if (start == nullptr || offset == 0) {
      return start;
    }
    Offset::of(Super::span_of(start)) = static_cast<std::uint16_t>(offset);
    return static_cast<std::byte*>(start) + offset;
  }

  [[gnu::always_inline]] Span* find_staggered(const void* block) noexcept {
    const std::size_t offset = address_of(block) % kPageSize;
    Span* span = this->find(static_cast<const std::byte*>(block) - offset);
    return span != nullptr && Offset::of(*span) == offset ? span : nullptr;
  }

  [[gnu::always_inline]] Span& span_of(const void* block) noexcept {
    Span* span = find_staggered(block);
    if (span == nullptr) [[unlikely]] {
      abort_on_invalid_free(block);
    }
    return *span;
  }

  PerShard<Gauge> turns_;
};

}  // namespace heapsmith
