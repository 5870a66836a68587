#pragma once

#include <atomic>
#include <cstddef>

#include "heapsmith/platform/pages.hpp"

namespace heapsmith {

/// An entry for each aligned region of the address space, found in two steps with no lock. Entries start
/// as zero bytes and never move. Only the parts in use are mapped, a leaf of `LeafEntries` at a time.
template <class Entry, std::size_t RegionSize, std::size_t LeafEntries>
class RegionTable {
 public:
  constexpr RegionTable() noexcept = default;
  RegionTable(const RegionTable&) = delete;
  RegionTable& operator=(const RegionTable&) = delete;

  ~RegionTable() {
    std::atomic<Entry*>* root = root_;
    for (std::size_t index = first_leaf_; index < end_leaf_; ++index) {
      pages::unmap(root[index], root[index] != nullptr ? kLeafBytes : 0);
    }
    pages::unmap(root, root != nullptr ? kRootBytes : 0);
  }

  /// Must succeed before `find` or `make`.
  [[nodiscard]] bool prepare() noexcept { return prepared() || install(root_, kRootBytes) != nullptr; }
  [[nodiscard]] bool prepared() const noexcept { return root_.load(std::memory_order_acquire) != nullptr; }

  /// Null where `make` has not been near.
  [[nodiscard, gnu::always_inline]] Entry* find(const void* address) const noexcept {
    Entry* leaf = root_.load(std::memory_order_acquire)[leaf_index(address)].load(std::memory_order_acquire);
    return leaf != nullptr ? leaf + (address_of(address) / RegionSize % LeafEntries) : nullptr;
  }

  /// Null for want of memory.
  [[nodiscard, gnu::noinline]] Entry* make(const void* address) noexcept {
    if (const std::size_t index = leaf_index(address); find(address) == nullptr) {
      install(root_.load()[index], kLeafBytes);
      for (std::size_t first = first_leaf_;
           index < first && !first_leaf_.compare_exchange_weak(first, index);) {
      }
      for (std::size_t end = end_leaf_; index >= end && !end_leaf_.compare_exchange_weak(end, index + 1);) {
      }
    }
    return find(address);
  }

 private:
  /// The root covers the 47 bits that Linux hands out.
  static constexpr std::size_t kLeaves = (std::size_t{1} << kAddressBits) / RegionSize / LeafEntries;
  static constexpr std::size_t kRootBytes = align_up(kLeaves * sizeof(void*), kPageSize);
  static constexpr std::size_t kLeafBytes = align_up(LeafEntries * sizeof(Entry), kPageSize);

  static std::size_t leaf_index(const void* address) noexcept {
    return address_of(address) / RegionSize / LeafEntries % kLeaves;
  }

  /// Gives what `place` holds once it is not null, whichever thread filled it; or null.
  template <class Table>
  static Table* install(std::atomic<Table*>& place, std::size_t bytes) noexcept {
    auto* table = reinterpret_cast<Table*>(pages::map(bytes));
    Table* present = nullptr;
    if (table != nullptr && !place.compare_exchange_strong(present, table)) {
      pages::unmap(table, bytes);
    }
    return place;
  }

  std::atomic<std::atomic<Entry*>*> root_{nullptr};
  /// The used part of the root, so that the destructor does not fault in the rest.
  std::atomic<std::size_t> first_leaf_{kLeaves};
  std::atomic<std::size_t> end_leaf_{0};
};

}  // namespace heapsmith
