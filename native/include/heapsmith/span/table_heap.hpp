#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/shard_choice.hpp"
#include "heapsmith/platform/fault_cost.hpp"
#include "heapsmith/span/density.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith {

/// What a page fault costs here, or 0 if that cannot be measured. Tests put a constant in its place.
struct MeasuredFaults {
  static std::uint64_t nanoseconds() noexcept { return page_fault_nanoseconds(8, 3); }
};

/// For programs that keep making zeroed tables and dropping them. Warm memory must be cleared all over, while
/// cold memory costs a fault for each page that is touched, and nothing else stays resident. So it looks at
/// how much of each cold table was touched, and picks the cheaper. Threads may lose each other's updates,
/// which does no harm.
template <span::Source Super, class Faults = MeasuredFaults>
class TableHeap : public Super {
  using Span = span::Span;
  using IsTable = span::Note<bool, Super>;

 public:
  static constexpr std::size_t notes_end = IsTable::end;

  [[nodiscard]] Span* place(span::Request request) noexcept {
    return request.filling == span::Filling::zeroed ? place_table(request) : Super::place(request);
  }

  void give(Span& block, span::Fate fate) noexcept {
    if (IsTable::of(block) && block.state == span::State::fixed) [[unlikely]] {
      fate = judge(block) ? span::Fate::release : fate;
    }
    Super::give(block, fate);
  }

 private:
  /// Shares of a table are in 256ths.
  static constexpr std::size_t kWhole = 256;
  /// Clearing one page that is not in a cache.
  static constexpr std::size_t kClearingNs = 300;
  /// The system calls for one cold table cost about as much as this many faults.
  static constexpr std::size_t kFaultsInTrip = 16;
  /// The share that is left untouched is a running mean, in which each table counts for a quarter.
  static constexpr std::size_t kMemory = 4;
  /// A table that is half touched is not worth measuring the cost of a fault for.
  static constexpr std::size_t kLeastUntouched = kWhole / 2;
  /// One short table is cold after this much clearing, to notice a change of habit at a cost of about 1%.
  static constexpr std::size_t kClearedInProbe = 512 * kMiB;
  static constexpr std::size_t kLongestProbe = 512 * kKiB;
  /// Memory that tables keep reusing becomes resident all over, so half as much that is cold may as well have
  /// huge pages; up to this bound on what a change of habit wastes.
  static constexpr std::size_t kMostCredit = 16 * kMiB;

  struct Reuse {
    Gauge cleared;
    Gauge credit;
  };

  [[nodiscard]] bool cold_is_cheaper(std::size_t length) noexcept {
    const std::size_t untouched = untouched_.value();
    if (untouched < kLeastUntouched) {
      return false;
    }
    if (fault_ns_.value() == 0) {
      fault_ns_.set(Faults::nanoseconds());
    }
    const std::size_t pages = length / kPageSize;
    const std::size_t faults = ((kWhole - untouched) * pages / kWhole) + kFaultsInTrip;
    return fault_ns_.value() > 0 && faults * fault_ns_.value() < pages * kClearingNs;
  }

  [[gnu::noinline]] Span* place_table(span::Request request) noexcept {
    Reuse& reuse = reuse_.own();
    const bool probe = reuse.cleared.value() >= kClearedInProbe && request.length <= kLongestProbe;
    if (probe || cold_is_cheaper(request.length)) {
      reuse.cleared.set(0);
      request.from = span::From::cold;
    } else if (request.length <= reuse.credit.value()) {
      request.filling = span::Filling::filled;
    }
    Span* block = Super::place(request);
    if (block != nullptr) {
      const std::size_t credit =
          reuse.credit.value() - std::min(reuse.credit.value(), block->length - block->reused);
      reuse.credit.set(std::min(credit + (block->reused / 2), kMostCredit));
      reuse.cleared.add(block->reused);
      IsTable::of(*block) = true;
    }
    return block;
  }

  /// Whether a table that is being freed had better go back to the system.
  [[gnu::noinline]] bool judge(const Span& block) noexcept {
    const std::size_t length = std::min(block.length, pages::kResidencyWindow);
    std::byte* window = block.start + align_down((block.length - length) / 2, kPageSize);
    if (block.reused > 0 || this->is_huge(window) || this->is_huge(window + length - 1)) {
      return false;
    }
    const auto resident = span::resident_bytes(window, length);
    if (!resident) {
      untouched_.set(0);  // nothing would ever correct it
      return false;
    }
    const std::size_t untouched = kWhole - (kWhole * *resident / length);
    untouched_.set((((kMemory - 1) * untouched_.value()) + untouched) / kMemory);
    return cold_is_cheaper(block.length);
  }

  SharedGauge untouched_;
  SharedGauge fault_ns_;
  PerShard<Reuse> reuse_;
};

}  // namespace heapsmith
