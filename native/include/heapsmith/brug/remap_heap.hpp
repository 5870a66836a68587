#pragma once

#include <algorithm>
#include <atomic>
#include <concepts>
#include <cstddef>
#include <cstring>

#include "heapsmith/brug/density.hpp"
#include "heapsmith/brug/mapped_heap.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/host.hpp"

namespace heapsmith::brug {

/// Resizes mapped blocks: into the room ahead where it can, by `mremap` where it must, and onto huge
/// pages once a growing block proves dense.
template <std::derived_from<MappedHeap> Super>
class RemapHeap : public Super {
 public:
  [[nodiscard]] void* malloc(std::size_t size) noexcept { return Super::malloc(size); }
  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept { return Super::malloc_zeroed(size); }
  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }
  [[nodiscard]] bool owns(const void* block) noexcept { return Super::owns(block); }

  void free(void* block) noexcept {
    end_trial(this->extent_of(block));
    Super::free(block);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    Extent& extent = this->extent_of(block);
    if (size > extent.length) [[unlikely]] {
      return size <= kMaxSize && !this->store().interrupted() ? grow(extent, size) : nullptr;
    }
    if (size < extent.size) [[unlikely]] {
      shrink(extent, size);
    }
    extent.size = size;
    return block;
  }

  /// A growing block of `size` that starts with a copy of the `used` bytes at `source`; or null.
  [[nodiscard]] void* malloc_growing(std::size_t size, const void* source, std::size_t used) noexcept {
    Extent* block = place_in_warm(size, used);
    if (block == nullptr && modest_step(used, size) && huge_pages_wanted(size) &&
        mostly_written(source, used)) {
      block = place_on_huge_pages(size, used);
    }
    if (block == nullptr) {
      block = this->place_in_new_mapping(size, Use::growing, this->default_paging());
    }
    return block != nullptr ? fill(*block, source, used) : nullptr;
  }

 private:
  /// A block this full has earned its first huge page: at worst half of the page is waste.
  static constexpr std::size_t kProvenSize = kHugePageSize / 2;
  /// The small faults on the way to that size cost more than the whole huge page, so a few smaller
  /// blocks get one on trial. A wrong guess then wastes 16 MiB in all.
  static constexpr int kMostOnTrial = 8;
  static constexpr std::size_t kSmallestOnTrial = 128 * kKiB;
  /// Capacity past the size, so that tiny steps rarely take the lock. It cannot be taken back.
  static constexpr std::size_t kMostSlack = 256 * kKiB;
  /// A shrink by this much goes straight back to the system.
  static constexpr std::size_t kLargeShrink = 2 * kMiB;

  /// A jump past four times the size is a reservation, of which the past says nothing.
  static bool modest_step(std::size_t from, std::size_t to) noexcept { return to / 4 <= from; }

  static bool dense(Extent& block) noexcept {
    if (block.marks.planted()) {
      return block.marks.mostly_overwritten(block.start);
    }
    return block.paging == Paging::huge ? mostly_written(block.start, block.size)
                                        : mostly_resident(block.start, block.size);
  }

  /// Warm pages would stay resident in a block that does not use them. With no evidence either way, a
  /// block may have as many as glibc would reuse for it.
  static bool deserves_warm(Extent& block, std::size_t size) noexcept {
    const bool shared_size = size <= CacheBudget::kLargestShared;
    if (block.marks.planted() || !shared_size) {
      return (shared_size || modest_step(block.size, size)) && dense(block);
    }
    return true;
  }

  /// For a block that already has `used` bytes.
  Extent* place_in_warm(std::size_t size, std::size_t used) noexcept {
    Extent* block = this->place_in_cache(size, Use::growing);
    if (block != nullptr) {
      block->marks.plant(block->start, align_up(used, kPageSize), block->length);
    }
    return block;
  }

  bool huge_pages_wanted(std::size_t size) noexcept {
    return size > kSmallestOnTrial && this->settings().huge_pages && host::huge_pages_available();
  }

  void end_trial(Extent& block) noexcept {
    if (block.on_trial) {
      block.on_trial = false;
      on_trial_.fetch_sub(1, std::memory_order_relaxed);
    }
  }

  /// For a block whose first `proven` bytes are dense. Null if it would need a trial and none is free.
  Extent* place_on_huge_pages(std::size_t size, std::size_t proven) noexcept {
    const int trial = proven < kProvenSize ? 1 : 0;
    const bool allowed = on_trial_.fetch_add(trial, std::memory_order_relaxed) < kMostOnTrial || trial == 0;
    Extent* block = allowed ? this->place_in_new_mapping(size, Use::growing, Paging::huge) : nullptr;
    if (block == nullptr) {
      on_trial_.fetch_sub(trial, std::memory_order_relaxed);
      return nullptr;
    }
    block->on_trial = trial != 0;
    this->stats().huge.add();
    return block;
  }

