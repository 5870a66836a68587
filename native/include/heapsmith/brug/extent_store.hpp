#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <mutex>
#include <span>
#include <utility>

#include "heapsmith/brug/block_table.hpp"
#include "heapsmith/brug/cache_budget.hpp"
#include "heapsmith/brug/extent.hpp"
#include "heapsmith/brug/extent_pool.hpp"
#include "heapsmith/brug/settings.hpp"
#include "heapsmith/brug/warm_cache.hpp"
#include "heapsmith/core/host.hpp"
#include "heapsmith/core/lock.hpp"
#include "heapsmith/core/pages.hpp"

namespace heapsmith::brug {

/// What becomes of memory that a block gives up.
enum class Fate : std::uint8_t { cache, unmap };

/// The books of all mapped memory, behind one lock. It maps nothing for blocks; it unmaps what the
/// budget no longer allows, after each change and outside the lock. Lengths are multiples of a page.
/// A signal handler that has `interrupted` a change can only `find`: nothing is on offer, and a release is
/// lost.
class ExtentStore {
 public:
  Settings settings;

  constexpr ExtentStore() noexcept = default;
  ExtentStore(const ExtentStore&) = delete;
  ExtentStore& operator=(const ExtentStore&) = delete;
  ~ExtentStore() { purge(); }

  [[nodiscard]] Extent* find(const void* address) noexcept { return table_.find(address, lock_); }

  [[nodiscard]] bool interrupted() const noexcept { return lock_.interrupted(); }

  /// A block out of the cache, or null.
  [[nodiscard]] Extent* take(std::size_t length, Use use) noexcept {
    if (interrupted()) {
      return nullptr;
    }
    Change change(*this);
    Extent* extent = use == Use::growing ? cache_.warmest(length) : cache_.best_fit(length);
    if (extent == nullptr || !budget_.may_inherit(length, extent->warm, settings)) {
      return nullptr;
    }
    inherit(*extent, length);
    settle(change, *extent, length, use);
    table_.insert(*extent);
    return extent;
  }

  /// A whole idle mapping, detached, that is worth stretching for a block of `length`; or null.
  [[nodiscard]] Extent* take_idle_mapping(std::size_t length) noexcept {
    if (interrupted()) {
      return nullptr;
    }
    const std::lock_guard guard(lock_);
    Extent* extent = cache_.warmest(std::max(length / 8, kPageSize));
    if (extent == nullptr || extent->below != nullptr || extent->above != nullptr ||
        !budget_.may_inherit(length, extent->warm, settings)) {
      return nullptr;
    }
    inherit(*extent, length);
    return extent;
  }

  /// A detached extent with no memory yet, or null.
  [[nodiscard]] Extent* make_empty() noexcept {
    if (interrupted()) {
      return nullptr;
    }
    const std::lock_guard guard(lock_);
    return pool_.make(nullptr, 0, Paging::unadvised);
  }

  /// Takes a block and its room off the books as one isolated extent, for its owner to remap.
  void detach(Extent& block) noexcept {
    const std::lock_guard guard(lock_);
    table_.remove(block);
    reopen(block);
    block.isolate();
  }

  /// Puts a detached extent on the books as a block of `length`, with the rest free.
  void attach(Extent& extent, std::size_t length, Use use) noexcept {
    Change change(*this);
    settle(change, extent, length, use);
    table_.insert(extent);
  }

  /// Gives a detached extent, and any memory that it has, back.
  void abandon(Extent& extent) noexcept {
    Change change(*this);
    budget_.remove_credit(std::exchange(extent.on_credit, 0));
    change.drop(extent);
  }

  /// Grows a block into the free extent above, if that is long enough, or with `warm_only` warm enough.
  [[nodiscard]] bool extend(Extent& block, std::size_t length, bool warm_only) noexcept {
    Change change(*this);
    const Extent* room = block.free_above();
    if (room == nullptr || block.length + (warm_only ? room->warm : room->length) < length) {
      return false;
    }
    reopen(block);
    settle(change, block, length, block.use);
    return true;
  }

