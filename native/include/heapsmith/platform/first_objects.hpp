#pragma once

// The objects that the program started with, and where this library stands among them.

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <span>
#include <string_view>
#include <utility>

#include "heapsmith/platform/loaded_objects.hpp"

// The linker's names for the two ends of this library's code.
// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" [[gnu::visibility("hidden")]] const char __ehdr_start;
extern "C" [[gnu::visibility("hidden")]] const char _etext;
// NOLINTEND(bugprone-reserved-identifier)

// Each library must ask about itself, whatever visibility it is built with.
#pragma GCC visibility push(hidden)

namespace heapsmith {

inline bool is_this_library(const LoadedObject& object) noexcept { return object.contains(&__ehdr_start); }

/// The calls of `dlopen` that this library has seen. After one, new code may be where other code was.
inline constinit std::atomic<unsigned> plugin_loads{0};

/// They stay loaded, and are all in the global scope. They are listed once, because the loader's lock on its
/// own list stays taken in the child of a badly timed fork.
class FirstObjects {
 public:
  /// As `any_loaded_object`. The first call comes before any plugin is loaded.
  template <class Visit>
  static bool any(Visit visit) noexcept {
    if (void* nobody = nullptr; lister_.load(std::memory_order_relaxed) == nullptr &&
                                lister_.compare_exchange_strong(nobody, __builtin_thread_pointer())) {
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

  /// The first that passes, or an empty one.
  static LoadedObject where(bool (*test)(const LoadedObject&) noexcept) noexcept {
    LoadedObject found;
    any([&](const LoadedObject& object) {
      const bool passes = test(object);
      found = passes ? object : found;
      return passes;
    });
    return found;
  }

  /// In a preloaded library, that is the program's first thread.
  static bool were_listed_by_caller() noexcept {
    return lister_.load(std::memory_order_relaxed) == __builtin_thread_pointer();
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
  static constinit inline std::atomic<void*> lister_{nullptr};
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

}  // namespace heapsmith

#pragma GCC visibility pop
