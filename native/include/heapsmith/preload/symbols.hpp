#pragma once

// How this library reaches the others that define the same functions.

#include <atomic>
#include <utility>

#include "heapsmith/platform/libc_functions.hpp"
#include "heapsmith/platform/processor.hpp"

#define HEAPSMITH_EXPORT __attribute__((visibility("default")))

// Each library must ask about itself, whatever visibility it is built with.
#pragma GCC visibility push(hidden)

namespace heapsmith::preload {

/// Every library with `HEAPSMITH_PRELOAD` exports this name.
inline bool is_ours(const LoadedObject& object) noexcept {
  return object.defines("heapsmith_loading_allocator");
}

/// Another library's `memset` may allocate, or may not have started yet. So from now
/// on this library calls libc's. An executable that has a heap in it keeps its calls as they are.
inline void import_from_libc_alone() noexcept {
  LoadedObject own;
  bool is_program = true;
  FirstObjects::any([&](const LoadedObject& object) {
    own = !std::exchange(is_program, false) && is_this_library(object) ? object : own;
    if (is_libc(object)) {
      own.import_from(object);
    }
    return is_libc(object);
  });
}

/// The definition that the program gets, even if the compiler can see this library's.
template <class Function>
Function* global(Function* function) noexcept {
  return processor::opaque(function);
}

/// A function that this library stands in front of, found on first use; null if there is none.
template <class Signature>
class Wrapped {
 public:
  constexpr explicit Wrapped(const char* name) noexcept : name_(name) {}

  [[nodiscard]] Signature* get() noexcept {
    if (!found_.load(std::memory_order_acquire)) [[unlikely]] {
      address_ = reinterpret_cast<Signature*>(find_behind(name_));
      found_ = true;
    }
    return address_.load(std::memory_order_relaxed);
  }

 private:
  const char* name_;
  std::atomic<Signature*> address_{nullptr};
  std::atomic<bool> found_{false};
};

}  // namespace heapsmith::preload

#pragma GCC visibility pop