  void* fill(Extent& target, const void* source, std::size_t bytes) noexcept {
    this->stats().count_move(bytes);
    return std::memcpy(target.start, source, bytes);
  }

  void* move(Extent& block, Extent& target, Fate fate) noexcept {
    void* moved = fill(target, block.start, block.length);
    end_trial(block);
    this->store().release(block, fate);
    return moved;
  }

  void* grown(Extent& block, std::size_t size, Counter& how) noexcept {
    how.add();
    this->stats().bytes_not_copied.add(block.size);
    block.size = size;
    return block.start;
  }

  [[gnu::noinline]] void shrink(Extent& block, std::size_t size) noexcept {
    const std::size_t length = Super::length_for(size);
    const std::size_t spare = block.length - length;
    if (spare > 0 && spare >= std::min(block.length / 8, kLargeShrink) && !this->store().interrupted()) {
      block.marks = {};
      this->store().truncate(block, length, spare >= kLargeShrink ? Fate::unmap : Fate::cache);
    }
  }

  [[gnu::noinline]] void* grow(Extent& block, std::size_t size) noexcept {
    const std::size_t length =
        Super::length_for(std::max(size, block.length + std::min(block.length / 16, kMostSlack)));
    if (block.on_trial && block.size >= kProvenSize && dense(block)) {
      end_trial(block);
    }
    // Copying less than a huge page is cheaper than the faults that it avoids.
    const bool cheap_to_copy = block.length < kHugePageSize;
    if (!deserves_warm(block, size)) {
      this->store().give_up_room(block);
    } else if (const std::size_t from = block.length; this->store().extend(block, length, true)) {
      block.marks.plant(block.start, from, length);
      return grown(block, size, this->stats().in_place);
    } else if (Extent* target = cheap_to_copy ? place_in_warm(size, from) : nullptr) {
      return move(block, *target, Fate::cache);
    }
    const bool filling = modest_step(block.size, size) && dense(block);
    // Marks that stand keep a sparse block from warm pages; where it gets cold ones, residency can tell.
    if (filling || !cheap_to_copy) {
      block.marks = {};
    }
    bool huge = filling && huge_pages_wanted(size);
    if (huge && cheap_to_copy && block.paging != Paging::huge) {
      // Unmapped, so that the next block does not find these pages resident and pass for dense.
      if (Extent* target = place_on_huge_pages(size, block.size)) {
        return move(block, *target, Fate::unmap);
      }
      huge = false;
    }
    void* result = grow_into_cold(block, size, length, huge);
    if (result != nullptr && filling && !huge) {
      populate(this->extent_of(result));
    }
    return result;
  }

  void* grow_into_cold(Extent& block, std::size_t size, std::size_t length, bool huge) noexcept {
    const bool was_huge = block.paging == Paging::huge;
    if (huge == was_huge && this->store().extend(block, length, false)) {
      return grown(block, size, this->stats().in_place);
    }
    const std::size_t old_length = block.length;
    const Use old_use = block.use;
    const Paging paging = huge ? Paging::huge : this->default_paging();
    this->store().detach(block);
    const std::size_t old_span = block.length;
    if (!this->reshape(block, length, Use::growing, paging)) {
      // The program may have split the mapping with advice of its own, so it is not fit to be reused.
      this->store().attach(block, old_length, old_use);
      Extent* target = this->place_in_new_mapping(size, Use::growing, paging);
      return target != nullptr ? move(block, *target, Fate::unmap) : nullptr;
    }
    if (huge) {
      collapse_at(block, was_huge ? old_span : block.warm);
      this->stats().huge.add(was_huge ? 0 : 1);
    }
    const bool remapped = block.length != old_span;
    thread_stats.remaps += remapped ? 1 : 0;
    this->store().attach(block, length, Use::growing);
    return grown(block, size, remapped ? this->stats().remaps : this->stats().in_place);
  }

  /// A huge page's worth that already has small pages below `offset` would go on in small pages.
  static void collapse_at(Extent& extent, std::size_t offset) noexcept {
    const std::size_t into_page = address_of(extent.start + offset) % kHugePageSize;
    if (into_page > 0 && into_page <= offset && offset - into_page + kHugePageSize <= extent.length) {
      pages::advise(extent.start + offset - into_page, kHugePageSize, pages::Advice::collapse);
    }
  }

  /// One call maps small pages faster than a fault for each. The program may stop short of the end,
  /// so this risks no more than a huge page would, or an eighth of the block.
  static void populate(Extent& block) noexcept {
    const std::size_t most = std::max(kHugePageSize, align_down(block.length / 8, kPageSize));
    if (block.warm < block.length) {
      pages::advise(block.start + block.warm, std::min(block.length - block.warm, most),
                    pages::Advice::populate);
    }
  }

  std::atomic<int> on_trial_{0};
};

}  // namespace heapsmith::brug
