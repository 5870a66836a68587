#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <utility>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/slot/caches.hpp"
#include "heapsmith/slot/marks.hpp"
#include "heapsmith/core/gauge.hpp"

namespace heapsmith::slot {

/// One thread's free slots: a stack of pointers for each row, over a `SlotHeap`. A stack starts with no room,
/// grows while it keeps running empty or full, and shrinks when it stops. So a thread holds only what it has
/// use for.
///
/// Its owner may `push` at any time, and `pop` a listed row. All else needs a `Turn`, which starts with
/// `recover`; or a claim, for `rob`.
///
/// The stacks lie just after it, in `home_bytes` that are touched only as they are needed.
template <class Slots>
class ThreadCache {
  using Layout = typename Slots::Layout;
  using Marks = slot::Marks<Layout>;
  friend class Caches<ThreadCache>;

 public:
  /// With room for more than this in all caches, sleeping threads are worth the helper's visit. One thread
  /// never has so much.
  static constexpr std::size_t kWorthCalling = Backlog::kWorthReporting + kMiB;

  constexpr ThreadCache() noexcept {
    tops_.fill(no_stack_.data() + 1);
    limits_.fill(no_stack_.data() + 1);
  }

  /// For it and for all that its stacks can ever need.
  static constexpr std::size_t home_bytes() noexcept {
    std::size_t entries = 0;
    for (std::size_t row = 1; row < Layout::rows; ++row) {
      for (std::size_t allocated = 0; allocated < most_slots(row); entries += kHeader + allocated) {
        allocated = allocation_for(row, allocated + 1);
      }
    }
    return align_up(sizeof(ThreadCache) + (entries * sizeof(void*)), kPageSize);
  }

  /// A slot for the program. Null if its mark is not whole, or if the stack is empty: the first entry of each
  /// is a fence, which has no mark, so one test serves for both.
  [[nodiscard, gnu::always_inline]] void* pop(std::size_t row) noexcept {
    void* slot = std::atomic_ref(tops_[row][-1]).load(std::memory_order_relaxed);
    if (!Marks::is_whole(slot)) [[unlikely]] {
      return nullptr;
    }
    drop_top(row);
    if (slot == nullptr) {
      __builtin_unreachable();  // which spares the caller its own test
    }
    return Marks::clear(slot);
  }

  /// The same, but null only if the stack is empty.
  [[nodiscard]] void* pop_checking(std::size_t row) noexcept {
    void* slot = std::atomic_ref(tops_[row][-1]).load(std::memory_order_relaxed);
    if (slot == fence()) {
      return nullptr;
    }
    drop_top(row);
    return Marks::check_and_clear(slot, row);
  }

  /// False if the stack is full, or the slot is on top of it already. Otherwise the slot now has its mark.
  [[nodiscard, gnu::always_inline]] bool push(std::size_t row, void* slot) noexcept {
    void** top = nullptr;
    bool full = false;
    __asm__("movq (%3, %2, 8), %0; cmpq %c4(%3, %2, 8), %0"
            : "=&r"(top), "=@ccae"(full)
            : "r"(row), "r"(tops_.data()), "i"(offsetof(ThreadCache, limits_) - offsetof(ThreadCache, tops_)),
              "m"(*this));
    if (full || is_below(top, slot)) [[unlikely]] {
      return false;
    }
    // In this order, since a robber may take whatever lies below the top.
    Marks::set(slot);
    std::atomic_ref(*top).store(slot, std::memory_order_release);
    __asm__("addq $8, (%1, %0, 8)" : : "r"(row), "r"(tops_.data()) : "cc", "memory");
    return true;
  }

  /// Then it is free, whatever has been written over its mark.
  [[nodiscard]] bool has_on_top(std::size_t row, const void* slot) const noexcept {
    return is_below(tops_[row], slot);
  }

  /// Aborts on a slot that is in a stack twice. Only short stacks are searched: those of the sizes for which
  /// glibc sees a second free, whatever has been written to the block.
  void check_for_twins() const noexcept {
    for (std::size_t row = Layout::row_for(std::min(Layout::largest, kKiB)); row < Layout::rows; ++row) {
      for (void** entry = tops_[row] - 1; *entry != fence(); --entry) {
        if (std::find(entry + 1, tops_[row], *entry) != tops_[row]) {
          abort_on_double_free(*entry, Layout::shapes[row].size);
        }
      }
    }
  }

