#pragma once

#include <cstddef>
#include <cstdint>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/platform/fault_cost.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith {

/// What a page fault costs here, or 0 if that cannot be measured. Tests put a constant in its place.
struct MeasuredFaults {
  static std::uint64_t nanoseconds() noexcept { return page_fault_nanoseconds(8, 3); }
};

/// For programs that keep making sparse zeroed tables and dropping them. Warm memory must be searched for old
/// data all over, while cold memory costs a fault for each page that is touched. Where that is cheaper, a
/// table goes back to the system when it is freed. A `HugePageHeap` below tells which are sparse.
template <span::Source Super, class Faults = MeasuredFaults>
class TableHeap : public Super {
  using Span = span::Span;
  using IsTable = span::Note<bool, Super>;

 public:
  static constexpr std::size_t notes_end = IsTable::end;

  [[nodiscard]] Span* place(const span::Request& request) noexcept {
    Span* block = Super::place(request);
    if (block != nullptr) {
      IsTable::of(*block) = request.filling == span::Filling::zeroed;
    }
    return block;
  }

  void give(Span& block, span::Fate fate) noexcept {
    Super::give(block,
                block.sparse && IsTable::of(block) && cold_is_cheaper(block) ? span::Fate::release : fate);
  }

 private:
  /// Reading or clearing one page that is not in a cache.
  static constexpr std::size_t kSearchingNs = 300;
  /// The system calls for one cold table cost about as much as this many faults.
  static constexpr std::size_t kFaultsInTrip = 8;

  [[gnu::noinline]] bool cold_is_cheaper(const Span& table) noexcept {
    if (fault_ns_.value() == 0) {
      fault_ns_.set(Faults::nanoseconds());
    }
    const std::size_t faults = (table.touched() / kPageSize) + kFaultsInTrip;
    return fault_ns_.value() > 0 && faults * fault_ns_.value() < table.length / kPageSize * kSearchingNs;
  }

  SharedGauge fault_ns_;
};

}  // namespace heapsmith
