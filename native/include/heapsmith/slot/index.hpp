#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/plan.hpp"
#include "heapsmith/platform/folded.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/slot/layout.hpp"

namespace heapsmith::slot {

/// A cache in front of the address map, for `free`: one entry and one multiplication tell whether a pointer
/// is exactly a slot of a live page, and of which size class.
///
/// A class's multiplier is a little over 2^64 / size, and has the class in its low byte. Times a distance, it
/// gives a small product for a whole number of slots and a vast one for anything else (Lemire, Kaser and
/// Kurz, "Faster Remainder by Direct Computation"). The distance is that to the end of the slots which the
/// page has opened. So a pointer that is inside a slot, past the last one or in no page at all fails one
/// comparison.
///
/// Addresses that lie a multiple of the table's reach apart share an entry. When two pages want the same one,
/// a larger table takes over. It starts empty, and pages come back as their slots are freed. Tables are all
/// zeroes at first, so they cost only the pages that are used.
///
/// `find` needs no lock. Calls for one page must not overlap.
template <class Layout>
class Index {
  /// Its offset is minus the end of the opened slots, times its multiplier.
  using Entry = processor::Line;

 public:
  /// Its table is too small to have a whole huge page in it.
  static constexpr std::size_t kFirstReach = kGiB;
  using FirstTable = std::array<Entry, kFirstReach / kUnit>;

  /// With this, each byte of distance adds at least 1 to a product, so a slot of another reach is far off.
  static constexpr std::uint64_t kLeastExcess = 2;
  /// A slot's product lies at most this far below 0.
  static constexpr std::uint64_t kBound = (kLeastExcess + 256) * Layout::longest;
  static_assert(kBound < kFirstReach / 2);

  /// Rarely, an entry that is being written gives a slot of class 0.
  struct Found {
    bool is_slot;
    std::size_t size_class;
  };

  constexpr explicit Index(FirstTable& table) noexcept : table_(table.data()), tables_{table.data()} {}

  [[nodiscard, gnu::always_inline]] Found find(const void* pointer) const noexcept {
    // The mask first, so that it is never too wide for the table.
    const std::size_t place = (mask_.load(std::memory_order_acquire) & address_of(pointer)) / kBytesInByte;
    return judge(processor::look_up(table_, place, address_of(pointer)));
  }

  /// 0 for anything but a slot that it has.
  [[nodiscard, gnu::always_inline]] std::size_t class_of(const void* pointer) const noexcept {
    const Found found = find(pointer);
    return found.is_slot ? found.size_class : 0;
  }

  /// From now on it finds the first `slots` of a page, which are at least one; unless another page has the
  /// entries and no larger table can be had.
  void add(const std::byte* page, std::size_t size_class, std::size_t slots) noexcept {
    while (!try_add(page, size_class, slots) && grow()) {
    }
  }

  void remove(const std::byte* page, std::size_t size_class) noexcept {
    for_each_entry(page, size_class, [=](Entry& entry) {
      if (is_of(entry, page)) {
        entry.multiplier.store(0, std::memory_order_relaxed);
        entry.offset.store(0, std::memory_order_release);
      }
    });
  }

  /// False where `add` would be in vain for the page of this slot.
  [[nodiscard]] bool has_room_for(const void* slot) const noexcept {
    return !stuck_.load(std::memory_order_relaxed) ||
           entry_for(generation_.load(std::memory_order_acquire), slot).offset.load() == 0;
  }

  [[nodiscard]] std::size_t reach() const noexcept { return reach_of(generation_); }

  [[nodiscard]] Plan::Index describe() const noexcept {
    return {address_of(&tables_), kGenerations, sizeof(FirstTable), kGrowthBits};
  }

  /// The size that a class is tested for. With one slot in a page, any above a unit will do; and a large
  /// power of two would not, since its products repeat within the address space.
  [[nodiscard]] static constexpr std::size_t stride_of(std::size_t size_class) noexcept {
    return Layout::shapes[size_class].slots > 1 ? Layout::shapes[size_class].size : kUnit + kMallocAlignment;
  }

