#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "heapsmith/core/plan.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// The address map: from any address to the block that starts in the same `Grain` and to its label, with no
/// lock and no header on a block. It also knows which huge-page ranges have been advised. It is a tree of
/// small nodes, mapped as they are needed, so it reserves next to nothing.
template <std::size_t Grain>
class SpanMap {
  static constexpr std::size_t kLeafReach = std::min(8192 * Grain, 32 * kHugePageSize);
  static constexpr std::size_t kLeafEntries = kLeafReach / Grain;

 public:
  struct Entry {
    std::atomic<Span*> span;
  };

  /// Nodes in hand, so that one `make` cannot fail. That matters after an `mremap`, which cannot be undone.
  class Spares {
   public:
    explicit Spares(SpanMap& map) noexcept : at_hand_(map.spares_), start_(at_hand_.exchange(nullptr)) {
      start_ = start_ != nullptr ? start_ : pages::map_table(length_of(kCount));
    }
    Spares(const Spares&) = delete;
    Spares& operator=(const Spares&) = delete;

    /// They are seldom needed, and then serve the next `mremap`.
    ~Spares() {
      if (count_ > 0) {
        pages::unmap_table(count_ == kCount && start_ != nullptr ? at_hand_.exchange(start_) : start_,
                           length_of(count_));
      }
    }

    explicit operator bool() const noexcept { return start_ != nullptr; }
    std::byte* take() noexcept { return start_ + (--count_ * stride()); }

   private:
    friend class SpanMap;

    /// A branch and a leaf.
    static constexpr std::size_t kCount = 2;

    /// Each has its own margins.
    static std::size_t stride() noexcept {
      return align_up(kNodeSize, page_size()) + (2 * pages::table_margin());
    }
    static std::size_t length_of(std::size_t count) noexcept { return ((count - 1) * stride()) + kNodeSize; }

    std::atomic<std::byte*>& at_hand_;
    std::byte* start_;
    std::size_t count_ = kCount;
  };

  constexpr SpanMap() noexcept = default;
  SpanMap(const SpanMap&) = delete;
  SpanMap& operator=(const SpanMap&) = delete;

  ~SpanMap() {
    pages::unmap_table(spares_, Spares::length_of(Spares::kCount));
    for (Branch* branch : root_) {
      if (branch != nullptr) {
        for (Leaf* leaf : *branch) {
          pages::unmap_table(leaf, kNodeSize);
        }
        pages::unmap_table(branch, kNodeSize);
      }
    }
  }

  /// Null where `make` has not been near.
  [[nodiscard, gnu::always_inline]] Entry* find(const void* address) const noexcept {
    Leaf* leaf = leaf_of(address_of(address));
    return leaf != nullptr ? &leaf->entries[address_of(address) / Grain % kLeafEntries] : nullptr;
  }

  /// Null as for `find`.
  [[nodiscard, gnu::always_inline]] std::atomic<void*>* label_at(const void* address) const noexcept {
    Leaf* leaf = leaf_of(address_of(address));
    return leaf != nullptr ? &leaf->labels[address_of(address) % kLeafReach / kLabelUnit] : nullptr;
  }

  /// For an entry that is about to be written. Null for want of memory.
  [[nodiscard]] Entry* make(const void* address, Spares* spares = nullptr) noexcept {
    Leaf* leaf = make_leaf(address_of(address), spares);
    if (leaf == nullptr) {
      return nullptr;
    }
    const std::size_t index = address_of(address) / Grain % kLeafEntries;
    if (const unsigned bit = 1U << (index / kEntriesInPage); (leaf->written & bit) == 0) {
      leaf->written |= bit;
    }
    return &leaf->entries[index];
  }

  /// Forgets a range that is going back to the system, where another heap may get it.
  void clear(const std::byte* start, std::size_t length) noexcept {
    const std::uintptr_t end = address_of(start) + length;
    for (std::uintptr_t from = address_of(start); from < end;) {
      Leaf* leaf = leaf_of(from);
      const std::uintptr_t to =
          std::min(align_up(from + 1, leaf != nullptr ? kEntriesInPage * Grain : kLeafReach), end);
      const std::size_t first = from / Grain % kLeafEntries;
      if (leaf != nullptr && (leaf->written & (1U << (first / kEntriesInPage))) != 0) {
        for (std::size_t index = first; index < first + ((to - from) / Grain); ++index) {
          leaf->entries[index].span.store(nullptr, std::memory_order_relaxed);
        }
      }
      from = to;
    }
  }

