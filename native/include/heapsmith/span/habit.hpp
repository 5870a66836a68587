#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <optional>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/span/density.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// How much a program touches of one kind of block. Huge pages and warm memory hide that, so now and then a
/// new block is a *probe*: it gets cold small pages, and later the kernel says how many were touched. Each
/// reading earns credit, the cold memory that may be placed on its word before the next. Threads may lose
/// each other's updates, which does no harm.
class Habit {
 public:
  /// A fair share is lost to rounding even in blocks that are filled.
  static constexpr Share kLeastDense = 13 * kWhole / 16;

  [[nodiscard]] bool is_known() const noexcept { return reading_.value() != 0; }
  [[nodiscard]] bool is_dense() const noexcept { return touched() >= kLeastDense; }
  [[nodiscard]] bool is_sparse() const noexcept { return is_known() && !is_dense(); }

  [[nodiscard]] bool has_probe() const noexcept { return probe_.load(std::memory_order_relaxed) != nullptr; }

  /// 0 until it is known.
  [[nodiscard]] Share touched() const noexcept {
    return static_cast<Share>(std::max<std::size_t>(reading_.value(), 1) - 1);
  }

  /// The bytes that have been placed since the habit last changed, up to the last reading.
  [[nodiscard]] std::size_t streak() const noexcept { return streak_.value(); }

  /// The cold memory that blocks of `length` may still take: as much again as has been proven, or for a kind
  /// that has always been dense a part of the allowance. Half of it is spent on average when the habit
  /// changes, so a dense kind has at most twice the heap's `allowance`.
  [[nodiscard]] std::size_t credit(std::size_t length, std::size_t allowance) const noexcept {
    return earned(length, allowance) - std::min(earned(length, allowance), unproven_.value());
  }

  /// The same, just after a reading.
  [[nodiscard]] std::size_t earned(std::size_t length, std::size_t allowance) const noexcept {
    const std::size_t proven =
        std::max(streak(), is_dense() && has_changed_.value() == 0 ? allowance / 2 : 0);
    return std::min(proven, std::max(2 * allowance, is_dense() ? 0 : kMostUnread * length));
  }

  void spend(std::size_t bytes) noexcept { unproven_.add(bytes); }

  /// Warm memory hides what a block touches, and a kind that lives on it is never probed. That is harmless
  /// unless the kind needs cold memory too. Its next block is then *due* to be a probe.
  void note_warm() noexcept { loan_.set(std::max<std::size_t>(loan_.value(), kLent)); }
  void note_cold() noexcept { loan_.set(loan_.value() == kLent ? kDue : 0); }
  [[nodiscard]] bool is_due() const noexcept { return loan_.value() == kDue; }

  /// Whether a block of the kind has been cut short.
  [[nodiscard]] bool gets_cut() const noexcept { return gets_cut_.value() != 0; }
  void note_cut() noexcept { gets_cut_.set(1); }

  /// Takes a range as the probe; it is cut into blocks of `piece` unless that is 0. False if it has one
  /// already.
  bool start_probe(std::byte* start, std::size_t length, std::size_t piece) noexcept {
    if (has_probe()) {
      return false;
    }
    length_.set(length);
    piece_.set(piece);
    passed_over_.set(0);
    prober_.store(__builtin_thread_pointer(), std::memory_order_relaxed);
    probe_.store(start, std::memory_order_relaxed);
    return true;
  }

  /// For a thread that wants more blocks of `piece`. If it made the probe for those, it has used all of that.
  /// Otherwise only the first is sure to have been used, or by another thread only after a while.
  [[gnu::noinline]] void read_probe(std::size_t piece) noexcept {
    std::byte* probe = probe_.load(std::memory_order_relaxed);
    const bool own = prober_.load(std::memory_order_relaxed) == __builtin_thread_pointer();
    const bool used = own && piece == piece_.value();
    const bool telling = used || (own && piece_.value() >= kLeastTelling);
    if (probe != nullptr && (telling || passed_over_.add(1) >= kMostUnread) &&
        probe_.compare_exchange_strong(probe, nullptr, std::memory_order_relaxed)) {
      const auto share =
          resident_share(probe, used ? length_.value() : first_of(length_.value(), piece_.value()));
      if (share < kLeastDense) {
        thin_.store(probe, std::memory_order_relaxed);
      }
      if (fills_late_.value() == 0 || share >= kLeastDense) {
        learn(share);
      }
    }
  }

