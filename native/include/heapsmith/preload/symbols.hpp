#pragma once

// Where this library stands among the others that define the same functions.

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <span>
#include <string_view>
#include <utility>

#include "heapsmith/platform/loaded_objects.hpp"
#include "heapsmith/platform/processor.hpp"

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

/// The objects that the program started with, which stay loaded and are all in the global scope. They are
/// listed once, because the loader's lock on its own list stays taken in the child of a badly timed fork.
class FirstObjects {
 public:
  /// As `any_loaded_object`. The first call comes before any plugin is loaded.
  template <class Visit>
  static bool any(Visit visit) noexcept {
    if (!tried_.load(std::memory_order_relaxed) && !tried_.exchange(true)) {
      list();
    }
    const std::size_t count = count_.load(std::memory_order_acquire);
    return count > 0 ? std::ranges::any_of(std::span(objects_).first(count), visit)
                     : any_loaded_object(visit);
  }

  /// As `find_symbol`.
  template <class Accept>
  static void* find(std::string_view name, Accept accept) noexcept {
    void* found = nullptr;
    any([&](const LoadedObject& object) {
      found = accept(object) ? object.find(name) : nullptr;
      return found != nullptr;
    });
    return found;
  }

 private:
  /// Several times what a browser starts with. With more, each search asks the loader.
  static constexpr std::size_t kMost = 1024;

  /// Behind libc, this library may have come with a plugin, and what it finds loaded may not stay.
  static void list() noexcept {
    std::size_t count = 0;
    bool reached = false;
    const bool stopped = any_loaded_object([&](const LoadedObject& object) {
      reached = reached || is_this_library(object);
      objects_[count++] = object;
      return count == kMost || (!reached && is_libc(object));
    });
    count_.store(stopped ? 0 : count, std::memory_order_release);
  }

  static constinit inline std::array<LoadedObject, kMost> objects_{};
  static constinit inline std::atomic<std::size_t> count_{0};
  static constinit inline std::atomic<bool> tried_{false};
};

/// The definition that the program gets in place of this library's, or null.
inline void* find_ahead(std::string_view name) noexcept {
  bool reached = false;
  return FirstObjects::find(name, [&](const LoadedObject& object) {
    reached = reached || is_this_library(object);
    return !reached;
  });
}

/// The definition that the program would get but for this library and those ahead of it, or null.
inline void* find_next(std::string_view name) noexcept {
  bool passed = false;
  return FirstObjects::find(name, [&](const LoadedObject& object) {
    return std::exchange(passed, passed || is_this_library(object));
  });
}

/// Another library's `memset` or `pthread_setspecific` may allocate, or may not have started yet. So from now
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

/// A function that this library stands in front of, found on first use; null if there is none. A library that
/// a plugin brought in comes after libc, and still reaches libc's.
template <class Signature>
class Wrapped {
 public:
  constexpr explicit Wrapped(const char* name) noexcept : name_(name) {}

  [[nodiscard]] Signature* get() noexcept {
    if (!found_.load(std::memory_order_acquire)) [[unlikely]] {
      void* next = find_next(name_);
      address_ = reinterpret_cast<Signature*>(next != nullptr ? next : FirstObjects::find(name_, is_libc));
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
