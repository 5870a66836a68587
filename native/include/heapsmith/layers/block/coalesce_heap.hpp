#pragma once

#include <bit>
#include <cstddef>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/layers/block/segregated_bins.hpp"
#include "heapsmith/layers/object/coalesceable_heap.hpp"

namespace heapsmith {

/// Whether a block's length, tag included, is rounded up to 16 bytes or to a whole size class.
enum class Rounding : unsigned char { none, to_class };

/// Approximate best fit over spans of `SpanSize`: it splits a free block to serve a request, and merges
/// a freed one with its free neighbours at once. `Classes` sorts the free blocks by length.
/// Empty spans beyond `MostIdle` bytes go back to the parent; the default is glibc's highest trim threshold.
template <SizeClasses Classes, Heap Super, Rounding Round = Rounding::none, std::size_t SpanSize = kMiB,
          std::size_t MostIdle = 64 * kMiB>
class CoalesceHeap : public Layer<Super> {
  static_assert(kIsCoalesceable<Super>,
                "CoalesceHeap needs boundary tags: make CoalesceableHeap its parent.");
  static_assert(Classes::size_of(0) <= TaggedBlock::kShortest,
                "The first size class must be at most 32 bytes.");

 public:
  static constexpr bool reuses_freed = true;

  using Layer<Super>::Layer;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    if (size > kMaxSize) {
      return nullptr;
    }
    const std::size_t length = length_for(size);
    void* found = bins_.take(length, [](const void* block) { return TaggedBlock(block).length(); });
    if (found == nullptr) [[unlikely]] {
      found = add_span(length);
    } else if (TaggedBlock(found).is_whole_span()) [[unlikely]] {
      --idle_spans_;
    }
    return found != nullptr ? use(TaggedBlock(found), length) : nullptr;
  }

  void free(void* address) noexcept {
    TaggedBlock block(address);
    absorb_next_if_free(block);
    if (block.follows_free()) {
      block.mark_merged();
      block = block.previous();
      bins_.remove(block.address(), block.length());
      block.absorb_next();
    }
    if (!block.is_whole_span() || keep_idle_span(block)) [[likely]] {
      shelve(block);
    }
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return TaggedBlock(block).usable_size();
  }

  /// For a block that has been freed, and whose place has not been handed out since.
  [[nodiscard]] static bool is_free(const void* block) noexcept { return TaggedBlock(block).is_free(); }

  /// In place where the block, with a free one after it, is long enough.
  [[nodiscard]] void* resize(void* address, std::size_t size) noexcept {
    const TaggedBlock block(address);
    const std::size_t reach = block.length() + (block.next().is_free() ? block.next().length() : 0);
    if (size > kMaxSize || length_for(size) > reach) {
      return resize_by_copy(*this, address, size);
    }
    absorb_next_if_free(block);
    return use(block, length_for(size));
  }

  void clear() noexcept {
    bins_ = {};
    idle_spans_ = 0;
    Super::clear();
  }

  bool trim() noexcept {
    const bool any = ReusesFreed<Super> && idle_spans_ > 0;
    if (any) {
      bins_.for_each(TaggedBlock::kShortest, [this](void* block) {
        if (TaggedBlock(block).is_whole_span()) {
          bins_.remove(block, TaggedBlock(block).length());
          Super::free(block);
        }
      });
      idle_spans_ = 0;
    }
    return heapsmith::trim(this->parent()) || any;
  }

  /// Adds one span with room for a block of `size`. Spans never merge with each other, so this is how
  /// to make a single heap of a whole buffer.
  [[nodiscard]] bool reserve(std::size_t size) noexcept {
    void* span = Super::malloc(size);
    if (span != nullptr) {
      ++idle_spans_;
      shelve(TaggedBlock(span));
    }
    return span != nullptr;
  }

 private:
  /// Left out of a span for the headers of the heaps above, so that it fills its pages exactly.
  static constexpr std::size_t kParentHeaders = 128;
  static_assert(SpanSize >= 2 * kParentHeaders, "A span must be at least 256 bytes.");

  static std::size_t length_for(std::size_t size) noexcept {
    const std::size_t length = TaggedBlock::length_for(size);
    const bool rounded = Round == Rounding::to_class && length <= kLargestClass<Classes>;
    return rounded ? align_up(Classes::size_of(Classes::at_least(length)), kMallocAlignment) : length;
  }

  void shelve(TaggedBlock block) noexcept {
    block.mark_free();
    bins_.insert(block.address(), block.length());
  }

  void absorb_next_if_free(TaggedBlock block) noexcept {
    if (const TaggedBlock next = block.next(); next.is_free()) {
      bins_.remove(next.address(), next.length());
      block.absorb_next();
    }
  }

  /// Requires a block that is in no bin and has no free block after it.
  void* use(TaggedBlock block, std::size_t length) noexcept {
    if (block.length() - length >= TaggedBlock::kShortest) {
      shelve(block.split(length));
    } else {
      block.mark_used();
    }
    return block.address();
  }

  [[gnu::noinline]] void* add_span(std::size_t length) noexcept {
    const std::size_t needed = length - TaggedBlock::kTagSize;
    // A block that outgrows a span gets a power of two, and so room to grow in place.
    const std::size_t roomy =
        needed < SpanSize - kParentHeaders ? SpanSize : std::bit_ceil(needed + kParentHeaders);
    void* span = Super::malloc(roomy - kParentHeaders);
    return span != nullptr ? span : Super::malloc(needed);
  }

  [[gnu::noinline]] bool keep_idle_span(TaggedBlock span) noexcept {
    if (!ReusesFreed<Super> || (idle_spans_ < MostIdle / SpanSize && span.length() <= SpanSize)) {
      ++idle_spans_;
      return true;
    }
    Super::free(span.address());
    return false;
  }

  SegregatedBins<Classes> bins_;
  std::size_t idle_spans_ = 0;
};

}  // namespace heapsmith
