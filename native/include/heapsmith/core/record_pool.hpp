#pragma once

#include <cstddef>
#include <cstring>
#include <utility>

#include "heapsmith/core/bump.hpp"
#include "heapsmith/core/plan.hpp"
#include "heapsmith/platform/pages.hpp"

namespace heapsmith {

/// Room for a heap's own records, all of one size, in pages of its own that are touched only as they are
/// needed. A record's memory stays mapped until the pool is destroyed. Not thread-safe.
class RecordPool {
 public:
  /// Several hundred records for each system call.
  static constexpr std::size_t kSlabSize = 64 * kKiB;
  /// The slab's link takes a whole cache line, so that records of whole lines lie on them.
  static constexpr std::size_t kSlabHeader = 64;

  constexpr RecordPool() noexcept = default;
  RecordPool(const RecordPool&) = delete;
  RecordPool& operator=(const RecordPool&) = delete;

  ~RecordPool() {
    while (slabs_ != nullptr) {
      pages::unmap_table(pop(slabs_), kSlabSize);
    }
  }

  /// Makes sure of `count` records, which must fit in a slab. Requires the same `size` on every call.
  [[nodiscard]] bool reserve(std::size_t count, std::size_t size) noexcept {
    return spare_count_ >= count || unused_.room() >= (count - spare_count_) * Bump::footprint(size) ||
           add_slab();
  }

  /// Requires `reserve`.
  [[nodiscard]] void* take(std::size_t size) noexcept {
    if (spare_ == nullptr) {
      return unused_.take(size);
    }
    --spare_count_;
    return pop(spare_);
  }

  void give(void* record) noexcept {
    push(spare_, record);
    ++spare_count_;
  }

  /// For pools whose records end up in each other: evens their spare ones out a little, or one could map
  /// slabs for ever while the other hoards. Such pools must be destroyed together.
  void balance_with(RecordPool& other) noexcept {
    constexpr std::size_t kMostMoved = 8;
    RecordPool& richer = spare_count_ > other.spare_count_ ? *this : other;
    RecordPool& poorer = &richer == this ? other : *this;
    for (std::size_t moved = 0; moved < kMostMoved && richer.spare_count_ > poorer.spare_count_ + kMostMoved;
         ++moved) {
      poorer.give(richer.take(0));
    }
  }

  /// For a pool in `shard`, with records of `size`.
  [[nodiscard]] Plan::Pool describe(const void* shard, std::size_t size) const noexcept {
    return {offset_in(shard, static_cast<const void*>(&slabs_)), Bump::footprint(size)};
  }

 private:
  static void push(void*& list, void* entry) noexcept {
    std::memcpy(entry, static_cast<const void*>(&list), sizeof list);
    list = entry;
  }

  static void* pop(void*& list) noexcept {
    void* entry = list;
    std::memcpy(static_cast<void*>(&list), entry, sizeof list);
    return entry;
  }

  [[gnu::noinline]] bool add_slab() noexcept {
    std::byte* slab = pages::map_table(kSlabSize);
    if (slab != nullptr) {
      push(slabs_, slab);
      unused_ = {slab + kSlabHeader, kSlabSize - kSlabHeader};
    }
    return slab != nullptr;
  }

  void* spare_ = nullptr;
  std::size_t spare_count_ = 0;
  Bump unused_;
  void* slabs_ = nullptr;
};

}  // namespace heapsmith
