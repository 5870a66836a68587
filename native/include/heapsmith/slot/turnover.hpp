#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/platform/clocks.hpp"
#include "heapsmith/slot/layout.hpp"

namespace heapsmith::slot {

/// The pages that a shard's long classes have earned. Such a block is best kept as a span, whose memory can
/// serve any size once it is free. A slot saves about 100 ns, but is a guess that its size will be wanted
/// again. So each block that does without earns its class some room for pages, and half of that is lost each
/// second.
///
/// Threads may lose each other's earnings, which does no harm.
template <class Layout>
class Turnover {
 public:
  /// Requires the shard's lock. `sign` is 1, or its negative.
  void count_pages(std::size_t size_class, std::size_t sign) noexcept {
    if (kFirst < Layout::classes && size_class >= kFirst) {
      of(size_class).page_bytes.add(sign * Layout::shapes[size_class].length);
    }
  }

  /// One of its pages has turned into a block of another size, so it saved nothing.
  void forfeit(std::size_t size_class) noexcept { of(size_class).room.set(0); }

  /// For a block of a class that is not direct, and has no free slot. It earns little unless the heap is
  /// `solvent`, and has `taken` no new memory since the last such block.
  [[nodiscard]] bool allows_page(std::size_t size_class, std::size_t taken, bool solvent) noexcept {
    Earnings& own = of(size_class);
    if (const std::size_t second = host::coarse_milliseconds() / 1024; own.second.value() != second)
        [[unlikely]] {
      own.room.set(own.room.value() >> std::min<std::size_t>(second - own.second.value(), 63));
      own.second.set(second);
    }
    if (own.page_bytes.value() + Layout::shapes[size_class].length <= own.room.value()) {
      return true;
    }
    const bool replaces = taken_.value() == taken;
    taken_.set(taken);
    own.room.add(solvent && replaces ? Layout::shapes[size_class].size / kTurns : kLeastEarned);
    return false;
  }

 private:
  /// Each time that its blocks have been replaced this often, two thirds of its spans have become slots.
  static constexpr std::size_t kTurns = 32;
  /// The promise allows 8 MiB for every 20 ms, and that is so much for each 100 ns.
  static constexpr std::size_t kLeastEarned = 32;
  static constexpr std::size_t kFirst = Layout::direct_classes.back() + 1;

  struct Earnings {
    Gauge page_bytes;
    Gauge room;
    Gauge second;
  };

  Earnings& of(std::size_t size_class) noexcept { return classes_[size_class - kFirst]; }

  Gauge taken_;
  std::array<Earnings, std::max<std::size_t>(Layout::classes - kFirst, 1)> classes_{};
};

}  // namespace heapsmith::slot