  [[nodiscard]] bool is_huge(const void* address) const noexcept {
    Leaf* leaf = leaf_of(address_of(address));
    return leaf != nullptr && (leaf->huge & huge_bit(address_of(address))) != 0;
  }

  /// Notes the advice for the huge page at `address`, if there is memory for that. Gives what it was.
  bool set_huge(const void* address, bool huge) noexcept {
    Leaf* leaf = huge ? make_leaf(address_of(address), nullptr) : leaf_of(address_of(address));
    const std::uint32_t bit = huge_bit(address_of(address));
    if (leaf == nullptr || ((leaf->huge & bit) != 0) == huge) {
      return leaf != nullptr && huge;
    }
    return ((huge ? leaf->huge.fetch_or(bit) : leaf->huge.fetch_and(~bit)) & bit) != 0;
  }

  [[nodiscard]] Plan::Map describe() const noexcept {
    return {address_of(&root_), kBranches, kBranchLeaves, kNodeSize, kLeafReach, offsetof(Leaf, huge)};
  }

 private:
  static constexpr std::size_t kEntriesInPage = kPageSize / sizeof(Entry);
  static constexpr std::size_t kBranchLeaves = 8192;
  static constexpr std::size_t kBranches = (std::size_t{1} << kAddressBits) / kLeafReach / kBranchLeaves;
  static_assert(kLeafEntries <= 32 * kEntriesInPage);

  struct Leaf {
    std::array<Entry, kLeafEntries> entries;
    std::array<std::atomic<void*>, kLeafReach / kLabelUnit> labels;
    std::atomic<unsigned> written;    ///< a bit for each page of entries, so that `clear` faults none in
    std::atomic<std::uint32_t> huge;  ///< a bit for each huge page
  };

  using Branch = std::array<std::atomic<Leaf*>, kBranchLeaves>;
  static constexpr std::size_t kNodeSize = align_up(std::max(sizeof(Leaf), sizeof(Branch)), kPageSize);

  static std::uint32_t huge_bit(std::uintptr_t address) noexcept {
    return std::uint32_t{1} << (address % kLeafReach / kHugePageSize);
  }

  [[nodiscard, gnu::always_inline]] Leaf* leaf_of(std::uintptr_t address) const noexcept {
    const std::size_t place = address / kLeafReach / kBranchLeaves;
    const Branch* branch = place < kBranches ? root_[place].load(std::memory_order_acquire) : nullptr;
    return branch != nullptr ? (*branch)[address / kLeafReach % kBranchLeaves].load(std::memory_order_acquire)
                             : nullptr;
  }

  Leaf* make_leaf(std::uintptr_t address, Spares* spares) noexcept {
    if (Leaf* leaf = leaf_of(address)) [[likely]] {
      return leaf;
    }
    Branch* branch = install(root_[address / kLeafReach / kBranchLeaves % kBranches], spares);
    return branch != nullptr ? install((*branch)[address / kLeafReach % kBranchLeaves], spares) : nullptr;
  }

  /// Gives what `place` holds once it is not null, whichever thread filled it; or null.
  template <class Node>
  [[gnu::noinline]] static Node* install(std::atomic<Node*>& place, Spares* spares) noexcept {
    if (Node* present = place; present == nullptr) {
      auto* node = reinterpret_cast<Node*>(spares != nullptr ? spares->take() : pages::map_table(kNodeSize));
      if (node != nullptr && !place.compare_exchange_strong(present, node)) {
        pages::unmap_table(node, kNodeSize);
      }
    }
    return place;
  }

  std::array<std::atomic<Branch*>, kBranches> root_{};
  std::atomic<std::byte*> spares_{nullptr};
};

}  // namespace heapsmith::span
