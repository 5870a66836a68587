#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/gauge.hpp"

namespace heapsmith::span {

/// The limit on what a heap's guesses may cost in time. To release memory is to guess that it is not wanted.
/// Where that was soon proved wrong, the heap keeps as much more, and waits twice as long as it would have
/// had to; where memory goes unneeded, it loses both again. Threads may lose each other's updates.
class Patience {
 public:
  /// What may be kept beyond the usual.
  [[nodiscard]] std::size_t bytes() const noexcept { return bytes_.value(); }

  /// How long memory is worth keeping; 0 where nothing says that it is.
  [[nodiscard]] std::uint64_t ms() const noexcept { return ms_.value(); }

  /// `bytes` have gone back because too much was kept.
  void note_surplus(std::size_t bytes) noexcept { surplus_.add(bytes); }

  /// `bytes` have gone back, unneeded since `since_ms`. A `burst` is enough to be worth waiting for.
  void note_unneeded(std::size_t bytes, std::uint64_t since_ms, std::size_t burst) noexcept {
    surplus_.set(0);
    bytes_.set(bytes_.value() - std::min(bytes_.value(), bytes));
    if (bytes >= burst) {
      ms_.set(0);
      lost_.set(bytes);
      regained_.set(0);
      lost_at_ms_.set(since_ms);
    }
  }

  void forget_bytes() noexcept { bytes_.set(0); }
  void limit_to(std::uint64_t longest_ms) noexcept { ms_.set(std::min(ms(), longest_ms)); }

  /// The heap has taken `bytes` of cold memory. It waits `longest_ms` at most.
  void note_taken(std::size_t bytes, std::uint64_t now_ms, std::uint64_t longest_ms) noexcept {
    if (const std::size_t surplus = surplus_.value(); surplus > 0) {
      surplus_.set(surplus - std::min(bytes, surplus));
      bytes_.add(std::min(bytes, surplus));
    }
    const std::size_t lost = lost_.value();
    const std::uint64_t gap_ms = now_ms - std::min(now_ms, lost_at_ms_.value());
    if (lost > 0 && (gap_ms > longest_ms || regained_.add(bytes) + bytes >= lost / 2)) {
      lost_.set(0);
      if (gap_ms <= longest_ms) {
        ms_.set(std::min(std::max<std::uint64_t>(2 * gap_ms, 1), longest_ms));
        bytes_.add(lost);
      }
    }
  }

 private:
  SharedGauge bytes_;
  SharedGauge ms_;
  SharedGauge surplus_;  ///< released in this period, and not yet taken again
  SharedGauge lost_;     ///< the last burst that went back, until half of it is taken again
  SharedGauge regained_;
  SharedGauge lost_at_ms_;
};

}  // namespace heapsmith::span
