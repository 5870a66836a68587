#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <span>

#include "heapsmith/slot/reserve.hpp"
#include "heapsmith/slot/sweeping_store.hpp"

namespace heapsmith::slot {

/// The part of `SlotHeap` that fills and flushes the shards' `Reserve`s.
template <SizeClasses Classes, LabellingHeap Super>
class ReservingStore : public SweepingStore<Classes, Super> {
  using Store = SweepingStore<Classes, Super>;

 public:
  using typename Store::Layout;

  /// What the shards' reserves have earned.
  [[nodiscard]] std::size_t room_in_reserves() noexcept {
    return shards_.total([](const Shard& shard) { return shard.reserve.room(); });
  }

  /// Shards reserve nothing until this lets them: `bytes` each, or `evenly` an equal share of that.
  void limit_reserves(std::size_t bytes, bool evenly) noexcept {
    most_reserved_.set(bytes / (evenly ? shards_.count() : 1));
  }

  /// Gives their pages `all` reserved slots, or else those that have not been needed since the last such
  /// call. Gives whether there were any.
  bool flush_reserves(Tidying which) noexcept {
    if (this->would_lose_memory()) {
      return false;
    }
    bool any = false;
    for (std::size_t number = 0; number < shards_.count(); ++number) {
      Shard& shard = shards_[number];
      shard.ceiling.set(0);
      for (std::size_t size_class = Reserve<Layout>::first_class();
           size_class < Layout::classes && shard.reserve.room() + shard.reserve.bytes() > 0; ++size_class) {
        std::size_t unneeded = 0;
        if (const Lock::Entry entry = shard.enter(); entry) {
          unneeded = shard.reserve.end_period(size_class, which != Tidying::aged);
        }
        any = any || unneeded > 0;
        for (; unneeded > 0; unneeded -= std::min(unneeded, kSlotsInStep)) {
          flush(shard, size_class, std::min(unneeded, kSlotsInStep));
        }
      }
    }
    return any;
  }

  /// As `give`, for slots that are likely to be wanted again at once. Requires that none is of a page that
  /// has lost marks.
  [[gnu::always_inline]] void give_for_reuse(std::size_t size_class, std::span<void*> slots) noexcept {
    const std::size_t kept = size_class >= Reserve<Layout>::first_class() ? reserve(size_class, slots) : 0;
    if (kept < slots.size()) {
      this->give(slots.subspan(kept));
    }
  }

 protected:
  using Store::check_ceiling, Store::give_to_pages, Store::live_page_of, Store::shards_;
  using typename Store::Shard;

  /// Comes before the parent is asked for `bytes`, so that a reserve does not make the heap grow.
  [[gnu::always_inline]] void make_way(Shard& shard, std::size_t bytes) noexcept {
    if (has_too_much_reserved(shard, bytes)) [[unlikely]] {
      flush_for(shard, bytes);
    }
  }

 private:
  /// This share of a shard's pages may be reserved and still stay, or classes would flush each other's. Where
  /// the pages are long and few, their numbers vary more, and so may this many of them, up to a third.
  static constexpr std::size_t kReservedShare = 16;
  static constexpr std::size_t kPagesReserved = 48;
  /// About a fifth of a millisecond of work, for the smallest slots.
  static constexpr std::size_t kLeastStaleFlush = 4 * kMiB;
  /// In one hold of the lock.
  static constexpr std::size_t kSlotsInStep = 8;

  /// In the shard that the first came from, whose threads are the ones that allocate. Gives how many.
  [[gnu::noinline]] std::size_t reserve(std::size_t size_class, std::span<void*> slots) noexcept {
    Backlog::note_work();
    Shard& shard = shards_[live_page_of(slots.front()).shard()];
    const Lock::Entry entry = shard.enter();
    if (!entry) {
      return 0;
    }
    check_ceiling(shard);
    return shard.reserve.keep(size_class, slots, most_reserved_.value());
  }

  /// To ask for `bytes` more.
  static bool has_too_much_reserved(const Shard& shard, std::size_t bytes) noexcept {
    const std::size_t pages = shard.page_bytes.value();
    const std::size_t for_few_pages =
        bytes <= Layout::longest ? std::min(kPagesReserved * bytes, pages / 3) : 0;
    return shard.reserve.bytes() >
           (shard.reserve.is_stale() ? 0 : std::max(pages / kReservedShare, for_few_pages));
  }

  /// Fills `slots` from its end, and gives that part.
  [[gnu::noinline]] static std::span<void*> unreserve(Shard& shard, std::size_t size_class,
                                                      std::span<void*> slots) noexcept {
    const Lock::Entry entry = shard.enter();
    return slots.last(entry ? shard.reserve.take(size_class, slots) : 0);
  }

  /// Gives whether there were any.
  [[gnu::always_inline]] bool flush(Shard& shard, std::size_t size_class, std::size_t count) noexcept {
    std::array<void*, kSlotsInStep> room;  // NOLINT(cppcoreguidelines-pro-type-member-init)
    const std::span<void*> slots = unreserve(shard, size_class, std::span(room).first(count));
    give_to_pages(slots);
    return !slots.empty();
  }

  [[gnu::noinline]] static std::size_t fullest_reserve(Shard& shard) noexcept {
    const Lock::Entry entry = shard.enter();
    return entry ? shard.reserve.fullest() : 0;
  }

  /// Until pages of about `bytes` have closed. Those need not adjoin, so a stale reserve gives up more.
  [[gnu::noinline]] void flush_for(Shard& shard, std::size_t bytes) noexcept {
    const std::size_t wanted = std::max(bytes, shard.reserve.is_stale() ? kLeastStaleFlush : 0);
    const std::size_t goal = shard.page_bytes.value() - std::min(shard.page_bytes.value(), wanted);
    for (std::size_t size_class = fullest_reserve(shard);
         size_class != 0 && shard.page_bytes.value() > goal && has_too_much_reserved(shard, bytes);) {
      if (!flush(shard, size_class, std::min<std::size_t>(Layout::shapes[size_class].slots, kSlotsInStep))) {
        size_class = fullest_reserve(shard);
      }
    }
  }

  alignas(kThreadSpacing) SharedGauge most_reserved_;  ///< for each shard
};

}  // namespace heapsmith::slot
