#pragma once

#include <array>
#include <cstddef>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/core/thread_number.hpp"
#include "heapsmith/platform/lock.hpp"

namespace heapsmith {

/// A heap for each thread, up to `Count`; further threads share. A slot outlives its thread and passes
/// to a later one, so nothing is lost or needs tidying when a thread ends. Its lock is rarely contended.
template <Heap Inner, std::size_t Count>
class ThreadSlots {
  static_assert(require_plain_parent<Inner>() && Count > 0);
  static_assert(!SharesUnguarded<Inner>,
                "Every thread's heap would reach the same UniqueHeap: use UniqueHeap<LockedHeap<...>>.");

 public:
  static std::size_t own_index() noexcept { return thread_number() % Count; }

  template <class Action>
  decltype(auto) with(std::size_t index, Action action) {
    Slot& slot = slots_[index];
    return slot.lock.around([&]() -> decltype(auto) { return action(slot.heap); });
  }

  bool trim() noexcept {
    bool released = false;
    for (std::size_t index = 0; index < Count; ++index) {
      released = with(index, [](Inner& heap) { return heapsmith::trim(heap); }) || released;
    }
    return released;
  }

  void add_usage(Usage& usage) noexcept {
    for (std::size_t index = 0; index < Count; ++index) {
      with(index, [&](Inner& heap) { heapsmith::add_usage(heap, usage); });
    }
  }

  /// All slots first: a thread that holds one may be waiting for a lock of a shared parent.
  void before_fork() noexcept {
    for (Slot& slot : slots_) {
      slot.lock.before_fork();
    }
    for (Slot& slot : slots_) {
      heapsmith::before_fork(slot.heap);
    }
  }

  void after_fork(bool in_child) noexcept {
    for (Slot& slot : slots_) {
      heapsmith::after_fork(slot.heap, in_child);
      slot.lock.after_fork();
    }
  }

  void on_start(char** environment) noexcept {
    for (std::size_t index = 0; index < Count; ++index) {
      with(index, [=](Inner& heap) { heapsmith::on_start(heap, environment); });
    }
  }

  void on_exit() noexcept {
    for (std::size_t index = 0; index < Count; ++index) {
      with(index, [](Inner& heap) { heapsmith::on_exit(heap); });
    }
  }

 private:
  struct alignas(kThreadSpacing) Slot {
    Lock lock;
    Inner heap;
  };

  std::array<Slot, Count> slots_{};
};

/// More than most machines run threads at once.
inline constexpr std::size_t kDefaultThreadSlots = 64;

}  // namespace heapsmith
