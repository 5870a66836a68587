#pragma once

#include <atomic>
#include <cstddef>

#include "heapsmith/span/span.hpp"
#include "heapsmith/span/stock.hpp"

namespace heapsmith::span {

/// The part of `SpanHeap` that tells, with no lock, what lies at an address.
template <std::size_t Unit, class Pages>
class Directory : public Stock<Unit, Pages> {
 public:
  [[nodiscard, gnu::always_inline]] Span* find(const void* block) const noexcept {
    Span* found = is_aligned(block, Unit) ? find_near(block) : nullptr;
    return Unit >= kPageSize || found == nullptr || found->start == block ? found : nullptr;
  }

  /// With a fine unit: the live block that starts in the same page, or null.
  [[nodiscard, gnu::always_inline]] Span* find_near(const void* address) const noexcept {
    const auto* entry = backing_.map.find(address);
    Span* found = entry != nullptr ? entry->span.load(std::memory_order_acquire) : nullptr;
    return found != freed() ? found : nullptr;
  }

  /// Whether the page of `address` is this heap's, and has had a label, the start of a block or a huge page.
  /// That covers the pointers of a second free.
  [[nodiscard, gnu::always_inline]] bool knows(const void* address) const noexcept {
    const auto* entry = backing_.map.find(address);
    return entry != nullptr &&
           (entry->span.load(std::memory_order_relaxed) != nullptr || this->is_huge(address));
  }

  /// Sets the label of every address of a block, which is of whole `kLabelUnit`s; null takes it off. False
  /// for want of memory.
  [[nodiscard]] bool set_label(const void* block, void* label) noexcept {
    const Span& span = *find(block);
    for (std::size_t offset = 0; offset < span.length; offset += kGrain) {
      auto* entry =
          label != nullptr ? backing_.map.make(span.start + offset) : backing_.map.find(span.start + offset);
      if (entry == nullptr) {
        return false;
      }
      if (offset % kLabelUnit == 0) {
        backing_.map.label_at(span.start + offset)->store(label, std::memory_order_release);
      }
      if (offset > 0) {
        entry->span.store(freed(), std::memory_order_relaxed);
      }
    }
    return true;
  }

  /// For any address, with no lock.
  [[nodiscard, gnu::always_inline]] void* label_of(const void* address) const noexcept {
    const auto* label = backing_.map.label_at(address);
    return label != nullptr ? label->load(std::memory_order_acquire) : nullptr;
  }

  void describe(Plan& plan) const noexcept {
    Stock<Unit, Pages>::describe(plan);
    plan.map = backing_.map.describe();
  }

 protected:
  using Stock<Unit, Pages>::backing_, Stock<Unit, Pages>::kGrain;

  /// Stands in the map where no block starts now, in memory that this heap has handed out.
  static Span* freed() noexcept {
    return reinterpret_cast<Span*>(alignof(Span));  // NOLINT(performance-no-int-to-ptr)
  }
};

}  // namespace heapsmith::span
