#pragma once

#include <chrono>
#include <cstddef>
#include <mutex>
#include <span>
#include <stdexcept>
#include <utility>

#include "heapsmith/compact/state.hpp"
#include "heapsmith/platform/host.hpp"

namespace heapsmith {

namespace compact {

struct NoMutex {
  void lock() noexcept {}
  void unlock() noexcept {}
};

}  // namespace compact

/// Jeff: a heap of handles in the caller's buffer, whose unlocked blocks move together on `compact`.
/// jeff.h documents each operation. This object holds only the mutex and the address of the state.
template <class Mutex>
class BasicCompactingHeap {
 public:
  /// Keeps a block locked while it lives. It is empty, and false, if the lock was refused.
  class ScopedLock {
   public:
    ScopedLock(BasicCompactingHeap& heap, jeff_handle handle) noexcept : heap_(&heap), handle_(handle) {
      void* bytes = nullptr;
      std::size_t size = 0;
      status_ = heap.with([&](auto& state) {
        state.size(handle, size);
        return state.lock(handle, bytes);
      });
      bytes_ = {static_cast<std::byte*>(bytes), bytes != nullptr ? size : 0};
    }

    ScopedLock(ScopedLock&& other) noexcept
        : heap_(other.heap_),
          handle_(other.handle_),
          bytes_(std::exchange(other.bytes_, {})),
          status_(other.status_) {}
    ScopedLock& operator=(ScopedLock&&) = delete;

    ~ScopedLock() {
      if (*this) {
        heap_->unlock(handle_);
      }
    }

    explicit operator bool() const noexcept { return bytes_.data() != nullptr; }
    [[nodiscard]] jeff_status status() const noexcept { return status_; }
    [[nodiscard]] std::span<std::byte> bytes() const noexcept { return bytes_; }

    template <class T>
    [[nodiscard]] T* as() const noexcept {
      return reinterpret_cast<T*>(bytes_.data());
    }

   private:
    BasicCompactingHeap* heap_;
    jeff_handle handle_;
    std::span<std::byte> bytes_;
    jeff_status status_;
  };

  /// Throws `std::invalid_argument`. The clock is the system's unless the options give one.
  explicit BasicCompactingHeap(std::span<std::byte> buffer, jeff_options options = {}) {
    if (options.clock == nullptr) {
      options.clock = [](void*) { return host::nanoseconds(); };
    }
    if (const jeff_status status = compact::create(buffer.data(), buffer.size(), options, heap_);
        status != JEFF_OK) {
#ifdef __cpp_exceptions
      throw std::invalid_argument(compact::describe(status));
#else
      std::abort();
#endif
    }
  }

  BasicCompactingHeap(const BasicCompactingHeap&) = delete;
  BasicCompactingHeap& operator=(const BasicCompactingHeap&) = delete;

  [[nodiscard]] jeff_handle allocate(std::size_t size) noexcept {
    return with([=](auto& state) { return state.allocate(size); });
  }

  [[nodiscard]] jeff_status resize(jeff_handle handle, std::size_t size) noexcept {
    return with([=](auto& state) { return state.resize(handle, size); });
  }

  jeff_status free(jeff_handle handle) noexcept {
    return with([=](auto& state) { return state.free(handle); });
  }

  [[nodiscard]] ScopedLock scoped_lock(jeff_handle handle) noexcept { return {*this, handle}; }

  /// Null if it is refused.
  [[nodiscard]] void* lock(jeff_handle handle) noexcept {
    void* bytes = nullptr;
    with([&](auto& state) { return state.lock(handle, bytes); });
    return bytes;
  }

  jeff_status unlock(jeff_handle handle) noexcept {
    return with([=](auto& state) { return state.unlock(handle); });
  }

  /// Null if it is refused.
  [[nodiscard]] void* lock_weakly(jeff_handle handle) noexcept {
    void* bytes = nullptr;
    with([&](auto& state) { return state.lock_weakly(handle, bytes); });
    return bytes;
  }

  jeff_status unlock_weakly(jeff_handle handle) noexcept {
    return with([=](auto& state) { return state.unlock_weakly(handle); });
  }

  /// 0 for a bad handle.
  [[nodiscard]] std::size_t size(jeff_handle handle) noexcept {
    std::size_t size = 0;
    with([&](auto& state) { return state.size(handle, size); });
    return size;
  }

  jeff_report compact() noexcept {
    return with([](auto& state) { return state.compact(JEFF_NO_BUDGET); });
  }

  jeff_report compact(std::chrono::nanoseconds budget) noexcept {
    return with([=](auto& state) { return state.compact(budget.count() > 0 ? budget.count() : 0); });
  }

  [[nodiscard]] jeff_stats stats() noexcept {
    return with([](auto& state) { return state.stats(); });
  }

  /// Calls `visit(const jeff_region&)`, which must not change the heap.
  template <class Visit>
  void walk(Visit visit) {
    with([&](auto& state) { state.walk(visit); });
  }

  [[nodiscard]] const char* check() noexcept {
    return with([](auto& state) { return state.check(); });
  }

 private:
  template <class Action>
  [[gnu::always_inline]] auto with(Action action) {
    const std::lock_guard guard(mutex_);
    return compact::with_state(heap_, action);
  }

  jeff_heap* heap_ = nullptr;
  [[no_unique_address]] Mutex mutex_;
};

using CompactingHeap = BasicCompactingHeap<compact::NoMutex>;

/// Thread-safe. A locked block may be used while another thread compacts. The mutex is recursive, so that a
/// call from inside `on_move` is refused rather than stuck.
using LockedCompactingHeap = BasicCompactingHeap<std::recursive_mutex>;

}  // namespace heapsmith
