#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <span>
#include <utility>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/record_pool.hpp"
#include "heapsmith/slot/layout.hpp"

namespace heapsmith::slot {

/// Free slots that a shard keeps as they came, to hand them out again without touching their pages. So a
/// batch passes whole from a consumer to its producer, and a page that would soon be wanted again stays open.
/// They keep their pages from all other use, so each size class must earn room for them: by taking from its
/// pages what it has just given them. Only the gauges and `has_any` are thread-safe.
template <class Layout>
class Reserve {
 public:
  /// Smaller slots always go to their pages, which put them back in order. Their neighbours share cache
  /// lines.
  static constexpr std::size_t kSmallest = 512;

  [[nodiscard]] std::size_t bytes() const noexcept { return bytes_.value(); }
  [[nodiscard]] std::size_t room() const noexcept { return room_.value(); }

  [[nodiscard]] bool has_any(std::size_t size_class) const noexcept {
    return piles_[size_class].seen.load(std::memory_order_relaxed);
  }

  /// Whether the shard has lately had to open page after page, so that these are of no class that it wants.
  [[nodiscard]] bool is_stale() const noexcept { return opened_in_a_row_.value() >= kOpenedWhenStale; }
  void note_opened() noexcept { opened_in_a_row_.add(1); }
  void note_served() noexcept { opened_in_a_row_.set(0); }

  /// Keeps the first of `slots`, as far as there is room and they stay within `most_bytes`. Gives how many.
  [[nodiscard, gnu::always_inline]] std::size_t keep(std::size_t size_class, std::span<void* const> slots,
                                                     std::size_t most_bytes) noexcept {
    Pile& pile = piles_[size_class];
    const std::size_t size = Layout::shapes[size_class].size;
    std::size_t kept = 0;
    if (pile.count + slots.size() <= pile.room && bytes() + (slots.size() * size) <= most_bytes) [[likely]] {
      for (; kept < slots.size() && (pile.in_top() != 0 || add_sheet(pile)); ++kept, ++pile.count) {
        pile.top->slots[pile.in_top()] = slots[kept];
      }
    }
    pile.passed =
        static_cast<std::uint32_t>(std::min(pile.passed + slots.size() - kept, kMostRoom / kSmallest));
    bytes_.add(kept * size);
    pile.seen.store(pile.count > 0, std::memory_order_relaxed);
    return kept;
  }

  /// Fills `slots` from its end with the newest, and gives how many.
  [[nodiscard, gnu::always_inline]] std::size_t take(std::size_t size_class,
                                                     std::span<void*> slots) noexcept {
    Pile& pile = piles_[size_class];
    const std::size_t count = std::min<std::size_t>(slots.size(), pile.count);
    for (void** next = slots.data() + slots.size(); next != slots.data() + slots.size() - count;) {
      --pile.count;
      *--next = pile.top->slots[pile.in_top()];
      if (pile.in_top() == 0) {
        sheets_.give(std::exchange(pile.top, pile.top->below));
      }
    }
    pile.least = std::min(pile.least, pile.count);
    pile.seen.store(pile.count > 0, std::memory_order_relaxed);
    bytes_.subtract(count * Layout::shapes[size_class].size);
    return count;
  }

  [[gnu::always_inline]] void note_taken_from_pages(std::size_t size_class, std::size_t count) noexcept {
    if (Pile& pile = piles_[size_class]; pile.passed > 0) {
      const auto again = static_cast<std::uint32_t>(std::min<std::size_t>(count, pile.passed));
      pile.passed -= again;
      if (const std::size_t more = std::size_t{again} * Layout::shapes[size_class].size;
          room() + more <= kMostRoom) {
        pile.room += again;
        room_.add(more);
      }
    }
  }

  /// Gives how many of a class have not been needed since the last call, or `all`; and gives up their room. A
  /// class with none also loses half of its room.
  [[nodiscard]] std::size_t end_period(std::size_t size_class, bool all) noexcept {
    Pile& pile = piles_[size_class];
    const std::uint32_t unneeded = all ? pile.count : pile.least;
    const std::uint32_t lost =
        all ? pile.room : std::min(pile.room, pile.count > 0 ? unneeded : (pile.room + 1) / 2);
    pile.room -= lost;
    room_.subtract(std::size_t{lost} * Layout::shapes[size_class].size);
    pile.least = pile.count - unneeded;
    pile.passed = 0;
    return unneeded;
  }

  /// The class with the most bytes here; 0 if there are none.
  [[nodiscard]] std::size_t fullest() const noexcept {
    std::size_t best = 0;
    std::size_t most = 0;
    for (std::size_t size_class = first_class(); size_class < Layout::classes; ++size_class) {
      if (const std::size_t own = std::size_t{piles_[size_class].count} * Layout::shapes[size_class].size;
          own > most) {
        best = size_class;
        most = own;
      }
    }
    return best;
  }

  void describe(const void* shard, Plan::Slots& plan) const noexcept {
    plan.sheets = sheets_.describe(shard, sizeof(Sheet));
    plan.reserved = offset_in(shard, &piles_[0].count);
    plan.reserved_stride = sizeof(Pile);
  }

  static constexpr std::size_t first_class() noexcept {
    return static_cast<std::size_t>(std::ranges::lower_bound(Layout::shapes, kSmallest, {}, &Shape::size) -
                                    Layout::shapes.begin());
  }

 private:
  /// A thread that fills more between two frees of a block spends its time waiting for memory.
  static constexpr std::size_t kMostRoom = 128 * kMiB;
  static constexpr std::size_t kOpenedWhenStale = 8;
  static constexpr std::uint32_t kInSheet = 32;

  struct Sheet {
    Sheet* below;
    std::array<void*, kInSheet> slots;
  };

  /// Its counts are of slots.
  struct Pile {
    Sheet* top = nullptr;
    std::uint32_t count = 0;
    std::uint32_t room = 0;
    std::uint32_t passed = 0;       ///< on to their pages in this period, and not yet taken again
    std::uint32_t least = 0;        ///< in this period
    std::atomic<bool> seen{false};  ///< with no lock: that it has any

    [[nodiscard]] std::uint32_t in_top() const noexcept { return count % kInSheet; }
  };

  bool add_sheet(Pile& pile) noexcept {
    if (!sheets_.reserve(1, sizeof(Sheet))) {
      return false;
    }
    auto* sheet = new (sheets_.take(sizeof(Sheet))) Sheet;
    sheet->below = std::exchange(pile.top, sheet);
    return true;
  }

  Gauge bytes_;
  Gauge room_;
  Gauge opened_in_a_row_;
  RecordPool sheets_;
  std::array<Pile, Layout::classes> piles_{};
};

}  // namespace heapsmith::slot
