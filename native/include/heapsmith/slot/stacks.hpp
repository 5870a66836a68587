#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <utility>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/plan.hpp"
#include "heapsmith/platform/folded.hpp"
#include "heapsmith/slot/marks.hpp"

namespace heapsmith::slot {

/// One thread's free slots: a stack of pointers for each size class, over a `SlotHeap`. Each starts with no
/// capacity.
///
/// Its owner may `push` at any time, and `pop` a direct class. All else needs a `Turn`, which starts with
/// `recover`; or a claim, to reclaim the slots.
template <class Slots>
class Stacks {
  using Layout = typename Slots::Layout;
  using Marks = slot::Marks<Layout>;

 public:
  /// 255 slots make the lock a small share of a batch, and 15 keep a random mix of buffers from missing more
  /// than one time in fifty. In between, a stack holds up to `kMostBytes`.
  static constexpr std::size_t most_slots(std::size_t size_class) noexcept {
    constexpr std::size_t kMostBytes = kMiB;
    return std::clamp<std::size_t>(kMostBytes / Layout::shapes[size_class].size, 15, UINT8_MAX);
  }

  /// Of memory for entries: all that the stacks can ever need. It is touched only as they do.
  static constexpr std::size_t memory_bytes() noexcept {
    std::size_t entries = 0;
    for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
      for (std::size_t allocated = 0; allocated < most_slots(size_class); entries += kHeader + allocated) {
        allocated = allocation_for(size_class, allocated + 1);
      }
    }
    return entries * sizeof(void*);
  }

  constexpr explicit Stacks(void** memory) noexcept : memory_(memory) {
    std::ranges::fill(tops_, no_stack_.data() + 1);
  }

  /// A slot for the program. Null if its mark is not whole, or if the stack is empty: the first entry of each
  /// is a fence, which has no mark, so one test serves for both.
  [[nodiscard, gnu::always_inline]] void* pop(std::size_t size_class) noexcept {
    void* slot = std::atomic_ref(tops_[size_class][-1]).load(std::memory_order_relaxed);
    if (!Marks::is_whole(slot)) [[unlikely]] {
      return nullptr;
    }
    processor::move_top<-1>(tops_.data(), size_class);
    if (slot == nullptr) {
      __builtin_unreachable();  // which spares the caller its own test
    }
    return Marks::clear(slot);
  }

  /// A slot that still has whatever mark it had. Null only if the stack is empty.
  [[nodiscard]] void* pop_marked(std::size_t size_class) noexcept {
    void* slot = std::atomic_ref(tops_[size_class][-1]).load(std::memory_order_relaxed);
    if (slot == fence()) {
      return nullptr;
    }
    processor::move_top<-1>(tops_.data(), size_class);
    return slot;
  }

  /// False if the stack is full, or the slot is on top of it already. Otherwise the slot now has its mark.
  [[nodiscard, gnu::always_inline]] bool push(std::size_t size_class, void* slot) noexcept {
    void** top = nullptr;
    if (processor::load_top<Layout::classes>(tops_, size_class, top) || processor::holds(top[-1], slot))
        [[unlikely]] {
      return false;
    }
    // In this order, since whatever lies below the top may be reclaimed.
    Marks::set(slot);
    std::atomic_ref(*top).store(slot, std::memory_order_release);
    processor::move_top<1>(tops_.data(), size_class);
    return true;
  }

  /// Then it is free, whatever has been written over its mark.
  [[nodiscard]] bool has_on_top(std::size_t size_class, const void* slot) const noexcept {
    return processor::holds(tops_[size_class][-1], slot);
  }

  /// Aborts on a slot that is in a stack twice. It searches the sizes for which glibc sees a second free,
  /// whatever has been written to the block.
  void check_for_twins() const noexcept {
    for (std::size_t each = Layout::class_for(std::min(Layout::largest, kKiB)); each < Layout::classes;
         ++each) {
      for (void** entry = tops_[each] - 1; *entry != fence(); --entry) {
        if (std::find(entry + 1, tops_[each], *entry) != tops_[each]) {
          abort_on_double_free(*entry, Layout::shapes[each].size);
        }
      }
    }
  }

