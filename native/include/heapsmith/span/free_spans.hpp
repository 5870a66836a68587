#pragma once

#include <algorithm>
#include <array>
#include <cstddef>

#include "heapsmith/core/bits.hpp"
#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/list.hpp"
#include "heapsmith/core/size_classes.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// Free spans of one state, by length. A span must not change while it is here. Only `bytes` is thread-safe.
template <std::size_t Unit>
class FreeSpans {
 public:
  /// In whole pages.
  [[nodiscard]] std::size_t bytes() const noexcept { return bytes_.value(); }

  void insert(Span& span) noexcept {
    const std::size_t bin = bin_of(span.length);
    const std::size_t in_pages = span.in_pages();
    // `longest` looks at the back, and a span shorter than two pages may have no whole one in it.
    const bool goes_last = (Unit < kPageSize) && in_pages > 0 && span.length < 2 * page_size();
    goes_last ? bins_[bin].push_back(span) : bins_[bin].push_front(span);
    occupied_.add(bin);
    bytes_.add(in_pages);
  }

  void remove(Span& span) noexcept {
    const std::size_t bin = bin_of(span.length);
    bins_[bin].remove(span);
    if (bins_[bin].front() == nullptr) {
      occupied_.remove(bin);
    }
    bytes_.subtract(span.in_pages());
  }

  /// About the shortest span of at least `length` that `fits(span)`, or null.
  template <class Fits>
  [[nodiscard]] Span* best_fit(std::size_t length, Fits fits) const noexcept {
    const std::size_t first = bin_of(length);
    for (std::size_t bin = occupied_.first_from(first); bin < kBins; bin = occupied_.first_from(bin + 1)) {
      Span* best = nullptr;
      Span* span = bins_[bin].front();
      for (int seen = 0; span != nullptr && seen < kScanLimit; ++seen, span = Bin::next(*span)) {
        if (span->length >= length && (best == nullptr || span->length < best->length) && fits(*span)) {
          best = span;
          seen = bin < kExactBins || bin > first || span->length == length ? kScanLimit : seen;
        }
      }
      if (best != nullptr) {
        return best;
      }
    }
    return nullptr;
  }

  /// Of a few of the longest spans, the one with the highest `score(span)`; null if that is 0.
  template <class Score>
  [[nodiscard]] Span* best_of_longest(Score score) const noexcept {
    Span* best = nullptr;
    std::size_t highest = 0;
    int seen = 0;
    for (std::size_t bin = occupied_.last(); bin < kBins && seen < kScanLimit; --bin) {
      for (Span* span = bins_[bin].front(); span != nullptr && seen < kScanLimit;
           ++seen, span = Bin::next(*span)) {
        if (const std::size_t own = score(*span); own > highest) {
          best = span;
          highest = own;
        }
      }
    }
    return best;
  }

  /// Of about the longest spans, the one that has been free for longest. Null if none has a whole page.
  [[nodiscard]] Span* longest() const noexcept {
    for (std::size_t bin = bytes() > 0 ? occupied_.last() : kBins; bin < kBins; --bin) {
      if (Span* span = bins_[bin].back(); span != nullptr && span->in_pages() > 0) {
        return span;
      }
    }
    return nullptr;
  }

  /// For tests. False if a span is in the wrong bin, or a bin is wrongly taken for empty or for occupied.
  template <class Visit>
  [[nodiscard]] bool inspect(Visit visit) const {
    bool sound = true;
    for (std::size_t bin = 0; bin < kBins; ++bin) {
      sound = sound && occupied_.has(bin) == (bins_[bin].front() != nullptr);
      for (const Span* span = bins_[bin].front(); span != nullptr; span = Bin::next(*span)) {
        sound = sound && bin_of(span->length) == bin;
        visit(*span);
      }
    }
    return sound;
  }

 private:
  using Bin = List<Span, &Span::links>;

  /// No block is shorter than a page, so short spans need few bins.
  static constexpr std::size_t kStep = std::max(Unit, kPageSize / 8);
  /// Eight bins in each doubling keep a bin's members close in length.
  static constexpr unsigned kStepBits = 3;
  /// The first bins are each one step wide.
  static constexpr std::size_t kExactBins = 2 << kStepBits;
  /// Bounds the time under the lock; the most recently freed, and so hottest, come first.
  static constexpr int kScanLimit = 16;
  /// Longer spans share the last bin.
  static constexpr std::size_t kMostUnits = std::size_t{1} << 24U;
  static constexpr std::size_t kBins = geometric_class<kStepBits>(kMostUnits) + (1U << kStepBits) + 1;

  static std::size_t bin_of(std::size_t length) noexcept {
    const std::size_t units = std::min(length / kStep, kMostUnits);
    return units < kExactBins ? units : geometric_class<kStepBits>(units) + (1U << kStepBits);
  }

  Gauge bytes_;
  Bits<kBins> occupied_;
  std::array<Bin, kBins> bins_{};
};

}  // namespace heapsmith::span