  /// For an empty stack: a slot, or null. `budget` bounds the bytes that all stacks have room for.
  [[nodiscard]] void* refill(Slots& slots, std::size_t row, std::size_t budget) noexcept {
    note_miss(row, budget);
    const std::size_t batch =
        std::min<std::size_t>(stacks_[row].capacity / 2, kBatchBytes / Layout::shapes[row].size);
    if (void* slot = nullptr; batch <= 1) {
      return slots.take(row, {&slot, 1}) > 0 ? Marks::check_and_clear(slot, row) : nullptr;
    }
    void** bottom = tops_[row];
    const std::size_t count = slots.take(row, {bottom, batch});
    if (count < batch) {
      std::memmove(static_cast<void*>(bottom), static_cast<void*>(bottom + batch - count),
                   count * sizeof(void*));
    }
    tops_[row] = bottom + count;
    return pop_checking(row);
  }

  /// For a full stack: makes room for `slot`, which has its mark, or gives it back.
  void overflow(Slots& slots, std::size_t row, void* slot, std::size_t budget) noexcept {
    note_miss(row, budget);
    if (tops_[row] == limits_[row]) {
      flush(slots, row, (stacks_[row].capacity + 1) / 2);
    }
    if (!push(row, slot)) {
      give_back(slots, row, slot);
    }
  }

  /// Straight to its page. Requires that it has its mark.
  void give_back(Slots& slots, std::size_t row, void* slot) noexcept {
    given_bytes_ += Layout::shapes[row].size;
    slots.give({&slot, 1});
  }

  /// True once in a while, when `sweep` is due.
  [[nodiscard]] bool count_miss() noexcept {
    custody_.missed.store(true, std::memory_order_relaxed);
    return ++misses_ % kMissesInSweep == 0;
  }

  /// True each time that enough has gone back to the pages to be worth a look at them.
  [[nodiscard]] bool has_given_much() noexcept {
    return given_bytes_ >= kMuchGiven && std::exchange(given_bytes_, 0) > 0;
  }

  /// Halves the stacks that have not missed since the last sweep. One that was busy without missing grows
  /// again.
  void sweep(Slots& slots) noexcept {
    for (std::size_t row = 1; row < Layout::rows; ++row) {
      if (Stack& stack = stacks_[row]; std::exchange(stack.recent_misses, 0) == 0 && stack.capacity > 0) {
        flush(slots, row, (count(row) + 1) / 2);
        set_capacity(row, bottom(row), stack.capacity / 2);
      }
    }
  }

  /// Gives back every slot, and starts again with no stacks. Returns whether there was a stack.
  bool empty_into(Slots& slots) noexcept {
    bool any = false;
    for (std::size_t row = 1; row < Layout::rows; ++row) {
      if (stacks_[row].allocated > 0) {
        void** const top = std::exchange(tops_[row], bottom(row));
        void** first = top;
        for (; first[-1] != fence(); --first) {
        }
        slots.give({first, top});
        set_capacity(row, tops_[row] = no_stack_.data() + 1, 0);
        stacks_[row] = {};
        any = true;
      }
    }
    robbed_ = false;
    entries_used_ = 0;
    return any;
  }

  /// After a robbery, it starts afresh.
  void recover(Slots& slots) noexcept {
    if (robbed_) [[unlikely]] {
      empty_into(slots);
    }
  }

  /// Gives back all slots but the last of each listed row, and leaves no room for more. The owner may be
  /// anywhere in a `pop` or a `push`, and stay there for any time.
  ///
  /// So a fence goes in, one below the top. If after a fence of the processors the top is
  /// still above it, no `pop` has passed it or ever will; otherwise the entry is put back.
  void rob(Slots& slots) noexcept {
    std::array<std::uint8_t, Layout::rows> heights{};  // of the entries to take, with the fence
    for (std::size_t row = 1; row < Layout::rows; ++row) {
      void** const first = bottom(row);
      set_capacity(row, first, 0);
      if (const std::ptrdiff_t height = top_now(row) - first - left_in(row); height > 0) {
        heights[row] = static_cast<std::uint8_t>(height);
        displaced(row) = std::atomic_ref(first[height - 1]).exchange(fence());
      }
    }
    robbed_ = true;
    const bool fenced = host::fence_all_threads();
    for (std::size_t row = 1; row < Layout::rows; ++row) {
      if (heights[row] == 0 || displaced(row) == fence()) {
        continue;
      }
      void** const place = bottom(row) + heights[row] - 1;
      const std::atomic_ref entry(*place);
      if (fenced && top_now(row) > place + left_in(row) && entry.load() == fence()) {
        give_from(slots, place, displaced(row));
      } else {
        void* expected = fence();
        entry.compare_exchange_strong(expected, displaced(row));
      }
    }
  }

