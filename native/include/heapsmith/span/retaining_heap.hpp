#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/span/gauge.hpp"
#include "heapsmith/span/pressure.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith {

struct Retention {
  /// Memory that is needed less often than this costs little to fault in again.
  std::size_t warm_ms = 1000;
  /// Kept once nothing is live. The gaps between live blocks may add half of those, up to three times as
  /// much.
  std::size_t most_kept = 256 * kMiB;
  /// Never aged: the rest of one huge page, which a program that grows slowly is still filling.
  std::size_t least_kept = kHugePageSize;
  /// This many of the live bytes may be freed blocks that an outer layer holds. They count as kept.
  std::size_t most_parked = 0;
  /// When too much is kept, at least this much goes, so that a run of small frees makes few system calls.
  std::size_t least_released = 0;
  /// Free memory goes at once where it would take the heap past this size.
  std::size_t soft_limit = SIZE_MAX;
};

/// The retention policy: when free memory goes back. Warm memory goes once it has not been needed for
/// `warm_ms`, once there is too much of it for the heap or for its cgroup, and as cold memory is taken that
/// would raise the program's peak.
///
/// Where a helper thread is missed, nobody would come for it once the program idles. So it then keeps no more
/// than glibc does, and the surplus goes back inside the call that frees it.
template <span::Source Super>
class RetainingHeap : public Super {
  using Span = span::Span;

 public:
  [[nodiscard]] Span* place(const span::Request& request) noexcept {
    return taking(request, [&] { return Super::place(request); });
  }

  [[nodiscard]] bool extend(Span& block, const span::Request& request) noexcept {
    return taking(request, [&] { return Super::extend(block, request); });
  }

  [[nodiscard]] bool remap(Span& block, const span::Request& request) noexcept {
    return taking(request, [&] { return Super::remap(block, request); });
  }

  void truncate(Span& block, std::size_t length, span::Fate fate) noexcept {
    Super::truncate(block, length, fate);
    note_freed(fate);
  }

  void give(Span& block, span::Fate fate) noexcept {
    const std::size_t length = block.length;
    Super::give(block, retention_.most_kept > 0 ? fate : span::Fate::release);
    note_freed(fate);
    if (length > longest_freed_.value() && length <= kLongestReused) [[unlikely]] {
      longest_freed_.set(length);
    }
  }

  /// Lets idle memory expire, unless the helper thread is there to. It is cheap, and outer layers call it now
  /// and then.
  void age() noexcept {
    if (this->usage().kept > retention_.least_kept) {
      const std::uint64_t now_ms = host::coarse_milliseconds();
      age_in_call(now_ms);
      if (Backlog::is_neglected(now_ms)) {
        release_surplus();
      }
    }
  }

  /// The helper thread's work.
  Waiting tidy(Tidying what) noexcept {
    if (what == Tidying::surplus) {
      release_surplus();
      return {};
    }
    const std::uint64_t now_ms = host::coarse_milliseconds();
    pressure_.watch(this->usage(), now_ms);
    release_past(what == Tidying::all ? 0 : most_idle());
    age_at(now_ms);
    const Usage left = this->usage();
    return {left.kept - std::min(left.kept, retention_.least_kept), pressure_.within_ms(left)};
  }

  /// The free bytes that the soft limit and the cgroup allow to stay resident.
  [[nodiscard]] std::size_t most_idle() const noexcept {
    const Usage now = this->usage();
    const std::size_t under_limit = retention_.soft_limit - std::min(retention_.soft_limit, now.live);
    return std::max(std::min(under_limit, pressure_.most_idle(now)), kLeastIdle);
  }

  /// Whether memory must not be made resident ahead of its use.
  [[nodiscard]] bool is_pressed() const noexcept {
    const Usage now = this->usage();
    return now.live + kHugePageSize > retention_.soft_limit || pressure_.is_tight(now);
  }

  /// The most that has been live.
  [[nodiscard]] std::size_t peak_bytes() const noexcept { return peak_.value(); }

  /// Requires that no other thread is using the heap.
  constexpr void set_retention(const Retention& retention) noexcept { retention_ = retention; }
  [[nodiscard]] const Retention& retention() const noexcept { return retention_; }

 private:
  /// Warm memory that may stay beside the peak of the live bytes: the unused ends of a few huge pages, and a
  /// share for the gaps between blocks. Fixed blocks fit together more loosely than growing ones.
  static constexpr std::size_t kPeakSlack = 4 * kMiB;
  static constexpr std::size_t kFixedShare = 4;
  static constexpr std::size_t kGrowingShare = 8;
  /// Even at a limit, or a page that comes and goes would cost two system calls each time.
  static constexpr std::size_t kLeastIdle = 512 * kKiB;
  /// glibc keeps twice the longest block that has been freed, up to this length.
  static constexpr std::size_t kLongestReused = 32 * kMiB;

