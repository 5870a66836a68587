#pragma once

#include <algorithm>
#include <cstddef>
#include <cstring>

#include "heapsmith/brug/density.hpp"
#include "heapsmith/brug/extent_store.hpp"
#include "heapsmith/brug/settings.hpp"
#include "heapsmith/brug/stats.hpp"
#include "heapsmith/core/pages.hpp"
#include "heapsmith/core/usage.hpp"

namespace heapsmith::brug {

/// Page-aligned blocks with no header, carved from mappings whose freed parts stay warm for reuse.
/// Its destructor gives the cache back; blocks that are still live stay mapped.
class MappedHeap {
 public:
  static constexpr std::size_t alignment = kPageSize;
  static constexpr bool thread_safe = true;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    const Extent* block = place_fixed(size);
    return block != nullptr ? block->start : nullptr;
  }

  /// Very large zeroed blocks are mostly sparse tables, and cold pages are zero at no cost.
  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    const Extent* block = size > CacheBudget::kLargestShared
                              ? place_in_new_mapping(size, Use::fixed, default_paging())
                              : place_fixed(size);
    if (block == nullptr) {
      return nullptr;
    }
    zero_sparingly(block->start, std::min(size, block->warm));
    return block->start;
  }

  void free(void* block) noexcept { store_.release(extent_of(block), Fate::cache); }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return extent_of(block).length; }

  [[nodiscard]] bool owns(const void* block) noexcept {
    return is_aligned(block, kPageSize) && store_.find(block) != nullptr;
  }

  bool trim() noexcept { return store_.purge(); }

  void add_usage(Usage& usage) noexcept {
    usage.live += store_.live_bytes();
    usage.kept += store_.warm_bytes();
  }

  /// Lets idle memory expire. Brug has no thread of its own, so outer layers call this now and then.
  void age() noexcept { store_.age(); }

  void before_fork() noexcept { store_.before_fork(); }

  /// A child's cache would be copy-on-write, so it is not warm, and holding it makes the parent copy.
  /// Returns whether the cache was dropped.
  bool after_fork(bool in_child) noexcept {
    const bool dropped = store_.after_fork() && in_child;
    if (dropped) {
      store_.purge();
    }
    return dropped;
  }

  /// Requires that no other thread is using the heap.
  void configure(const Settings& settings) noexcept { store_.settings = settings; }

  [[nodiscard]] const Settings& settings() const noexcept { return store_.settings; }
  [[nodiscard]] Stats& stats() noexcept { return stats_; }

  /// The free memory that may be resident.
  [[nodiscard]] std::size_t cached_bytes() noexcept { return store_.warm_bytes(); }

 protected:
  [[nodiscard]] ExtentStore& store() noexcept { return store_; }
  [[nodiscard]] Extent& extent_of(const void* block) noexcept { return *store_.find(block); }

  /// Without advice, a system that has huge pages always on would use them whatever the setting says.
  [[nodiscard]] Paging default_paging() const noexcept {
    return settings().huge_pages ? Paging::unadvised : Paging::never_huge;
  }

  /// A block from the cache, or null.
  [[nodiscard]] Extent* place_in_cache(std::size_t size, Use use) noexcept {
    Extent* block = size <= kMaxSize ? store_.take(length_for(size), use) : nullptr;
    if (block != nullptr) {
      block->size = size;
      block->marks = {};
      stats_.mapped.add();
      stats_.cache_hits.add(block->warm == block->length ? 1 : 0);
    }
    return block;
  }

  /// A block in a new mapping with `paging`, or null.
  [[nodiscard]] Extent* place_in_new_mapping(std::size_t size, Use use, Paging paging) noexcept {
    return size <= kMaxSize ? place_in(store_.make_empty(), size, use, paging) : nullptr;
  }

  /// Makes a detached extent, which may be empty, at least `length` long, with room and `paging`.
  /// When addresses run short, the room gives way, and then the cache. On false the extent is as it was.
  [[nodiscard]] bool reshape(Extent& extent, std::size_t length, Use use, Paging paging) noexcept {
    if (extent.length < length && !stretch_roomily(extent, length + store_.room_for(length, use), paging) &&
        !stretch(extent, length) && !(store_.purge() && stretch(extent, length))) {
      return false;
    }
    // Advice cannot be withdrawn, only reversed.
    if (paging == Paging::unadvised && extent.paging != Paging::unadvised) {
      paging = Paging::never_huge;
    }
    if (paging != extent.paging) {
      pages::advise(extent.start, extent.length,
                    paging == Paging::huge ? pages::Advice::huge : pages::Advice::never_huge);
      extent.paging = paging;
    }
    return true;
  }

  /// Requires `size <= kMaxSize`.
  static std::size_t length_for(std::size_t size) noexcept {
    return align_up(std::max<std::size_t>(size, 1), kPageSize);
  }

 private:
  Extent* place_fixed(std::size_t size) noexcept {
    Extent* block = place_in_cache(size, Use::fixed);
    if (block == nullptr && size <= kMaxSize) {
      // An idle mapping that is too short still has warm pages to offer.
      block = place_in(store_.take_idle_mapping(length_for(size)), size, Use::fixed, default_paging());
    }
    return block != nullptr ? block : place_in_new_mapping(size, Use::fixed, default_paging());
  }

  /// Makes a block of a detached extent, or gives the extent up. Null passes through.
  Extent* place_in(Extent* extent, std::size_t size, Use use, Paging paging) noexcept {
    if (extent == nullptr) {
      return nullptr;
    }
    if (!reshape(*extent, length_for(size), use, paging)) {
      store_.abandon(*extent);
      return nullptr;
    }
    extent->size = size;
    extent->marks = {};
    store_.attach(*extent, length_for(size), use);
    stats_.mapped.add();
    return extent;
  }

  static bool adopt(Extent& extent, std::byte* start, std::size_t length) noexcept {
    if (start != nullptr) {
      extent.start = start;
      extent.length = length;
    }
    return start != nullptr;
  }

  /// The plain way, which needs no more addresses than glibc does.
  static bool stretch(Extent& extent, std::size_t length) noexcept {
    return adopt(extent,
                 extent.length == 0 ? pages::map(length) : pages::remap(extent.start, extent.length, length),
                 length);
  }

  /// Ends on a huge-page boundary where there are huge pages to keep or to get.
  static bool stretch_roomily(Extent& extent, std::size_t length, Paging paging) noexcept {
    // A wild request is likely to be refused, and a refused aligned move can lose its target.
    const bool wild = extent.length > 0 && length > kGiB && length / 8 > extent.length;
    if (wild || (paging != Paging::huge && extent.length < kHugePageSize)) {
      return stretch(extent, length);
    }
    length = align_up(address_of(extent.start) + length, kHugePageSize) - address_of(extent.start);
    return adopt(extent,
                 extent.length == 0 ? pages::map_huge_aligned(length)
                                    : pages::remap_keeping_huge_pages(extent.start, extent.length, length),
                 length) ||
           stretch(extent, length);
  }

  ExtentStore store_;
  Stats stats_;
};

}  // namespace heapsmith::brug
