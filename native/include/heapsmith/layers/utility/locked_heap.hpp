#pragma once

#include <concepts>
#include <utility>

#include "heapsmith/layers/utility/forwarding_heap.hpp"
#include "heapsmith/platform/lock.hpp"

namespace heapsmith {

/// Makes a heap thread-safe with one lock, which it does not take until the process has a second thread.
template <Heap Inner>
class LockedHeap : public ForwardingHeap<LockedHeap<Inner>, Inner> {
 public:
  static constexpr bool thread_safe = true;
  static constexpr bool interchangeable = Interchangeable<Inner>;

  constexpr LockedHeap() noexcept = default;

  template <class First, class... Rest>
    requires std::constructible_from<Inner, First, Rest...>
  constexpr explicit LockedHeap(First&& first, Rest&&... rest)
      : heap_(std::forward<First>(first), std::forward<Rest>(rest)...) {}

  /// Calls `action(inner)` under the lock: the way to the inner heap's own operations.
  /// `action` must not start a thread that uses this heap.
  template <class Action>
  decltype(auto) with(Action action) {
    return lock_.around([&]() -> decltype(auto) { return action(heap_); });
  }

  void clear() noexcept
    requires ClearingHeap<Inner>
  {
    with([](Inner& heap) { heap.clear(); });
  }

  void before_fork() noexcept {
    lock_.before_fork();
    heapsmith::before_fork(heap_);
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(heap_, in_child);
    lock_.after_fork();
  }

 private:
  Lock lock_;
  Inner heap_;
};

}  // namespace heapsmith