  /// Leaves the warm extent above a block to other blocks, and ends the block's mapping.
  void give_up_room(Extent& block) noexcept {
    const Change change(*this);
    if (Extent* room = block.free_above(); room != nullptr && room->warm > kHugePageSize) {
      cache_.remove(*room);
      block.end_mapping();
      cache_.insert(*room, change.now_ms);
    }
  }

  /// Shrinks a block. It has stopped growing, so its room goes the same way as its tail.
  void truncate(Extent& block, std::size_t length, Fate fate) noexcept {
    Change change(*this);
    const std::size_t spare = block.length - length;
    block.warm = block.length;
    block.use = Use::fixed;
    if (Extent* tail = cut(change, block, length)) {
      retire(change, *tail, fate);
    } else {
      budget_.remove_live(spare);
    }
  }

  void release(Extent& block, Fate fate) noexcept {
    if (interrupted()) {
      return;
    }
    Change change(*this);
    table_.remove(block);
    budget_.remove_credit(std::exchange(block.on_credit, 0));
    retire(change, block, fate);
  }

  /// Unmaps every free extent. Returns whether there was one.
  bool purge() noexcept {
    if (interrupted()) {
      return false;
    }
    Change change(*this);
    change.address_limit = 0;
    return cache_.bytes() > 0;
  }

  /// Unmaps what has been idle for too long. Cheap when there is nothing to do.
  void age() noexcept {
    const std::uint64_t due = next_expiry_ms_.load(std::memory_order_relaxed);
    if (due != 0 && host::coarse_milliseconds() >= due && !interrupted()) {
      const Change change(*this);
    }
  }

  /// The free space to map after a new or moved block: for its own growth, or for later blocks.
  [[nodiscard]] std::size_t room_for(std::size_t length, Use use) noexcept {
    const std::size_t address_space = host::address_space_limit();
    const std::lock_guard guard(lock_);
    budget_.set_address_space(address_space);
    std::size_t room = std::min(length, kMostRoomAhead);
    if (use == Use::fixed) {
      room =
          length <= CacheBudget::kLargestShared ? std::min(budget_.live(), CacheBudget::kMostSharedRoom) : 0;
    }
    return align_down(std::min(room, budget_.address_limit(settings) / 2), kPageSize);
  }

  [[nodiscard]] std::size_t warm_bytes() noexcept {
    return lock_.around([this] { return cache_.warm_bytes(); });
  }

  [[nodiscard]] std::size_t live_bytes() noexcept {
    return lock_.around([this] { return budget_.live(); });
  }

  void before_fork() noexcept { lock_.before_fork(); }
  [[nodiscard]] bool after_fork() noexcept { return lock_.after_fork(); }

 private:
  /// Past this, one more `mremap` is nothing beside the cost of filling the pages.
  static constexpr std::size_t kMostRoomAhead = 256 * kMiB;

  /// Holds the lock. On leaving it brings the cache within its limits, then unmaps with the lock free.
  class Change {
   public:
    std::size_t warm_limit = SIZE_MAX;
    std::size_t address_limit = SIZE_MAX;
    const std::uint64_t now_ms = host::coarse_milliseconds();

    explicit Change(ExtentStore& store) noexcept : store_(store) { store_.lock_.lock(); }
    Change(const Change&) = delete;
    Change& operator=(const Change&) = delete;

    ~Change() {
      for (bool done = false; !done;) {
        while (!done && count_ < doomed_.size()) {
          done = !store_.evict_oldest(*this);
        }
        store_.lock_.unlock();
        for (; count_ > 0; --count_) {
          pages::unmap(doomed_[count_ - 1].data(), doomed_[count_ - 1].size());
        }
        if (!done) {
          store_.lock_.lock();
        }
      }
    }

    /// At most once before leaving.
    void unmap_later(std::byte* start, std::size_t length) noexcept { doomed_[count_++] = {start, length}; }

    void drop(Extent& extent) noexcept {
      unmap_later(extent.start, extent.length);
      extent.isolate();
      store_.pool_.recycle(extent);
    }

   private:
    ExtentStore& store_;
    std::array<std::span<std::byte>, 4> doomed_;
    std::size_t count_ = 0;
  };

