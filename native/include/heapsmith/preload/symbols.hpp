#pragma once

// Where this library stands among the others that define the same functions.

#include <atomic>
#include <string_view>
#include <utility>

#include "heapsmith/core/loaded_objects.hpp"

#define HEAPSMITH_EXPORT __attribute__((visibility("default")))

// The linker's names for the two ends of this library's code.
// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" [[gnu::visibility("hidden")]] const char __ehdr_start;
extern "C" [[gnu::visibility("hidden")]] const char _etext;
// NOLINTEND(bugprone-reserved-identifier)

// Each library must ask about itself, whatever visibility it is built with.
#pragma GCC visibility push(hidden)

namespace heapsmith::preload {

inline bool is_this_library(const LoadedObject& object) noexcept { return object.contains(&__ehdr_start); }

/// Every library with `HEAPSMITH_PRELOAD` exports this name.
inline bool is_ours(const LoadedObject& object) noexcept {
  return object.defines("heapsmith_loading_allocator");
}

/// The definition that the program gets in place of this library's, or null.
inline void* find_ahead(std::string_view name) noexcept {
  bool reached = false;
  return find_symbol(name, [&](const LoadedObject& object) {
    reached = reached || is_this_library(object);
    return !reached;
  });
}

/// The definition that the program would get but for this library and those ahead of it, or null.
inline void* find_next(std::string_view name) noexcept {
  bool passed = false;
  return find_symbol(name, [&](const LoadedObject& object) {
    return std::exchange(passed, passed || is_this_library(object));
  });
}

/// The definition that the program gets, even if the compiler can see this library's.
template <class Function>
Function* global(Function* function) noexcept {
  __asm__("" : "+r"(function));
  return function;
}

/// A function that this library stands in front of, found on first use; null if there is none. A library that
/// a plugin brought in comes after libc, and still reaches libc's.
template <class Signature>
class Wrapped {
 public:
  constexpr explicit Wrapped(const char* name) noexcept : name_(name) {}

  [[nodiscard]] Signature* get() noexcept {
    if (!found_.load(std::memory_order_acquire)) [[unlikely]] {
      void* next = find_next(name_);
      address_ = reinterpret_cast<Signature*>(next != nullptr ? next : find_symbol(name_, is_libc));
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
