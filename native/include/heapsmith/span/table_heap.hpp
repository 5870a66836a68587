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
  /// The parts of its span that a table takes up, without any padding; 0 for another block.
  using Parts = span::Note<std::uint8_t, Super>;

 public:
  static constexpr std::size_t notes_end = Parts::end;

  [[nodiscard]] Span* place(const span::Request& request) noexcept {
    Span* block = Super::place(request);
    if (block != nullptr) {
      const std::size_t parts = 1 + ((request.length - 1) * kParts / block->length);
      Parts::of(*block) = request.filling == span::Filling::zeroed ? static_cast<std::uint8_t>(parts) : 0;
    }
    return block;
  }

  void give(Span& block, span::Fate fate) noexcept {
    Super::give(block,
                block.sparse && Parts::of(block) != 0 && cold_is_cheaper(block) ? span::Fate::release : fate);
  }

 private:
  /// Fine enough for an estimate, and within a byte.
  static constexpr std::size_t kParts = 64;
  /// Reading or clearing one page that is not in a cache.
  static constexpr std::size_t kSearchingNs = 300;
  /// The system calls for one cold table cost about as much as this many faults.
  static constexpr std::size_t kFaultsInTrip = 8;

  [[gnu::noinline]] bool cold_is_cheaper(Span& table) noexcept {
    if (fault_ns_.value() == 0) {
      fault_ns_.set(Faults::nanoseconds());
    }
    const std::size_t faults = (table.touched() / kPageSize) + kFaultsInTrip;
    const std::size_t searched = table.length / kPageSize * Parts::of(table) / kParts;
    return fault_ns_.value() > 0 && faults * fault_ns_.value() < searched * kSearchingNs;
  }

  SharedGauge fault_ns_;
};

}  // namespace heapsmith