  [[nodiscard]] static constexpr std::uint64_t multiplier_of(std::size_t size_class) noexcept {
    const std::uint64_t least = (UINT64_MAX / stride_of(size_class)) + kLeastExcess;
    return least + ((size_class - least) % 256);
  }

 private:
  /// The addresses for each byte of a table.
  static constexpr std::size_t kBytesInByte = kUnit / sizeof(Entry);
  /// Each table reaches eight times as far as the last, and the last one 32 TiB.
  static constexpr unsigned kGrowthBits = 3;
  static constexpr std::size_t kGenerations = 6;

  static constexpr std::array<std::uint64_t, Layout::classes> kMultipliers = [] {
    std::array<std::uint64_t, Layout::classes> all{};
    for (std::size_t size_class = 1; size_class < all.size(); ++size_class) {
      all[size_class] = multiplier_of(size_class);
    }
    return all;
  }();

  static constexpr std::size_t reach_of(std::size_t generation) noexcept {
    return kFirstReach << (kGrowthBits * generation);
  }

  [[gnu::always_inline]] static Found judge(Entry::Value value) noexcept {
    return {value.at >= 0 - kBound, value.low_byte};
  }

  /// Every page that is here has opened its first slot.
  static bool is_of(const Entry& entry, const std::byte* page) noexcept {
    return judge(entry.value_for(address_of(page))).is_slot;
  }

  [[nodiscard]] Entry& entry_for(std::size_t generation, const void* address) const noexcept {
    return tables_[generation][(address_of(address) & (reach_of(generation) - 1)) / kUnit];
  }

  /// Those of the units in which a slot can start.
  template <class Visit>
  [[gnu::always_inline]] void for_each_entry(const std::byte* page, std::size_t size_class,
                                             Visit visit) const noexcept {
    const Shape& shape = Layout::shapes[size_class];
    const std::size_t generation = generation_.load(std::memory_order_acquire);
    for (std::size_t offset = 0; offset < std::size_t{shape.slots} * shape.size;
         offset += std::max<std::size_t>(shape.size, kUnit)) {
      visit(entry_for(generation, page + offset));
    }
  }

  bool try_add(const std::byte* page, std::size_t size_class, std::size_t slots) noexcept {
    const std::uint64_t multiplier = kMultipliers[size_class];
    const std::uint64_t offset = 0 - ((address_of(page) + (slots * stride_of(size_class))) * multiplier);
    bool whole = true;
    for_each_entry(page, size_class, [&](Entry& entry) {
      if (std::uint64_t vacant = 0; is_of(entry, page)) {
        entry.offset.store(offset, std::memory_order_release);
      } else if (entry.offset.compare_exchange_strong(vacant, offset)) {
        entry.multiplier.store(multiplier, std::memory_order_release);
      } else {
        whole = false;
      }
    });
    return whole;
  }

  /// An old table stays mapped, for a `find` that is under way.
  [[gnu::noinline, gnu::cold]] bool grow() noexcept {
    if (stuck_.exchange(true)) {
      return false;
    }
    const std::size_t next = generation_ + 1;
    const std::size_t length = reach_of(next) / kBytesInByte;
    const bool allowed =
        next < kGenerations && length <= host::spare_addresses() && !pages::new_mappings_are_locked();
    std::byte* memory = allowed ? pages::map_table(length) : nullptr;
    if (memory == nullptr) {
      return false;
    }
    pages::advise(memory, length, pages::Advice::never_huge);
    // No page is removed from the new table alone until nobody who meets its addresses can read the old one.
    table_ = tables_[next] = reinterpret_cast<Entry*>(memory);
    mask_ = reach_of(next) - kUnit;
    generation_ = next;
    stuck_ = false;
    return true;
  }

  alignas(64) std::atomic<std::size_t> mask_{kFirstReach - kUnit};
  std::atomic<Entry*> table_;
  std::atomic<std::size_t> generation_{0};
  std::atomic<bool> stuck_{false};  ///< it is growing, or has failed to
  std::array<Entry*, kGenerations> tables_;
};

}  // namespace heapsmith::slot