  void inherit(Extent& extent, std::size_t length) noexcept {
    cache_.remove(extent);
    extent.on_credit = length > CacheBudget::kLargestShared ? std::min(length, extent.warm) : 0;
    budget_.add_credit(extent.on_credit);
  }

  /// Cuts `extent` down to `length`, and gives the rest; which is unmapped if there is no record for it.
  Extent* cut(Change& change, Extent& extent, std::size_t length) noexcept {
    Extent* rest = pool_.split(extent, length);
    if (extent.length > length) {
      change.unmap_later(extent.start + length, extent.length - length);
      extent.shorten(length);
    }
    return rest;
  }

  /// Makes a block of the start of `extent`, and caches the rest.
  void settle(Change& change, Extent& extent, std::size_t length, Use use) noexcept {
    std::size_t touched = length;
    if (extent.paging == Paging::huge) {
      touched = std::min(length + padding_to(extent.start + length, kHugePageSize), extent.length);
    }
    const std::size_t was_warm = extent.warm;
    const std::size_t cold = touched - std::min(touched, was_warm);
    extent.warm += cold;
    extent.use = use;
    if (Extent* rest = cut(change, extent, length)) {
      cache_.insert(*rest, change.now_ms);
    }
    extent.warm = std::min(was_warm, extent.length);
    budget_.add_live(extent.length);
    // Pay for cold pages with as many warm ones, where they would raise the peak.
    const bool shared = use == Use::fixed && length <= CacheBudget::kLargestShared;
    if (cold > 0) {
      change.warm_limit = std::max(budget_.warm_beside_peak(shared),
                                   cache_.warm_bytes() - std::min(cold, cache_.warm_bytes()));
    }
  }

  /// Turns a block, with the free extent above it, into one extent that is neither live nor cached.
  void reopen(Extent& block) noexcept {
    budget_.remove_live(block.length);
    block.warm = block.length;
    if (Extent* room = block.free_above()) {
      cache_.remove(*room);
      pool_.absorb_above(block);
    }
  }

  void retire(Change& change, Extent& block, Fate fate) noexcept {
    reopen(block);
    if (fate == Fate::unmap || settings.cache_size == 0) {
      change.drop(block);
      return;
    }
    Extent* merged = &block;
    if (block.below != nullptr && block.below->use == Use::free) {
      merged = block.below;
      cache_.remove(*merged);
      pool_.absorb_above(*merged);
    }
    cache_.insert(*merged, change.now_ms);
  }

  /// Gives up the oldest free extent, or as much of its end as the limits ask. False if they ask nothing.
  bool evict_oldest(Change& change) noexcept {
    Extent* extent = cache_.oldest();
    const std::uint64_t expiry = extent != nullptr ? extent->idle_since_ms + settings.cache_age_ms : 0;
    next_expiry_ms_.store(expiry, std::memory_order_relaxed);
    if (extent == nullptr) {
      return false;
    }
    const auto after_excess = [](std::size_t own, std::size_t total, std::size_t limit) {
      return total > limit ? own - std::min(own, total - limit) : SIZE_MAX;
    };
    const std::size_t warm_limit = std::min(change.warm_limit, budget_.warm_limit(settings));
    const std::size_t address_limit = std::min(change.address_limit, budget_.address_limit(settings));
    std::size_t kept = std::min({after_excess(extent->warm, cache_.warm_bytes(), warm_limit),
                                 after_excess(extent->length, cache_.bytes(), address_limit),
                                 change.now_ms >= expiry ? 0 : SIZE_MAX});
    if (kept == SIZE_MAX) {
      return false;
    }
    // The kernel frees a huge page only as a whole.
    const std::size_t grain = extent->paging == Paging::huge ? kHugePageSize : kPageSize;
    kept -= std::min(kept, address_of(extent->start + kept) % grain);
    if (kept == 0) {
      cache_.remove(*extent);
      change.drop(*extent);
    } else {
      change.unmap_later(extent->start + kept, extent->length - kept);
      cache_.shorten(*extent, kept);
    }
    return true;
  }

  Lock lock_;
  std::atomic<std::uint64_t> next_expiry_ms_{0};
  CacheBudget budget_;
  ExtentPool pool_;
  WarmCache cache_;
  BlockTable table_;
};

}  // namespace heapsmith::brug
