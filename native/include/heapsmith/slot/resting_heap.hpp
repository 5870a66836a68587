#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/host.hpp"

namespace heapsmith {

/// A parent for `RestingHeap`: a `SlotHeap` over a `RetainingHeap` is one.
template <class H>
concept RestableHeap = Heap<H> && requires(H& heap) {
  { heap.loose_bytes() } -> std::same_as<std::size_t>;
  { heap.rest_pages(Tidying::all, 1) } -> std::same_as<std::size_t>;
  { heap.usage() } -> std::same_as<Usage>;
  { heap.most_idle() } -> std::same_as<std::size_t>;
  { heap.retention().warm_ms } -> std::convertible_to<std::size_t>;
  heap.age();
};

/// The retention policy for pages that keep a few survivors: when the memory between those goes back. That
/// splits huge pages, so it waits until a fair share of the heap is loose.
template <RestableHeap Super>
class RestingHeap : public Super {
 public:
  /// As `RetainingHeap::age`.
  void age() noexcept {
    const std::size_t loose = this->loose_bytes();
    if (loose > kLeastLoose) {
      if (loose > this->most_idle()) {
        static_cast<void>(this->rest_pages(Tidying::all, kPagesInCall));
      } else if (is_past(loose, kBusyShare) && !Backlog::is_attended(host::coarse_milliseconds()) &&
                 end_period()) {
        static_cast<void>(this->rest_pages(Tidying::aged, kPagesInCall));
      }
      if (is_past(loose, kCallingShare)) {
        Backlog::report();
      }
    }
    Super::age();
  }

  /// No surplus lies between survivors: glibc keeps that memory too.
  Waiting tidy(Tidying what) noexcept {
    if (what == Tidying::surplus) {
      return heapsmith::tidy(static_cast<Super&>(*this), what);
    }
    const std::size_t loose = this->loose_bytes();
    const bool quiet = what == Tidying::all && loose > this->usage().live / kQuietShare;
    if (loose > kLeastLoose && (quiet || loose > this->most_idle())) {
      static_cast<void>(this->rest_pages(Tidying::all, SIZE_MAX));
    } else if (is_past(loose, kBusyShare) && end_period()) {
      static_cast<void>(this->rest_pages(Tidying::aged, SIZE_MAX));
    }
    Waiting waiting = heapsmith::tidy(static_cast<Super&>(*this), what);
    const std::size_t left = this->loose_bytes();
    waiting.bytes += is_past(left, kCallingShare) ? left : 0;
    return waiting;
  }

  bool trim() noexcept {
    const bool rested = this->rest_pages(Tidying::all, SIZE_MAX) > 0;
    return heapsmith::trim(static_cast<Super&>(*this)) || rested;
  }

 private:
  /// The pages that a program is filling have about this much free.
  static constexpr std::size_t kLeastLoose = 2 * kMiB;
  /// A busy program keeps an eighth of its heap loose, which is what random frees leave. A quiet one keeps a
  /// 64th, and twice that is worth waiting for it to go quiet.
  static constexpr std::size_t kBusyShare = 8;
  static constexpr std::size_t kCallingShare = 32;
  static constexpr std::size_t kQuietShare = 64;
  /// Of each shard and row: a few milliseconds of system calls.
  static constexpr std::size_t kPagesInCall = 512;

  bool is_past(std::size_t loose, std::size_t share) noexcept {
    return loose > std::max(Backlog::kWorthReporting, this->usage().live / share);
  }

  bool end_period() noexcept {
    const std::uint64_t now_ms = host::coarse_milliseconds();
    std::uint64_t ends = period_ends_ms_.load(std::memory_order_relaxed);
    return now_ms >= ends &&
           period_ends_ms_.compare_exchange_strong(ends, now_ms + this->retention().warm_ms);
  }

  std::atomic<std::uint64_t> period_ends_ms_{0};
};

}  // namespace heapsmith