  [[nodiscard]] std::size_t capacity(std::size_t size_class) const noexcept {
    return sizes_[size_class].capacity;
  }

  [[nodiscard]] std::size_t count(std::size_t size_class) const noexcept {
    return static_cast<std::size_t>(tops_[size_class] - bottom(size_class));
  }

  /// For all their capacity. Any thread may ask.
  [[nodiscard]] std::size_t room_bytes() const noexcept { return room_bytes_.value(); }

  [[nodiscard]] std::size_t bytes() const noexcept {
    std::size_t total = 0;
    for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
      total += count(size_class) * Layout::shapes[size_class].size;
    }
    return total;
  }

  /// For the stacks of `cache`.
  void describe(const void* cache, Plan::Caches& plan) const noexcept {
    plan.tops = offset_in(cache, &tops_);
    plan.capacities = offset_in(cache, &sizes_[0].capacity);
    plan.capacity_stride = sizeof(Size);
  }

  /// Requires `count(size_class) <= capacity <= most_slots(size_class)`.
  void resize(std::size_t size_class, std::size_t capacity) noexcept {
    void** first = bottom(size_class);
    if (Size& size = sizes_[size_class]; capacity > size.allocated) {
      size.allocated = static_cast<std::uint8_t>(allocation_for(size_class, capacity));
      void** const old = std::exchange(first, memory_ + entries_used_ + kHeader);
      entries_used_ += kHeader + size.allocated;
      tops_[size_class] = std::copy(old - 1, tops_[size_class], first - 1);
    }
    set_capacity(size_class, first, capacity);
  }

  /// Puts at most `batch` slots on an empty stack.
  [[gnu::always_inline]] void fill(Slots& slots, std::size_t size_class, std::size_t batch) noexcept {
    void** const first = tops_[size_class];
    const std::size_t count = slots.take(size_class, {first, batch});
    if (count < batch) {
      std::memmove(static_cast<void*>(first), static_cast<void*>(first + batch - count),
                   count * sizeof(void*));
    }
    tops_[size_class] = first + count;
  }

  /// Gives back the oldest slots. The stack is consistent throughout, for a signal handler that ends the
  /// program.
  void flush(Slots& slots, std::size_t size_class, std::size_t oldest, bool for_reuse) noexcept {
    void** const first = bottom(size_class);
    const std::size_t rest = count(size_class) - oldest;
    tops_[size_class] = first;
    for_reuse ? slots.give_for_reuse(size_class, {first, oldest}) : slots.give({first, oldest});
    std::memmove(static_cast<void*>(first), static_cast<void*>(first + oldest), rest * sizeof(void*));
    tops_[size_class] = first + rest;
  }

  /// Gives back every slot, and starts again with no stacks. Returns whether there was a stack.
  bool empty_into(Slots& slots) noexcept {
    bool any = false;
    for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
      if (sizes_[size_class].allocated > 0) {
        void** const top = std::exchange(tops_[size_class], bottom(size_class));
        void** first = top;
        for (; first[-1] != fence(); --first) {
        }
        slots.give({first, top});
        set_capacity(size_class, tops_[size_class] = no_stack_.data() + 1, 0);
        sizes_[size_class] = {};
        any = true;
      }
    }
    reclaimed_ = false;
    entries_used_ = 0;
    return any;
  }

  /// If its slots have been reclaimed, it starts afresh.
  [[gnu::always_inline]] void recover(Slots& slots) noexcept {
    if (reclaimed_) [[unlikely]] {
      empty_into(slots);
    }
  }

  /// These two give back all slots but the last of each direct class, and leave no room for more. The owner
  /// may be anywhere in a `pop` or a `push`, and stay there for any time.
  ///
  /// So a fence goes in, one below the top. Between the two calls comes a fence of the processors. If the top
  /// is then still above ours, no `pop` has passed it or ever will; otherwise the entry is put back.
  void begin_reclaim() noexcept {
    for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
      void** const first = bottom(size_class);
      set_capacity(size_class, first, 0);
      const std::ptrdiff_t height =
          std::max<std::ptrdiff_t>(top_now(size_class) - first - left_in(size_class), 0);
      sizes_[size_class].fenced_height = static_cast<std::uint8_t>(height);
      if (height > 0) {
        displaced(size_class) = std::atomic_ref(first[height - 1]).exchange(fence());
      }
    }
    reclaimed_ = true;
  }

  void end_reclaim(Slots& slots, bool processors_fenced) noexcept {
    for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
      const std::size_t height = sizes_[size_class].fenced_height;
      if (height == 0 || displaced(size_class) == fence()) {
        continue;
      }
      void** const place = bottom(size_class) + height - 1;
      const std::atomic_ref entry(*place);
      if (processors_fenced && top_now(size_class) > place + left_in(size_class) && entry.load() == fence()) {
        give_from(slots, place, displaced(size_class));
      } else {
        void* expected = fence();
        entry.compare_exchange_strong(expected, displaced(size_class));
      }
    }
  }

 private:
  /// Below a stack's entries lie its fence, and below that a place for the entry that a reclaim has
  /// displaced.
  static constexpr std::size_t kHeader = 2;

  struct Size {
    std::uint8_t capacity = 0;
    std::uint8_t allocated = 0;      ///< the entries that its memory has, after the fence
    std::uint8_t fenced_height = 0;  ///< during a reclaim: of the entries to take
  };

  [[gnu::always_inline]] static constexpr void* fence() noexcept { return static_cast<void*>(&fence_); }

  /// A stack that outgrows its memory leaves that behind, so there are few steps.
  static constexpr std::size_t allocation_for(std::size_t size_class, std::size_t capacity) noexcept {
    std::size_t entries = 15;
    while (entries < capacity) {
      entries = (4 * entries) + 3;
    }
    return std::min(entries, most_slots(size_class));
  }

  /// The entries that a reclaim leaves at the top, where the owner may be popping with no turn.
  static std::ptrdiff_t left_in(std::size_t size_class) noexcept {
    return Layout::is_direct(size_class) ? 1 : 0;
  }

  /// `displaced`, and the entries below the fence.
  static void give_from(Slots& slots, void** entry, void* displaced) noexcept {
    std::array<void*, 8> taken{};
    for (void* slot = displaced; slot != fence();) {
      std::size_t count = 0;
      for (; slot != fence() && count < taken.size(); slot = std::atomic_ref(*--entry).load()) {
        taken[count++] = slot;
      }
      slots.give(std::span(taken).first(count));
    }
  }

  [[nodiscard]] void** bottom(std::size_t size_class) const noexcept {
    return tops_[Layout::classes + size_class] - sizes_[size_class].capacity;
  }

  [[nodiscard]] void*& displaced(std::size_t size_class) noexcept { return *(bottom(size_class) - kHeader); }

  [[nodiscard]] void** top_now(std::size_t size_class) noexcept {
    return std::atomic_ref(tops_[size_class]).load(std::memory_order_acquire);
  }

  void set_capacity(std::size_t size_class, void** bottom, std::size_t capacity) noexcept {
    room_bytes_.add((capacity - sizes_[size_class].capacity) * Layout::shapes[size_class].size);
    sizes_[size_class].capacity = static_cast<std::uint8_t>(capacity);
    std::atomic_ref(tops_[Layout::classes + size_class]).store(bottom + capacity, std::memory_order_relaxed);
  }

  static constinit inline std::array<std::uint64_t, 2> fence_{};
  static constinit inline std::array<void*, 1> no_stack_{&fence_};

  std::array<void**, 2 * Layout::classes> tops_{};  ///< and after them, the limits
  std::array<Size, Layout::classes> sizes_{};
  bool reclaimed_ = false;
  void** memory_;
  std::size_t entries_used_ = 0;
  Gauge room_bytes_;
};

}  // namespace heapsmith::slot