  /// For a range that was a probe, and is about to lose its pages or its place. A program may make many
  /// blocks before it fills any, so one that lay among `sparse` ones is read again.
  [[gnu::noinline]] void read_at_end(std::byte* start, std::size_t length, std::size_t piece,
                                     bool sparse) noexcept {
    std::byte* expected = start;
    const bool unread = probe_.compare_exchange_strong(expected, nullptr, std::memory_order_relaxed);
    if (unread || sparse || !is_known() || fills_late_.value() != 0) {
      const bool was_thin = !unread && thin_.load(std::memory_order_relaxed) == start;
      learn(resident_share(start, first_of(length, piece)));
      fills_late_.set(is_dense() && (fills_late_.value() != 0 || was_thin) ? 1 : 0);
    }
  }

  /// With no reading, blocks count as half touched. They then get what glibc would give them.
  void learn(std::optional<Share> share) noexcept {
    const Share now = share.value_or(kWhole / 2);
    const bool holds = !is_known() || is_dense() == (now >= kLeastDense);
    const std::size_t placed = unproven_.set(0);
    streak_.set(holds ? streak() + placed : 0);
    has_changed_.add(holds ? 0 : 1);
    reading_.set(std::size_t{now} + 1);
  }

 private:
  /// No more blocks than this go by with no reading, where one costs no memory.
  static constexpr std::size_t kMostUnread = 16;
  /// One block that is shorter has too few pages of its own.
  static constexpr std::size_t kLeastTelling = 4 * kPageSize;

  static constexpr std::size_t kLent = 1;
  static constexpr std::size_t kDue = 2;

  static std::size_t first_of(std::size_t length, std::size_t piece) noexcept {
    return piece >= 2 * kPageSize ? align_down(piece, kPageSize) : length;
  }

  SharedGauge reading_;  ///< the touched share, plus 1
  SharedGauge streak_;
  SharedGauge loan_;
  SharedGauge has_changed_;
  SharedGauge gets_cut_;
  SharedGauge fills_late_;  ///< so an early reading that finds little says nothing
  SharedGauge unproven_;    ///< the bytes that have been placed since the last reading
  std::atomic<std::byte*> probe_{nullptr};
  std::atomic<std::byte*> thin_{nullptr};  ///< the last probe in which an early reading found little
  std::atomic<const void*> prober_{nullptr};
  SharedGauge length_;
  SharedGauge piece_;
  SharedGauge passed_over_;
};

/// A `Habit` for each doubling of size, and for `malloc`, `calloc`, `realloc` and aligned requests apart.
class Habits {
 public:
  /// Requires a filling that is not known beforehand.
  [[nodiscard]] static std::size_t kind_of(const Request& request) noexcept {
    const std::size_t bits = std::bit_width((piece_of(request) > 0 ? request.piece : request.length) - 1);
    const auto way =
        static_cast<std::size_t>(request.filling) - (request.filling >= Filling::grown ? kKnown : 0);
    return (way * kSizes) + std::clamp(bits, kLeastBits, kLeastBits + kSizes - 1) - kLeastBits;
  }

  [[nodiscard]] static std::size_t piece_of(const Request& request) noexcept {
    return request.filling != Filling::grown ? request.piece : 0;
  }

  [[nodiscard]] Habit& operator[](std::size_t kind) noexcept { return habits_[kind]; }

 private:
  /// The fillings that need no habit lie between the others.
  static constexpr std::size_t kKnown =
      static_cast<std::size_t>(Filling::grown) - static_cast<std::size_t>(Filling::filled);
  /// From 8 KiB to 4 GiB.
  static constexpr std::size_t kLeastBits = 13;
  static constexpr std::size_t kSizes = 20;

  std::array<Habit, 4 * kSizes> habits_{};
};

}  // namespace heapsmith::span
