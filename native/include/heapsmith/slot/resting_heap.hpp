#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/borrowing.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/clocks.hpp"
#include "heapsmith/span/retention.hpp"

namespace heapsmith {

/// A parent for `RestingHeap`: a `SlotHeap` over a `RetainingHeap` is one.
template <class H>
concept RestableHeap = Heap<H> && requires(H& heap) {
  { heap.loose_bytes() } -> std::same_as<std::size_t>;
  { heap.rest_pages(Tidying::all, 1) } -> std::same_as<std::size_t>;
  { heap.room_in_reserves() } -> std::same_as<std::size_t>;
  { heap.flush_reserves(Tidying::all) } -> std::same_as<bool>;
  heap.limit_reserves(1, true);
  { heap.take_news() } -> std::same_as<bool>;
  { heap.usage() } -> std::same_as<Usage>;
  { heap.most_idle() } -> std::same_as<std::size_t>;
  { heap.retention().warm_ms } -> std::convertible_to<std::size_t>;
  { heap.retention().most_kept } -> std::convertible_to<std::size_t>;
  { heap.bytes_taken() } -> std::same_as<std::size_t>;
  { heap.overdraft() } -> std::same_as<std::size_t>;
  heap.account().note_idle(heap.idle_bytes().all, heap.idle_bytes().released);
  heap.set_overdrawn(heap.reserved_bytes() > heap.allowance());
  heap.age();
};

/// The retention policy for slot pages: how much the shards may reserve, and when the memory between a
/// few survivors is released. That splits huge pages, so it waits until a fair share of the heap is loose.
template <RestableHeap Super>
class RestingHeap : public Super {
 public:
  /// As `RetainingHeap::age`. However many threads call it, one looks in each tick, or when there is news.
  void age() noexcept {
    audit_if_grown();
    const std::uint64_t now_ms = host::coarse_milliseconds();
    if (this->take_news() || latest(this->retention().warm_ms) < kTickMs ||
        looked_in_tick_.set(now_ms / kTickMs) != now_ms / kTickMs) [[unlikely]] {
      look(now_ms);
    }
  }

  /// The part of `age` that is due when the parent has given a block.
  [[gnu::always_inline]] void audit_if_grown() noexcept {
    if (this->bytes_taken() > next_audit_.value()) [[unlikely]] {
      audit();
    }
  }

  /// No surplus lies between survivors: glibc keeps that memory too.
  Waiting tidy(Tidying what) noexcept {
    if (what != Tidying::aged || end_period(flushed_until_ms_, host::coarse_milliseconds(), kReservedMs)) {
      this->flush_reserves(what);
    }
    if (what == Tidying::surplus) {
      return heapsmith::tidy(static_cast<Super&>(*this), what);
    }
    const std::size_t loose = this->loose_bytes();
    const bool quiet = what == Tidying::all && loose > this->usage().live / kQuietShare;
    if (loose > kLeastLoose && (quiet || loose > this->most_idle())) {
      static_cast<void>(this->rest_pages(Tidying::all, SIZE_MAX));
    } else if (is_past(loose, kBusyShare) &&
               end_period(rested_until_ms_, host::coarse_milliseconds(), latest(this->retention().warm_ms))) {
      static_cast<void>(this->rest_pages(Tidying::aged, SIZE_MAX));
    }
    Waiting waiting = heapsmith::tidy(static_cast<Super&>(*this), what);
    const std::size_t left = this->loose_bytes();
    const std::size_t room = this->room_in_reserves();
    waiting.bytes +=
        (is_past(left, kReportingShare) ? left : 0) + (room > Backlog::kWorthReporting ? room : 0);
    return waiting;
  }

  bool trim() noexcept {
    const bool rested = this->rest_pages(Tidying::all, SIZE_MAX) > 0;
    return heapsmith::trim(static_cast<Super&>(*this)) || rested;
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(static_cast<Super&>(*this), in_child);
    if (in_child) {
      sweeping_.set(0);
    }
  }

