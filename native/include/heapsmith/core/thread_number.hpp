#pragma once

#include <array>
#include <atomic>
#include <cstddef>

#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith {

namespace detail {

/// glibc gives a new thread the stack, and so the thread pointer, of one that has ended. The number goes with
/// that, which recycles numbers with no destructor that would have to run when a thread ends.
[[gnu::noinline]] inline unsigned assign_thread_number() noexcept {
  static constinit std::array<std::atomic<const void*>, 256> handles{};
  static constinit std::atomic<unsigned> assigned{0};
  const void* self = __builtin_thread_pointer();
  for (unsigned index = 0; index < handles.size(); ++index) {
    if (handles[index].load(std::memory_order_relaxed) == self) {
      return index + 1;
    }
  }
  const auto index = static_cast<unsigned>(assigned.fetch_add(1, std::memory_order_relaxed) % handles.size());
  handles[index].store(self, std::memory_order_relaxed);
  return index + 1;
}

}  // namespace detail

/// A small number for this thread. Threads that start together differ in its low bits, and a thread
/// usually inherits the number of one that has ended. It is a hint: two live threads may share one.
inline unsigned thread_number() noexcept {
  static HEAPSMITH_THREAD_LOCAL unsigned number = 0;
  if (number == 0) [[unlikely]] {
    number = detail::assign_thread_number();
  }
  return number;
}

}  // namespace heapsmith
