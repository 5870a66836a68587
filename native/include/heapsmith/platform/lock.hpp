#pragma once

#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <cstdint>
#include <mutex>

#include "heapsmith/platform/bare_thread.hpp"
#include "heapsmith/platform/libc_functions.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/platform/system_call.hpp"
#include "heapsmith/platform/tally.hpp"

namespace heapsmith {

/// A lock for short critical sections that can be held across `fork`. It spins briefly, then sleeps.
/// It knows its holder, so that a signal handler need not wait for the thread that it has interrupted.
class Lock {
 public:
  /// Who uses a lock. Only a counting build tells them apart.
  enum class Scope : std::uint8_t { process, own_shard, other_shard };

  /// Holds the lock for a scope; with one thread, at the cost of two plain stores. It is false, and holds
  /// nothing, in a signal handler that has `interrupted` the holder.
  class Entry {
   public:
    explicit Entry(Lock& lock, Scope scope = Scope::process) noexcept
        : lock_(lock.enter() ? &lock : nullptr) {
      count(scope);
    }

    /// False as well where another thread has the lock.
    Entry(Lock& lock, Scope scope, std::try_to_lock_t /*tag*/) noexcept
        : lock_(lock.try_take() ? &lock : nullptr) {
      count(scope);
    }

    Entry(const Entry&) = delete;
    Entry& operator=(const Entry&) = delete;

    ~Entry() {
      if (tally::kOn && began_ != 0) {
        tally::add(tally::Event::process_lock_ns, tally::now() - began_);
      }
      if (lock_ != nullptr) [[likely]] {
        lock_->leave();
      }
    }

    explicit operator bool() const noexcept { return lock_ != nullptr; }

   private:
    void count(Scope scope) noexcept {
      tally::add(scope == Scope::process ? tally::Event::process_locks : tally::Event::shard_locks);
      if (scope == Scope::other_shard) {
        tally::add(tally::Event::other_shard_locks);
      }
      began_ = scope == Scope::process ? tally::now() : 0;
    }

    Lock* lock_;
    std::uint64_t began_ = 0;
  };

  /// Requires that this thread has not `interrupted` itself.
  void lock() noexcept {
    if (!try_take()) [[unlikely]] {
      wait();
    }
  }

  [[nodiscard]] bool try_lock() noexcept { return try_take(); }

  void unlock() noexcept {
    if (fork_depth_ == 0 && (state_.exchange(kFree, std::memory_order_release) & kContended) != 0)
        [[unlikely]] {
      futex(FUTEX_WAKE_PRIVATE, 1);
    }
  }

  [[nodiscard]] bool is_held() const noexcept { return state_.load(std::memory_order_relaxed) != kFree; }

  [[nodiscard]] bool is_held_here() const noexcept {
    return (state_.load(std::memory_order_relaxed) & ~kContended) == self();
  }

  /// Whether the caller is a signal handler that has interrupted the holder, whose work is half done.
  [[nodiscard]] bool interrupted() const noexcept {
    return is_held_here() && (fork_depth_ == 0 || interrupted_);
  }

  /// Calls `action` under the lock, which is left alone while the program is known to have one thread.
  /// `action` must not start one, and a `BareThread` does not count. A signal handler goes ahead inside the
  /// thread that holds it, as in glibc with one thread.
  template <class Action>
  decltype(auto) around(Action action) {
    if (libc::has_one_thread() || is_held_here()) {
      return action();
    }
    const std::lock_guard guard(*this);
    return action();
  }

  /// Takes the lock until the matching `after_fork`; calls may nest. In between, `lock` and `unlock` do
  /// nothing for this thread, because other fork handlers may run then and allocate.
  void before_fork() noexcept {
    if (!is_held_here()) {
      lock();
      interrupted_ = false;
    } else if (fork_depth_ == 0) {
      interrupted_ = true;
    }
    ++fork_depth_;
  }

  /// False if the fork interrupted the lock's holder, whose work is then half done.
  bool after_fork() noexcept {
    const bool consistent = !interrupted_;
    if (--fork_depth_ == 0 && consistent) {
      unlock();
    }
    return consistent;
  }

 private:
  /// Otherwise the state is the holder's thread pointer, which is even, and the same in a forked child.
  static constexpr std::uintptr_t kFree = 0;
  static constexpr std::uintptr_t kContended = 1;
  /// A waiter backs off further each time, so that the holder gets a run of turns with its data still in
  /// its own cache. All the pauses together cost about as much as going to sleep.
  static constexpr int kFewestPauses = 16;
  static constexpr int kMostPauses = 1024;

  static std::uintptr_t self() noexcept {
    return reinterpret_cast<std::uintptr_t>(__builtin_thread_pointer());
  }

  static bool alone() noexcept { return libc::has_one_thread() && !BareThread::exists(); }

  bool enter() noexcept {
    // The last holder may have been a helper thread that has ended since.
    if (alone() && state_.load(std::memory_order_acquire) == kFree) {
      state_.store(self(), std::memory_order_relaxed);
      std::atomic_signal_fence(std::memory_order_seq_cst);
      return true;
    }
    if (try_take()) [[likely]] {
      return true;
    }
    if (interrupted()) {
      return false;
    }
    wait();
    return true;
  }

  void leave() noexcept {
    if (alone() && fork_depth_ == 0) {
      state_.store(kFree, std::memory_order_release);
    } else {
      unlock();
    }
  }

  bool try_take(std::uintptr_t flags = 0) noexcept {
    std::uintptr_t expected = kFree;
    return state_.compare_exchange_strong(expected, self() | flags, std::memory_order_acquire);
  }

  [[gnu::noinline]] void wait() noexcept {
    if (is_held_here() && fork_depth_ > 0) {
      return;
    }
    for (int pauses = kFewestPauses; pauses <= kMostPauses; pauses *= 2) {
      for (int pause = 0; pause < pauses; ++pause) {
        processor::pause();
      }
      if (state_.load(std::memory_order_relaxed) == kFree && try_take()) {
        return;
      }
    }
    const bool bare = BareThread::is_caller();
    if (bare) {
      BareThread::note_wait(&state_);
    }
    while (!try_take(kContended)) {
      std::uintptr_t held = state_.load(std::memory_order_relaxed);
      if (held != kFree &&
          state_.compare_exchange_strong(held, held | kContended, std::memory_order_relaxed)) {
        futex(FUTEX_WAIT_PRIVATE, static_cast<std::uint32_t>(held | kContended));
      }
    }
    if (bare) {
      BareThread::note_wait(nullptr);
    }
  }

  /// The kernel looks at the low half of the state.
  [[gnu::noinline]] void futex(int operation, std::uint32_t value) noexcept {
    system_call(SYS_futex, &state_, operation, value, nullptr);
  }

  std::atomic<std::uintptr_t> state_{kFree};
  // The holder's.
  short fork_depth_ = 0;
  bool interrupted_ = false;
};

}  // namespace heapsmith
