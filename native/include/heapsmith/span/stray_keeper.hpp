#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <optional>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/span/accountant.hpp"
#include "heapsmith/span/habit.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// The part of `RetainingHeap` that keeps the shards of sparse blocks sparse. Blocks of one length take each
/// other's places, and touch the same pages. Others *stray*, and each leaves more of the shard resident. That
/// happens under glibc too, so those pages are released only where it would release them: with a block that
/// it maps by itself, and at the top of the heap once most blocks have gone. Workers' memory adds up, so
/// any of theirs goes at those two points.
template <Source Parent>
class StrayKeeper : public Accountant<Parent> {
  using Super = Accountant<Parent>;

  /// For a block that glibc would map by itself.
  struct Mapped {
    bool strays;
    bool cut;
    std::uint16_t blocks_at_cut;  ///< if none but its copy has come since, the next can have the same place
  };
  using Mapping = Note<Mapped, Super>;

 public:
  static constexpr std::size_t notes_end = Mapping::end;

  [[nodiscard, gnu::always_inline]] Span* place(const Request& request) noexcept {
    Span* block = Super::place(request);
    if (block != nullptr && this->account_.is_worker()) [[unlikely]] {
      Mapping::of(*block).strays = would_be_mapped(*block);
    }
    if (block != nullptr && block->sparse) {
      Watch& watch = this->watch_of(block->shard);
      watch.sparse_blocks.add(1);
      // Slots stand in for the blocks of their size, which would take a power of two each.
      const std::size_t piece = Habits::piece_of(request);
      const std::size_t length = piece > 0 ? std::bit_ceil(piece) : block->length;
      if (watch.last_length.value() != length) {
        Mapping::of(*block).strays |= watch.last_length.value() > 0 && would_be_mapped(*block);
        watch.last_length.set(length);
        note_strays(block->shard, std::max(block->touched(), kPageSize));
      }
    }
    return block;
  }

  [[nodiscard, gnu::always_inline]] bool extend(Span& block, const Request& request) noexcept {
    const std::size_t touched = block.touched();
    const bool grown = Super::extend(block, request);
    if (grown && block.sparse) {
      Mapping::of(block).strays = would_be_mapped(block);
      note_strays(block.shard, block.touched() - std::min(block.touched(), touched));
    }
    return grown;
  }

  void truncate(Span& block, std::size_t length, Fate fate) noexcept {
    if (block.sparse && would_be_mapped(block)) {
      Mapping::of(block).cut = true;
      Mapping::of(block).blocks_at_cut = sparse_blocks_beside(block);
      // Warm tails between cold heads would never merge.
      fate = this->watch_of(block.shard).cuts_stray.value() != 0 ? Fate::release : fate;
    }
    Super::truncate(block, length, fate);
  }

  [[gnu::always_inline]] void give(Span& block, Fate fate) noexcept {
    const std::size_t length = block.length;
    const std::size_t shard = block.shard;
    const Mapped note = Mapping::of(block);
    const bool strays =
        note.strays ||
        (note.cut && (this->account_.is_worker() ||
                      static_cast<std::uint16_t>(sparse_blocks_beside(block) - note.blocks_at_cut) > 1));
    if (note.cut) {
      this->watch_of(shard).cuts_stray.set(strays ? 1 : 0);
    }
    Super::give(block, strays ? Fate::release : fate);
    if (this->watch_of(shard).has_strays.value() != 0) [[unlikely]] {
      release_strays(shard);
    }
    if (length > longest_freed() && length <= kLongestReused) [[unlikely]] {
      longest_freed_.set(length);
    }
    if (this->account_.is_worker() && this->usage_of(shard).kept > most_on_top()) [[unlikely]] {
      this->release_tops(shard, most_on_top(), kLeastMapped);
    }
  }

 protected:
  /// What glibc keeps at the top of an arena.
  [[nodiscard]] std::size_t most_on_top() const noexcept { return 2 * longest_freed(); }

 private:
  /// glibc maps only longer blocks by themselves.
  [[nodiscard]] std::size_t longest_freed() const noexcept {
    return std::max(longest_freed_.value(), kLeastMapped);
  }

  [[nodiscard]] bool would_be_mapped(const Span& block) const noexcept {
    return block.length > longest_freed();
  }

  std::uint16_t sparse_blocks_beside(const Span& block) noexcept {
    return static_cast<std::uint16_t>(this->watch_of(block.shard).sparse_blocks.value());
  }

  [[gnu::always_inline]] void note_strays(std::size_t shard, std::size_t bytes) noexcept {
    Gauge& stray = this->watch_of(shard).stray;
    stray.add(bytes);
    if (stray.value() > Account::kLeastSlack) [[unlikely]] {
      count_strays(shard);
    }
  }

  /// Places may repeat after all. They have not, if the thread has had many page faults.
  [[gnu::noinline]] void count_strays(std::size_t shard) noexcept {
    Watch& watch = this->watch_of(shard);
    watch.stray.set(0);
    const std::size_t most =
        std::max(this->allowance() / this->shard_count(), Account::kLeastSlack) / kPageSize;
    const auto faults = Filters::has_inherited() ? std::nullopt : host::thread_page_faults();
    if (!faults || *faults - watch.faults.value() > most) {
      watch.faults.set(faults.value_or(0));
      watch.has_strays.set(1);
      release_strays(shard);
    }
  }

  [[gnu::noinline]] void release_strays(std::size_t shard) noexcept {
    const Usage own = this->usage_of(shard);
    // A few blocks that come and go at random leave this much free.
    const std::size_t usual = 4 * longest_freed();
    if (own.kept > (2 * own.live) + usual + Account::kLeastSlack) {
      // The rest of a batch may be yet to be freed.
      this->watch_of(shard).has_strays.set(own.live > usual ? 1 : 0);
      this->release_tops(shard, kHugePageSize / 2, 0);
    }
  }

  SharedGauge longest_freed_;
};

}  // namespace heapsmith::span