  [[nodiscard]] Custody& custody() noexcept { return custody_; }

  // Any thread may ask these.
  [[nodiscard]] std::size_t room_bytes() const noexcept { return room_bytes_.value(); }
  [[nodiscard]] static std::size_t room_in_all() noexcept {
    return room_in_all_.load(std::memory_order_relaxed);
  }

  /// For the child of a fork, in which only caches with `bytes` of room are left.
  static void reset_room_in_all(std::size_t bytes) noexcept { room_in_all_ = bytes; }

  [[nodiscard]] std::size_t bytes() const noexcept {
    std::size_t total = 0;
    for (std::size_t row = 1; row < Layout::rows; ++row) {
      total += count(row) * Layout::shapes[row].size;
    }
    return total;
  }

 private:
  /// A stack has room for this many bytes of slots, within the bounds on their number. The larger bound makes
  /// the lock a small share of a batch; the smaller keeps a random mix of buffers from missing more than one
  /// time in ten.
  static constexpr std::size_t kStackBytes = 32 * kKiB;
  static constexpr std::size_t kFewestAtMost = 7;
  static constexpr std::size_t kMostSlots = 255;
  /// A refill takes no more than this, since it is a guess at what the thread will need.
  static constexpr std::size_t kBatchBytes = 16 * kKiB;
  /// A sweep reads every stack, which costs about as much as one miss.
  static constexpr unsigned kMissesInSweep = 1024;
  /// Little enough that many threads cannot between them hide much from the retention policy.
  static constexpr std::size_t kMuchGiven = 256 * kKiB;
  /// Until then slots come and go singly, and one that a thread frees goes back to its own page.
  static constexpr std::uint8_t kMissesBeforeGrowth = 2;

  /// Below a stack's entries lie its fence, and below that a place for the entry that a robber has displaced.
  static constexpr std::size_t kHeader = 2;

  struct Stack {
    std::uint8_t capacity = 0;
    std::uint8_t allocated = 0;  ///< the entries that its memory has, after the fence
    std::uint8_t recent_misses = 0;
  };

  [[gnu::always_inline]] static constexpr void* fence() noexcept { return static_cast<void*>(&fence_); }

  static constexpr std::size_t most_slots(std::size_t row) noexcept {
    return std::clamp(kStackBytes / Layout::shapes[row].size, kFewestAtMost, kMostSlots);
  }

  /// A stack that outgrows its memory leaves that behind, so there are few steps.
  static constexpr std::size_t allocation_for(std::size_t row, std::size_t capacity) noexcept {
    std::size_t entries = 15;
    while (entries < capacity) {
      entries = (4 * entries) + 3;
    }
    return std::min(entries, most_slots(row));
  }

  /// A relaxed load, in assembly because GCC will not fold an atomic load into its test.
  [[gnu::always_inline]] static bool is_below(void** top, const void* slot) noexcept {
    bool same = false;
    __asm__ volatile("cmpq %2, %1" : "=@cce"(same) : "m"(top[-1]), "r"(slot));
    return same;
  }

  [[gnu::always_inline]] void drop_top(std::size_t row) noexcept {
    // In assembly, as in `push`, because GCC makes two or three instructions of one.
    __asm__("subq $8, (%2, %1, 8)" : "+m"(tops_) : "r"(row), "r"(tops_.data()) : "cc");
  }

  [[nodiscard]] void** bottom(std::size_t row) const noexcept { return limits_[row] - stacks_[row].capacity; }
  [[nodiscard]] void*& displaced(std::size_t row) noexcept { return *(bottom(row) - kHeader); }
  [[nodiscard]] std::size_t count(std::size_t row) const noexcept {
    return static_cast<std::size_t>(tops_[row] - bottom(row));
  }

