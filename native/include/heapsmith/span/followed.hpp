#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/platform/clocks.hpp"
#include "heapsmith/platform/lock.hpp"
#include "heapsmith/span/habit.hpp"

namespace heapsmith::span {

/// Long blocks that got small pages for want of evidence. No call comes while a program fills one, so the
/// helper thread follows it: each time that the block is full up to a checkpoint, as much again gets huge
/// pages, and the next checkpoint lies after those. One list serves all heaps. Thread-safe.
class [[gnu::visibility("hidden")]] Followed {
 public:
  /// A shorter one is full before the helper has started.
  static constexpr std::size_t kShortest = 4 * kHugePageSize;

  /// Advises a range of whole huge pages in a block of `heap`.
  using Promote = void (*)(void* heap, std::byte* start, std::size_t length) noexcept;

  /// False where nobody would come, or the list is full.
  [[gnu::noinline]] static bool add(const Span& block, void* heap, Promote promote) noexcept {
    if (!Backlog::has_listener()) {
      return false;
    }
    {
      const Lock::Entry entry(lock_);
      Block* place = entry ? find(nullptr) : nullptr;
      if (place == nullptr) {
        return false;
      }
      std::byte* const first = block.start + kWindow;
      *place = {block.start, block.end(), first + padding_to(first, kHugePageSize), 0, heap, promote};
    }
    Backlog::ask_for_looks(look);
    return true;
  }

  /// Comes before a block is freed, cut or moved. False in a signal handler that has interrupted the list.
  [[gnu::noinline, nodiscard]] static bool remove(const Span& block) noexcept {
    const Lock::Entry entry(lock_);
    if (Block* place = entry ? find(block.start) : nullptr) {
      *place = {};
    }
    return static_cast<bool>(entry);
  }

  /// For a heap that is being destroyed, whose blocks may live on.
  static void remove_all_of(const void* heap) noexcept {
    if (const Lock::Entry entry(lock_); entry) {
      std::ranges::replace_if(blocks_, [=](const Block& block) { return block.heap == heap; }, Block{});
    }
  }

  /// The helper's work. Gives the microseconds until the next look, or 0 if no block is left.
  static std::uint64_t look() noexcept {
    std::uint64_t soonest = UINT64_MAX;
    const Lock::Entry entry(lock_);
    for (Block& block : blocks_) {
      if (block.start != nullptr && advance(block)) {
        const std::uint64_t pause_us = std::max(block.waited_us / 8, kShortestPauseUs);
        soonest = std::min(soonest, pause_us);
      } else {
        block = {};
      }
    }
    for (Block& block : blocks_) {
      block.waited_us += block.start != nullptr ? soonest : 0;
    }
    return soonest != UINT64_MAX ? soonest : 0;
  }

  static void before_fork() noexcept { lock_.before_fork(); }

  static void after_fork(bool in_child) noexcept {
    if (lock_.after_fork() && in_child) {
      blocks_ = {};
    }
  }

 private:
  /// Of a checkpoint: enough pages to tell a filled block from a touched one.
  static constexpr std::size_t kWindow = 32 * kPageSize;
  /// A program takes about twice this to fault in the small pages from a checkpoint to the next huge one.
  static constexpr std::uint64_t kShortestPauseUs = 400;
  /// A block that gets no further in this time is filled too slowly for its faults to matter.
  static constexpr std::uint64_t kLongestWaitUs = 500000;

  struct Block {
    std::byte* start;
    std::byte* end;
    std::byte* checkpoint;  ///< the start of a huge page's worth of small pages
    std::uint64_t waited_us;
    void* heap;
    Promote promote;
  };

  static Block* find(const std::byte* start) noexcept {
    Block* found = std::ranges::find(blocks_, start, &Block::start);
    return found != blocks_.end() ? found : nullptr;
  }

  /// Gives whether it is worth following further.
  static bool advance(Block& block) noexcept {
    while (block.checkpoint + (2 * kHugePageSize) <= block.end) {
      if (resident_share(block.checkpoint, kWindow).value_or(0) < Habit::kLeastDense) {
        return block.waited_us < kLongestWaitUs;
      }
      std::byte* const from = block.checkpoint + kHugePageSize;
      const std::size_t length =
          std::min(align_up(static_cast<std::size_t>(from - block.start), kHugePageSize),
                   align_down(static_cast<std::size_t>(block.end - from), kHugePageSize));
      block.promote(block.heap, from, length);
      block.checkpoint = from + length;
      block.waited_us = 0;
    }
    return false;
  }

  static constinit inline Lock lock_;
  static constinit inline std::array<Block, 16> blocks_{};
};

}  // namespace heapsmith::span
