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

/// Makes a heap of a source of spans: each block is one span, aligned to the unit, with no header.
template <span::Source Super>
class BlockHeap : public Super {
  using Asked = span::Note<std::size_t, Super>;

 public:
  static constexpr std::size_t notes_end = Asked::end;
  static constexpr std::size_t alignment = Super::unit;
  static constexpr bool thread_safe = true;

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return malloc_for(size, span::Filling::unknown); }

  /// For a caller that knows how the block will be used, and perhaps that it will be cut into `piece`s.
  [[nodiscard]] void* malloc_for(std::size_t size, span::Filling filling, std::size_t piece = 0) noexcept {
    return start_of(
        make(size, {.length = 0, .filling = filling, .piece = static_cast<std::uint32_t>(piece)}));
  }

  /// Whether a block was all zeroes when it was made.
  [[nodiscard]] bool began_as_zeroes(const void* block) noexcept { return span_of(block).reused == 0; }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return boundary <= kMaxSize ? start_of(make(size, {0, boundary > alignment ? boundary : 0})) : nullptr;
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    const span::Span* block = make(size, {.length = 0, .filling = span::Filling::zeroed});
    if (block != nullptr && block->sparse) {
      span::zero_sparingly(block->start, std::min(size, block->reused));
    } else if (block != nullptr) {
      std::memset(block->start, 0, std::min(size, block->reused));
    }
    return start_of(block);
  }

  void free(void* block) noexcept { this->give(span_of(block), span::Fate::keep); }
  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return span_of(block).length; }
  [[nodiscard]] bool owns(const void* block) noexcept { return this->find(block) != nullptr; }

  void add_usage(Usage& usage) noexcept {
    const Usage own = this->usage();
    usage = {usage.live + own.live, usage.kept + own.kept, usage.returned + own.returned};
  }

  /// Aborts unless `block` is live.
  [[nodiscard]] span::Span& span_of(const void* block) noexcept {
    span::Span* found = this->find(block);
    if (found == nullptr) [[unlikely]] {
      abort_on_invalid_free(block);
    }
    return *found;
  }

  /// Requires `size <= kMaxSize`.
  static constexpr std::size_t length_for(std::size_t size) noexcept {
    return align_up(std::max<std::size_t>(size, 1), alignment);
  }

 protected:
  /// The size that was last asked for.
  static std::size_t& asked(span::Span& block) noexcept { return Asked::of(block); }

  /// Fills in the request's length.
  [[gnu::always_inline]] span::Span* make(std::size_t size, span::Request&& request) noexcept {
    request.length = length_for(size);
    span::Span* block = size <= kMaxSize ? this->place(request) : nullptr;
    if (block != nullptr) {
      asked(*block) = size;
    }
    return block;
  }

  static void* start_of(const span::Span* block) noexcept {
    return block != nullptr ? block->start : nullptr;
  }
};

}  // namespace heapsmith