  void set_capacity(std::size_t row, void** bottom, std::size_t capacity) noexcept {
    if (const std::size_t more = (capacity - stacks_[row].capacity) * Layout::shapes[row].size; more != 0) {
      room_bytes_.add(more);
      room_in_all_.fetch_add(more, std::memory_order_relaxed);
    }
    stacks_[row].capacity = static_cast<std::uint8_t>(capacity);
    std::atomic_ref(limits_[row]).store(bottom + capacity, std::memory_order_relaxed);
  }

  /// The entries that a robber leaves at the top, where the owner may be popping with no turn.
  static std::ptrdiff_t left_in(std::size_t row) noexcept {
    return Layout::shapes[row].size <= Layout::largest_listed ? 1 : 0;
  }

  [[nodiscard]] void** top_now(std::size_t row) noexcept {
    return std::atomic_ref(tops_[row]).load(std::memory_order_acquire);
  }

  /// `displaced`, and the entries below the fence.
  static void give_from(Slots& slots, void** entry, void* displaced) noexcept {
    std::array<void*, 16> taken{};
    for (void* slot = displaced; slot != fence();) {
      std::size_t count = 0;
      for (; slot != fence() && count < taken.size(); slot = std::atomic_ref(*--entry).load()) {
        taken[count++] = slot;
      }
      slots.give(std::span(taken).first(count));
    }
  }

  /// Gives back the oldest slots. The stack is consistent throughout, for a signal handler that ends the
  /// program.
  void flush(Slots& slots, std::size_t row, std::size_t oldest) noexcept {
    void** first = bottom(row);
    const std::size_t rest = count(row) - oldest;
    tops_[row] = first;
    given_bytes_ += oldest * Layout::shapes[row].size;
    slots.give({first, oldest});
    std::memmove(static_cast<void*>(first), static_cast<void*>(first + oldest), rest * sizeof(void*));
    tops_[row] = first + rest;
  }

  void note_miss(std::size_t row, std::size_t budget) noexcept {
    Stack& stack = stacks_[row];
    const std::size_t size = Layout::shapes[row].size;
    stack.recent_misses += stack.recent_misses < UINT8_MAX ? 1 : 0;
    if (stack.recent_misses > kMissesBeforeGrowth && stack.capacity < kMostSlots &&
        (stack.capacity < kFewestAtMost || (stack.capacity + std::size_t{1}) * size <= kStackBytes)) {
      grow(row, budget);
    }
  }

  [[gnu::noinline]] void grow(std::size_t row, std::size_t budget) noexcept {
    Stack& stack = stacks_[row];
    const std::size_t size = Layout::shapes[row].size;
    const std::size_t capacity = std::min(size <= kKiB ? (4 * stack.capacity) + 15 : (2 * stack.capacity) + 1,
                                          static_cast<int>(most_slots(row)));
    if (room_bytes() + ((capacity - stack.capacity) * size) > budget) {
      return;
    }
    void** first = bottom(row);
    if (capacity > stack.allocated) {
      stack.allocated = static_cast<std::uint8_t>(allocation_for(row, capacity));
      void** const old = std::exchange(first, reinterpret_cast<void**>(this + 1) + entries_used_ + kHeader);
      entries_used_ += kHeader + stack.allocated;
      tops_[row] = std::copy(old - 1, tops_[row], first - 1);
    }
    set_capacity(row, first, capacity);
    if (room_in_all() > kWorthCalling) {
      Backlog::report();
    }
  }

  static constinit inline std::array<std::uint64_t, 2> fence_{};
  static constinit inline std::array<void*, 1> no_stack_{&fence_};
  static constinit inline std::atomic<std::size_t> room_in_all_{0};

  std::array<void**, Layout::rows> tops_{};
  std::array<void**, Layout::rows> limits_{};
  std::array<Stack, Layout::rows> stacks_{};
  bool robbed_ = false;
  unsigned misses_ = 0;
  unsigned entries_used_ = 0;  ///< of its home
  std::size_t given_bytes_ = 0;
  Gauge room_bytes_;
  Custody custody_;
  ListLinks<ThreadCache> links_;
};

}  // namespace heapsmith::slot
