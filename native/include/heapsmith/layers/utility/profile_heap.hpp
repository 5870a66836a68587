#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/core/address_map.hpp"
#include "heapsmith/layers/utility/observed_heap.hpp"
#include "heapsmith/platform/message.hpp"

namespace heapsmith {

/// The live blocks at one moment, measured three ways.
struct HeapUsage {
  std::size_t requested = 0;  ///< what was asked for
  std::size_t usable = 0;     ///< with the parent's rounding, where it knows sizes
  std::size_t pinned = 0;     ///< the whole pages that the blocks touch, which cannot go back to the system

  /// The share of the usable bytes that was not asked for.
  [[nodiscard]] double internal_fragmentation() const noexcept { return waste(usable); }
  /// The share of the pinned bytes that was not asked for: rounding, headers and holes together.
  [[nodiscard]] double fragmentation() const noexcept { return waste(pinned); }

 private:
  [[nodiscard]] double waste(std::size_t whole) const noexcept {
    return whole == 0 ? 0 : static_cast<double>(whole - requested) / static_cast<double>(whole);
  }
};

struct HeapProfile {
  std::size_t allocations = 0;  ///< a resize counts as a free and an allocation
  std::size_t frees = 0;
  HeapUsage now;
  HeapUsage peak;  ///< when the most was pinned
};

/// Measures its parent's fragmentation. Its records are in side tables, so it changes no block's place.
template <Heap Super>
class ProfileHeap : public ObservedHeap<ProfileHeap<Super>, Super> {
  friend ObservedHeap<ProfileHeap, Super>;

 public:
  using ObservedHeap<ProfileHeap, Super>::ObservedHeap;

  [[nodiscard]] const HeapProfile& profile() const noexcept { return profile_; }

  void print_profile(int file = StandardError::file()) const noexcept {
    const HeapUsage& peak = profile_.peak;
    (Message() << "heapsmith: allocations=" << profile_.allocations << " frees=" << profile_.frees
               << " at the peak: requested=" << peak.requested << " usable=" << peak.usable
               << " pinned=" << peak.pinned
               << " fragmentation=" << static_cast<std::size_t>(100 * peak.fragmentation()) << "%")
        .send(file);
  }

  void on_exit() noexcept {
    if (profile_.allocations > 0) {
      print_profile();
    }
    heapsmith::on_exit(this->parent());
  }

 private:
  struct Record {
    std::size_t requested;
    std::size_t usable;
  };

  bool ready() noexcept { return blocks_.reserve() && page_users_.reserve(2); }

  void allocated(const void* block, std::size_t size, const void* old) noexcept {
    if (old != nullptr) {
      freeing(old);
    }
    Record record{size, size};
    if constexpr (SizingHeap<Super>) {
      record.usable = Super::usable_size(block);
    }
    blocks_.set(block, record);
    ++profile_.allocations;
    HeapUsage& now = profile_.now;
    now = {now.requested + size, now.usable + record.usable,
           now.pinned + count_pages(block, record.usable, true)};
    if (now.pinned > profile_.peak.pinned ||
        (now.pinned == profile_.peak.pinned && now.requested > profile_.peak.requested)) {
      profile_.peak = now;
    }
  }

  void freeing(const void* block) noexcept {
    const Record record = *blocks_.find(block);
    blocks_.erase(block);
    ++profile_.frees;
    HeapUsage& now = profile_.now;
    now = {now.requested - record.requested, now.usable - record.usable,
           now.pinned - count_pages(block, record.usable, false)};
  }

  /// The bytes of the pages that this block alone pins. Only its first and last page can be shared.
  std::size_t count_pages(const void* block, std::size_t size, bool arriving) noexcept {
    const std::byte* first = static_cast<const std::byte*>(block) - (address_of(block) % kPageSize);
    const std::size_t span =
        align_down((address_of(block) % kPageSize) + std::max<std::size_t>(size, 1) - 1, kPageSize);
    const std::size_t ends =
        count_user(first, arriving) + (span > 0 ? count_user(first + span, arriving) : 0);
    return ends + span - std::min(span, kPageSize);
  }

  std::size_t count_user(const void* page, bool arriving) noexcept {
    const std::size_t* found = page_users_.find(page);
    const std::size_t others = (found != nullptr ? *found : 0) - (arriving ? 0 : 1);
    if (arriving || others > 0) {
      page_users_.set(page, others + (arriving ? 1 : 0));
    } else {
      page_users_.erase(page);
    }
    return others == 0 ? kPageSize : 0;
  }

  HeapProfile profile_;
  AddressMap<Record> blocks_;
  AddressMap<std::size_t> page_users_;
};

}  // namespace heapsmith
