#pragma once

// The growth of Weng, Uta and Rellermeyer's Brug, over spans.

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstring>

#include "heapsmith/core/shard_choice.hpp"
#include "heapsmith/span/block_heap.hpp"
#include "heapsmith/span/density.hpp"
#include "heapsmith/span/growth_stats.hpp"

namespace heapsmith {

/// A `BlockHeap` that resizes: into the room ahead where it can, by `mremap` where it must, and onto huge
/// pages once a growing block proves dense.
template <span::Source Parent>
class GrowthHeap : public BlockHeap<Parent> {
  using Super = BlockHeap<Parent>;
  using Span = span::Span;
  using From = span::From;
  using Paging = span::Paging;
  using Super::asked;

  struct Growth {
    span::Marks marks;  ///< where its last growth was warm
    bool on_trial;      ///< it has a huge page that it has yet to fill
    bool packed;        ///< it grows, but among fixed blocks and with no room
  };
  using Note = span::Note<Growth, Super>;

 public:
  static constexpr std::size_t notes_end = Note::end;

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return Super::malloc(size); }
  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept { return Super::malloc_zeroed(size); }
  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }
  [[nodiscard]] bool owns(const void* block) noexcept { return Super::owns(block); }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return Super::malloc_aligned(size, boundary);
  }

  void free(void* start) noexcept {
    Span& block = this->span_of(start);
    if (block.state == span::State::growing && block.length <= kLargestPacked) {
      freed_.own().set(std::min(freed_.own().value() + block.length, kLargestOnTrust));
    }
    discard(block, span::Fate::keep);
  }

  [[nodiscard]] void* resize(void* start, std::size_t size) noexcept {
    Span& block = this->span_of(start);
    if (size > block.length) [[unlikely]] {
      return size <= kMaxSize ? grow(block, size) : nullptr;
    }
    if (size < asked(block)) [[unlikely]] {
      shrink(block, size);
    }
    asked(block) = size;
    return start;
  }

  /// The shortest way for a block that grows by tiny steps, into capacity that it has. For any address;
  /// false, with nothing done, for all other cases.
  [[nodiscard, gnu::always_inline]] bool grow_within(const void* start, std::size_t size) noexcept {
    Span* block = this->find(start);
    if (block == nullptr || block->state != span::State::growing || size > block->length ||
        size <= asked(*block)) {
      return false;
    }
    asked(*block) = size;
    return true;
  }

  /// A growing block of `size` that starts with a copy of the `used` bytes at `source`; or null.
  [[nodiscard]] void* malloc_growing(std::size_t size, const void* source, std::size_t used) noexcept {
    Span* block = place_in_warm(size, used);
    if (block == nullptr && modest_step(used, size) && span::mostly_written(source, used)) {
      block = place_dense(size, used);
      block = block != nullptr ? block : place_packed(size, used);
    }
    block = block != nullptr ? block : place_apart(size, Paging::plain);
    return block != nullptr ? fill(*block, source, used) : nullptr;
  }

  /// Where the calling thread counts.
  [[nodiscard]] span::GrowthStats& own_stats() noexcept { return stats_.own(); }

  /// Of all threads.
  [[nodiscard]] span::GrowthStats stats() const noexcept {
    span::GrowthStats all;
    stats_.for_each([&](const span::GrowthStats& part) { all.add(part); });
    return all;
  }

 private:
  /// A block this full has earned its first huge page: at worst half of the page is waste.
  static constexpr std::size_t kProvenSize = kHugePageSize / 2;
  /// The small faults on the way to that size cost more than the whole huge page, so a few smaller
  /// blocks get one on trial. A wrong guess then wastes 16 MiB in all.
  static constexpr int kMostOnTrial = 8;
  static constexpr std::size_t kSmallestOnTrial = 128 * kKiB;
  /// From here the unused end of a huge page is a small share of a block.
  static constexpr std::size_t kLargestPacked = 4 * kHugePageSize;
  /// Capacity past the size, so that tiny steps rarely take the lock. It cannot be taken back.
  static constexpr std::size_t kMostSlack = 256 * kKiB;
  /// A shrink by this much goes straight back to the system.
  static constexpr std::size_t kLargeShrink = 2 * kMiB;
  /// With no evidence either way, a block may have as much warm memory as glibc would reuse for it.
  static constexpr std::size_t kLargestOnTrust = 32 * kMiB;

  /// A jump past four times the size is a reservation, of which the past says nothing.
  static bool modest_step(std::size_t from, std::size_t to) noexcept { return to / 4 <= from; }

  Paging dense_paging() noexcept {
    if constexpr (span::PagingSource<Parent>) {
      return Parent::dense_paging();
    }
    return Paging::batched;
  }

  bool dense(Span& block) noexcept {
    if (Note::of(block).marks.planted()) {
      return Note::of(block).marks.mostly_overwritten(block.start);
    }
    return this->is_huge(block.start + (asked(block) / 2)) ? span::mostly_written(block.start, asked(block))
                                                           : span::mostly_resident(block.start, asked(block));
  }

  /// Warm pages would stay resident in a block that does not use them.
  bool deserves_warm(Span& block, std::size_t size) noexcept {
    // It may have what others like it have just freed, as under glibc. One that lives on earns no more.
    const std::size_t left = freed_.own().value();
    if (size <= kLargestPacked && size - block.length <= left) {
      freed_.own().set(left - (size - block.length));
      return true;
    }
    const bool trusted = size <= kLargestOnTrust;
    return (trusted && !Note::of(block).marks.planted()) ||
           ((trusted || modest_step(asked(block), size)) && dense(block));
  }

  Span* place_growing(std::size_t size, From from, Paging paging) noexcept {
    Span* block = this->make(size, {.length = 0, .from = from, .growing = true, .paging = paging});
    own_stats().mapped.add(block != nullptr ? 1 : 0);
    return block;
  }

  /// For a block that already has `used` bytes.
  Span* place_in_warm(std::size_t size, std::size_t used) noexcept {
    Span* block = size <= kLargestOnTrust ? place_growing(size, From::warm, Paging::plain) : nullptr;
    if (block != nullptr) {
      Note::of(*block).marks.plant(block->start, align_up(used, kPageSize), align_down(size, kPageSize));
      own_stats().cache_hits.add();
    }
    return block;
  }

  /// Among other blocks after all, where no more mappings can be had.
  Span* place_apart(std::size_t size, Paging paging) noexcept {
    Span* block = place_growing(size, From::apart, paging);
    return block != nullptr ? block : place_growing(size, From::cold, Paging::plain);
  }

  /// For a block whose first `proven` bytes are dense: huge pages of its own, or null if it may not have one.
  Span* place_dense(std::size_t size, std::size_t proven) noexcept {
    if (size <= kSmallestOnTrial || dense_paging() != Paging::huge) {
      return nullptr;
    }
    const int trial = proven < kProvenSize ? 1 : 0;
    const bool allowed = on_trial_.fetch_add(trial, std::memory_order_relaxed) < kMostOnTrial || trial == 0;
    Span* block = allowed ? place_growing(align_up(size, kHugePageSize), From::apart, Paging::huge) : nullptr;
    if (block == nullptr) {
      on_trial_.fetch_sub(trial, std::memory_order_relaxed);
      return nullptr;
    }
    asked(*block) = size;
    Note::of(*block).on_trial = trial != 0;
    own_stats().huge.add();
    return block;
  }

  /// For a dense block that may not have huge pages of its own, since many grow at once. It shares those of
  /// the fixed blocks, and is copied as it grows; so its steps must be long. Or null.
  Span* place_packed(std::size_t size, std::size_t used) noexcept {
    const bool suits = size <= kLargestPacked && size >= used + (used / 4) && dense_paging() == Paging::huge;
    Span* block = suits ? this->make(size, {.length = 0, .filling = span::Filling::filled}) : nullptr;
    if (block != nullptr) {
      Note::of(*block).packed = true;
      Note::of(*block).marks.plant(block->start, align_up(used, kPageSize), align_down(size, kPageSize));
      own_stats().mapped.add();
    }
    return block;
  }

  void end_trial(Span& block) noexcept {
    if (Note::of(block).on_trial) {
      Note::of(block).on_trial = false;
      on_trial_.fetch_sub(1, std::memory_order_relaxed);
    }
  }

  void discard(Span& block, span::Fate fate) noexcept {
    end_trial(block);
    this->give(block, fate);
  }

  void* fill(Span& target, const void* source, std::size_t bytes) noexcept {
    own_stats().count_move(bytes);
    return std::memcpy(target.start, source, bytes);
  }

  void* move(Span& block, Span& target, span::Fate fate) noexcept {
    void* moved = fill(target, block.start, block.length);
    discard(block, fate);
    return moved;
  }

  void* grown(Span& block, std::size_t size, span::Counter& how) noexcept {
    how.add();
    own_stats().bytes_not_copied.add(asked(block));
    asked(block) = size;
    return block.start;
  }

  [[gnu::noinline]] void shrink(Span& block, std::size_t size) noexcept {
    const std::size_t spare = block.length - Super::length_for(size);
    if (spare > 0 && spare >= std::min(block.length / 8, kLargeShrink)) {
      Note::of(block).marks = {};
      this->truncate(block, block.length - spare,
                     spare >= kLargeShrink ? span::Fate::release : span::Fate::keep);
    }
  }

  [[gnu::noinline]] void* grow(Span& block, std::size_t size) noexcept {
    const std::size_t old_length = block.length;
    const std::size_t length =
        Super::length_for(std::max(size, old_length + std::min(old_length / 16, kMostSlack)));
    span::Request request{.length = length, .from = From::warm, .growing = !Note::of(block).packed};
    if (Note::of(block).on_trial && asked(block) >= kProvenSize && dense(block)) {
      end_trial(block);
    }
    // Copying less than a huge page is cheaper than the faults that it avoids; twice that, than those and
    // `mremap`.
    const bool cheap_to_copy = old_length < kHugePageSize;
    const bool warm_wanted = deserves_warm(block, size);
    if (warm_wanted && this->extend(block, request)) {
      Note::of(block).marks.plant(block.start, old_length, request.length);
      return grown(block, size, own_stats().in_place);
    }
    if (Span* target = warm_wanted && Note::of(block).packed ? place_packed(size, old_length) : nullptr) {
      return move(block, *target, span::Fate::keep);
    }
    Note::of(block).packed = false;
    request.growing = true;
    if (Span* target =
            warm_wanted && old_length < 2 * kHugePageSize ? place_in_warm(size, old_length) : nullptr) {
      return move(block, *target, span::Fate::keep);
    }
    const bool filling = modest_step(asked(block), size) && dense(block);
    // Marks that stand keep a sparse block from warm pages; where it gets cold ones, residency can tell.
    if (filling || !cheap_to_copy) {
      Note::of(block).marks = {};
    }
    request.from = warm_wanted ? From::anywhere : From::cold;
    request.paging = filling ? dense_paging() : Paging::plain;
    const bool was_huge = this->is_huge(block.end() - 1);
    if (request.paging == Paging::huge) {
      // It has all of its last huge page, which other blocks and the retention policy then leave alone.
      request.length += padding_to(block.start + request.length, kHugePageSize);
    }
    // Remapping a block out of huge pages that it shares would split them.
    const bool shares = was_huge && old_length < 2 * kHugePageSize && !is_aligned(block.start, kHugePageSize);
    if (filling && (cheap_to_copy || shares)) {
      // Small pages go, so that the next block does not find them resident and pass for dense.
      Span* target = place_dense(size, asked(block));
      target = target != nullptr ? target : place_packed(size, old_length);
      if (target != nullptr) {
        return move(block, *target, was_huge ? span::Fate::keep : span::Fate::release);
      }
      request.length = length;
      request.paging = std::min(request.paging, Paging::batched);
    }
    own_stats().huge.add(request.paging == Paging::huge && !was_huge ? 1 : 0);
    return grow_into_cold(block, size, request);
  }

  void* grow_into_cold(Span& block, std::size_t size, const span::Request& request) noexcept {
    if (this->extend(block, request)) {
      return grown(block, size, own_stats().in_place);
    }
    if (!this->remap(block, request)) {
      // The kernel may hold the block as several mappings, or the program may have split it with advice of
      // its own.
      if (Span* target = place_apart(size, request.paging)) {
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

  std::atomic<int> on_trial_{0};
  PerShard<Gauge> freed_;  ///< by blocks that had grown, and not yet taken by others
  PerShard<span::GrowthStats> stats_;
};

}  // namespace heapsmith
