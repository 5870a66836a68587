#pragma once

#include <cstddef>

#include "heapsmith/layers/utility/forwarding_heap.hpp"
#include "heapsmith/layers/utility/thread_slots.hpp"

namespace heapsmith {

/// Pure private heaps: a thread allocates from its own heap and frees to its own, with no header. Where
/// one thread frees what another allocates, memory piles up without bound; `PHOThreadHeap` avoids that.
template <Heap Inner, std::size_t Slots = kDefaultThreadSlots>
class ThreadHeap : public ForwardingHeap<ThreadHeap<Inner, Slots>, Inner> {
  static_assert(
      Interchangeable<Inner>,
      "ThreadHeap frees a block to another heap than the one that made it, which this heap does not "
      "allow: use PHOThreadHeap, or free lists over a shared parent, such as KingsleyOver<MallocHeap>.");

 public:
  static constexpr bool thread_safe = true;

  constexpr ThreadHeap() noexcept = default;

  /// Calls `action(inner)` with this thread's heap.
  template <class Action>
  decltype(auto) with(Action action) {
    return slots_.with(slots_.own_index(), action);
  }

  bool trim() noexcept { return slots_.trim(); }
  void add_usage(Usage& usage) noexcept { slots_.add_usage(usage); }
  void before_fork() noexcept { slots_.before_fork(); }
  void after_fork(bool in_child) noexcept { slots_.after_fork(in_child); }
  void on_start(char** environment) noexcept { slots_.on_start(environment); }
  void on_exit() noexcept { slots_.on_exit(); }

 private:
  ThreadSlots<Inner, Slots> slots_;
};

}  // namespace heapsmith