  /// The counts are read without a lock, so other threads blur them; a wrong guess costs a little time or
  /// memory.
  template <class Take>
  [[gnu::always_inline]] auto taking(const span::Request& request, Take take) noexcept {
    Backlog::note_work();
    const std::size_t held_before = this->usage().live + this->usage().kept;
    const auto result = take();
    note_taken(request, held_before);
    return result;
  }

  [[gnu::noinline]] void note_taken(const span::Request& request, std::size_t held_before) noexcept {
    const Usage after = this->usage();
    if (after.live > peak_.value()) {
      peak_.set(after.live);
    }
    if (after.kept < unneeded_.value()) {
      unneeded_.set(after.kept);
    }
    const std::size_t held = after.live + after.kept;
    if (request.from != span::From::warm && held > held_before) {
      const std::size_t peak = peak_.value();
      const std::size_t allowed =
          peak + kPeakSlack + (peak / (request.growing ? kGrowingShare : kFixedShare));
      this->release(std::min(held - held_before, held - std::min(held, allowed)));
      if (const std::size_t released = surplus_released_.value(); released > 0) {
        const std::size_t again = std::min(held - held_before, released);
        surplus_released_.set(released - again);
        surplus_needed_.add(again);
      }
      const std::uint64_t now_ms = host::coarse_milliseconds();
      warmed_at_ms_.set(now_ms);
      pressure_.look(this->usage(), now_ms);
      release_past(most_idle());
    }
  }

  void release_past(std::size_t most) noexcept {
    if (const std::size_t kept = this->usage().kept; kept > most) [[unlikely]] {
      this->release(std::max(kept - most, retention_.least_released));
    }
  }

  void note_freed(span::Fate fate) noexcept {
    Backlog::note_work();
    const Usage now = this->usage();
    const std::uint64_t now_ms = now.kept > retention_.least_kept ? host::coarse_milliseconds() : 0;
    if (fate == span::Fate::keep && now.kept > retention_.least_kept) {
      warmed_at_ms_.set(now_ms);
      pressure_.look(now, now_ms);
      age_in_call(now_ms);
    }
    const std::size_t parked = std::min({now.live, retention_.most_parked, retention_.most_kept});
    const std::size_t gaps = std::min((now.live - parked) / 2, 3 * retention_.most_kept);
    release_past(std::min({retention_.most_kept - parked + gaps, this->most_spare(), most_idle()}));
    if (this->usage().kept > Backlog::kWorthReporting) {
      Backlog::report();
      if (Backlog::is_neglected(now_ms)) [[unlikely]] {
        release_surplus();
      }
    }
  }

  /// glibc never gives back the gaps between live blocks. Here they stay once the program has needed them
  /// again.
  [[gnu::noinline]] void release_surplus() noexcept {
    const Usage now = this->usage();
    const std::size_t allowed =
        (2 * longest_freed_.value()) + std::min(surplus_needed_.value(), now.live / kGrowingShare);
    if (now.kept > std::max(allowed, Backlog::kWorthReporting)) {
      const std::size_t released = this->release(now.kept - std::max(allowed / 2, retention_.least_kept));
      surplus_released_.add(released);
    }
  }

  void age_in_call(std::uint64_t now_ms) noexcept {
    if (!Backlog::is_attended(now_ms) || retention_.warm_ms == 0) {
      age_at(now_ms);
    }
  }

  /// The least that was warm throughout a period was not needed in it. Nor is any, if none is newer than
  /// that.
  void age_at(std::uint64_t now_ms) noexcept {
    const bool all_old = now_ms >= warmed_at_ms_.value() + retention_.warm_ms;
    std::uint64_t ends = period_ends_ms_.load(std::memory_order_relaxed);
    if ((all_old || now_ms >= ends) &&
        period_ends_ms_.compare_exchange_strong(ends, now_ms + retention_.warm_ms)) {
      const std::size_t kept = this->usage().kept;
      this->release(
          std::min(all_old ? kept : unneeded_.value(), kept - std::min(kept, retention_.least_kept)));
      unneeded_.set(this->usage().kept);
      surplus_released_.set(0);
    }
  }

  Retention retention_;
  span::Pressure pressure_;
  span::Gauge peak_;
  span::Gauge unneeded_;
  span::Gauge warmed_at_ms_;
  span::Gauge longest_freed_;
  span::Gauge surplus_released_;  ///< in this period, and not yet taken again
  span::Gauge surplus_needed_;    ///< what has been taken again
  std::atomic<std::uint64_t> period_ends_ms_{0};
};

}  // namespace heapsmith