 private:
  /// The pages that a program is filling have about this much free.
  static constexpr std::size_t kLeastLoose = 2 * kMiB;
  /// A busy program keeps an eighth of its heap loose, which is what random frees leave. A quiet one keeps a
  /// 64th, and twice that is worth waiting for it to go quiet.
  static constexpr std::size_t kBusyShare = 8;
  static constexpr std::size_t kReportingShare = 32;
  static constexpr std::size_t kQuietShare = 64;
  /// Flushing a reserve leaves its memory warm, so it need not wait for a whole warm period.
  static constexpr std::uint64_t kReservedMs = 250;
  /// In all shards together: enough for hundreds of threads' batches.
  static constexpr std::size_t kMostReserved = 128 * kMiB;
  /// Of each shard and class: a few milliseconds of system calls.
  static constexpr std::size_t kPagesInCall = 512;

  /// The heap has grown. Free slots spend from its account, and those that it has grown in spite of go back.
  [[gnu::noinline]] void audit() noexcept {
    next_audit_.set(this->bytes_taken() + (this->account().slack() / 4));
    note_idle();
    if (const std::size_t overdraft = this->overdraft(); overdraft > 0 && sweeping_.set(1) == 0) {
      this->flush_reserves(Tidying::aged);
      // A sweep makes a system call for every few pages, so a little is not worth one.
      if (overdraft > Backlog::kWorthReporting || this->account().is_worker()) {
        static_cast<void>(this->rest_pages(Tidying::surplus, SIZE_MAX, overdraft));
      }
      sweeping_.set(0);
      note_idle();
    }
  }

  [[gnu::noinline]] void note_idle() noexcept {
    const auto [idle, released] = this->idle_bytes();
    this->account().note_idle(idle, released);
    this->set_overdrawn(idle > released + this->reserved_bytes() + this->allowance() + kLeastLoose);
  }

  [[gnu::noinline]] void look(std::uint64_t now_ms) noexcept {
    see_to_reserves(now_ms);
    note_idle();
    const std::size_t loose = this->loose_bytes();
    if (loose > kLeastLoose && sweeping_.set(1) == 0) {
      if (loose > this->most_idle()) {
        static_cast<void>(this->rest_pages(Tidying::all, kPagesInCall));
      } else if (is_past(loose, kBusyShare) && !Backlog::is_attended(now_ms) &&
                 end_period(rested_until_ms_, now_ms, latest(this->retention().warm_ms))) {
        static_cast<void>(this->rest_pages(Tidying::aged, kPagesInCall));
      }
      sweeping_.set(0);
    }
    if (is_past(loose, kReportingShare)) {
      Backlog::report();
    }
    Super::age();
  }

  /// They get half of what the parent may keep. A few slots can hold many nearly empty pages open, so they
  /// get nothing where those pile up and nobody would come for them.
  void see_to_reserves(std::uint64_t now_ms) noexcept {
    const std::size_t room = this->room_in_reserves();
    if (room > Backlog::kWorthReporting) {
      Backlog::report();
    }
    const bool neglected = Backlog::is_neglected(now_ms);
    const bool barred = latest(this->retention().warm_ms) < kTickMs ||
                        (neglected && is_past(this->loose_bytes(), kBusyShare));
    const std::size_t most = std::min({barred ? 0 : this->retention().most_kept / 2, this->most_idle() / 2,
                                       neglected ? Backlog::kWorthReporting : kMostReserved,
                                       this->account().is_worker() ? this->allowance() : SIZE_MAX});
    this->limit_reserves(most, room > most);
    if (barred ? room > 0 : end_period(flushed_until_ms_, now_ms, kReservedMs)) {
      this->flush_reserves(barred ? Tidying::all : Tidying::aged);
    }
  }

  bool is_past(std::size_t loose, std::size_t share) noexcept {
    return loose > Backlog::kWorthReporting && loose > this->usage().live / share;
  }

  static bool end_period(SharedGauge& ends_ms, std::uint64_t now_ms, std::uint64_t period_ms) noexcept {
    const std::uint64_t ends = ends_ms.value();
    return now_ms >= ends && ends_ms.replace(ends, now_ms + period_ms);
  }

  alignas(kThreadSpacing) SharedGauge looked_in_tick_;
  SharedGauge next_audit_;  ///< in the bytes that the heap has taken
  SharedGauge sweeping_;
  SharedGauge rested_until_ms_;
  SharedGauge flushed_until_ms_;
};

}  // namespace heapsmith
