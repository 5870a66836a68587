#pragma once

#include <atomic>
#include <utility>

#include "heapsmith/core/address_map.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/lock.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith::trace {

/// Orders the threads that write to a trace. One lock does that, and is never held across a call to the
/// allocator. So a thread that gets the address which a realloc has just given up waits for that to be
/// written.
class Turns {
 public:
  /// False, with nothing done, in a signal handler that has interrupted the recorder: one that calls `exit`,
  /// say; and after `end`.
  template <class Action>
  [[gnu::always_inline]] bool exclusively(Action action) noexcept {
    if (inside_ || have_ended()) [[unlikely]] {
      return false;
    }
    inside_ = true;
    std::atomic_signal_fence(std::memory_order_seq_cst);
    lock_.around(action);
    std::atomic_signal_fence(std::memory_order_seq_cst);
    inside_ = false;
    return true;
  }

  /// Gives `attempt()` where that needs no lock, and else false.
  template <class Attempt>
  [[gnu::always_inline]] static bool if_alone(Attempt attempt) noexcept {
    if (inside_ || !libc::has_one_thread()) {
      return false;
    }
    inside_ = true;
    std::atomic_signal_fence(std::memory_order_seq_cst);
    const bool done = attempt();
    std::atomic_signal_fence(std::memory_order_seq_cst);
    inside_ = false;
    return done;
  }

  /// As `exclusively`, for a caller that may have stopped the lock's holder, as a garbage collector or a
  /// crash handler does. It waits only a little, and not at all while the lock stays taken.
  template <class Action>
  void unless_stalled(Action action) noexcept {
    if (have_ended() || std::exchange(inside_, true)) {
      return;
    }
    std::atomic_signal_fence(std::memory_order_seq_cst);
    bool locked = lock_.try_lock();
    for (int tries = 0; !locked && !stalled_ && tries < kMostTries; ++tries) {
      tries % kSpins == kSpins - 1 ? host::pause_briefly() : processor::pause();
      locked = lock_.try_lock();
    }
    stalled_ = !locked;
    if (locked) {
      action();
      lock_.unlock();
    }
    std::atomic_signal_fence(std::memory_order_seq_cst);
    inside_ = false;
  }

  bool announce_resize(const void* block) noexcept {
    bool room = false;
    exclusively([&] {
      room = resizing_.reserve();
      if (room) {
        resizing_.set(block, true);
      }
    });
    return room;
  }

  void forget_resize(const void* block) noexcept {
    if (resizing_.find(block) != nullptr) {
      resizing_.erase(block);
    }
  }

  /// Calls `action` under the lock, once the trace has `block`, which may be null, as free.
  template <class Action>
  [[gnu::always_inline]] void once_free(const void* block, Action action) noexcept {
    for (int waits = 0;; ++waits) {
      bool taken = false;
      exclusively([&] {
        taken = waits < kMostWaits && block != nullptr && resizing_.find(block) != nullptr;
        if (!taken) [[likely]] {
          action();
        }
      });
      if (!taken) [[likely]] {
        return;
      }
      host::pause_briefly();
    }
  }

  /// No turn starts after this, in the process or its forks.
  void end() noexcept { ended_ = true; }
  [[gnu::always_inline, nodiscard]] bool have_ended() const noexcept {
    return ended_.load(std::memory_order_relaxed);
  }

  void before_fork() noexcept { lock_.before_fork(); }

  /// False if the fork has interrupted a turn.
  bool after_fork(bool in_child) noexcept {
    const bool consistent = lock_.after_fork() && !inside_;
    if (consistent && in_child && !have_ended()) {
      resizing_.clear();
    }
    return consistent;
  }

 private:
  /// About a second. The thread that is resizing may have been stopped, or be the one that is waiting.
  static constexpr int kMostWaits = 10000;
  /// A mapping sleeps after so many tries for the lock, and goes unrecorded after about 30 ms.
  static constexpr int kSpins = 64;
  static constexpr int kMostTries = 200 * kSpins;

  static inline HEAPSMITH_THREAD_LOCAL bool inside_ = false;
  Lock lock_;
  AddressMap<bool> resizing_;
  std::atomic<bool> stalled_ = false;
  std::atomic<bool> ended_ = false;
};

}  // namespace heapsmith::trace
