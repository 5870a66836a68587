#pragma once

#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>

#include "heapsmith/slot/page_store.hpp"
#include "heapsmith/slot/sweep.hpp"

namespace heapsmith::slot {

/// The part of `SlotHeap` that releases the memory between live slots.
template <SizeClasses Classes, LabellingHeap Super>
class SweepingStore : public PageStore<Classes, Super> {
  using Store = PageStore<Classes, Super>;

 public:
  using typename Store::Layout;

  /// Releases the kernel's whole pages between live slots: of `all` pages, or else of those that have not
  /// been needed since the last such call. It looks at `most_pages` of each shard and class. Gives how many
  /// bytes went, and stops at about `most_bytes`.
  std::size_t rest_pages(Tidying which, std::size_t most_pages = SIZE_MAX,
                         std::size_t most_bytes = SIZE_MAX) noexcept {
    std::size_t bytes = 0;
    for (std::size_t number = 0; number < shards_.count(); ++number) {
      for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
        Shard& shard = shards_[number];
        bytes += shard.has_any(size_class) ? rest_class(shard, size_class, which, most_pages,
                                                        most_bytes - std::min(most_bytes, bytes))
                                           : 0;
      }
    }
    return bytes;
  }

 protected:
  using Store::shards_;
  using typename Store::Shard;

 private:
  /// A sweep has the lock for this many pages at a time: a microsecond or two. More would take too much
  /// stack.
  static constexpr std::size_t kPagesInStep = 2;

  using Held = typename Sweep<Layout>::Held;

  std::size_t rest_class(Shard& shard, std::size_t size_class, Tidying which, std::size_t most_pages,
                         std::size_t most_bytes) noexcept {
    std::optional<Sweep<Layout>> sweep;
    if (const Lock::Entry entry = shard.enter(); entry) {
      sweep.emplace(shard, size_class, which, most_pages);
    }
    std::size_t bytes = 0;
    while (sweep && !sweep->is_over() && bytes < most_bytes && !Backlog::must_stop()) {
      std::array<Held, kPagesInStep> room{};
      std::span<Held> held;
      if (const Lock::Entry entry = shard.enter(); entry) {
        held = sweep->hold_unneeded(room, Store::index);
      }
      for (Held& each : held) {
        bytes += release_pieces(each);
        void* emptied = nullptr;
        if (const Lock::Entry entry = shard.enter(); entry && sweep->let_go(each)) {
          emptied = this->close(shard, *each.page);
        }
        if (emptied != nullptr) {
          Super::free(emptied);
        }
      }
    }
    return bytes;
  }

  /// Leaves just those that went in `held`, and gives their bytes.
  [[gnu::noinline]] std::size_t release_pieces(Held& held) noexcept {
    std::size_t bytes = 0;
    for (std::uint64_t left = held.pieces; left != 0;) {
      const std::uint64_t run = left & ~(left + (left & (~left + 1)));
      const std::size_t length = static_cast<std::size_t>(std::popcount(run)) * kPageSize;
      const bool gone =
          this->release_within(held.page->memory() + (std::countr_zero(run) * kPageSize), length);
      if (!gone) {
        // The kernel empties a range up to its first locked page, and only then refuses.
        held.page->for_each_slot_in(run, [](void* slot) { Marks<Layout>::set(slot); });
      }
      bytes += gone ? length : 0;
      held.pieces ^= gone ? 0 : run;
      left ^= run;
    }
    return bytes;
  }
};

}  // namespace heapsmith::slot
