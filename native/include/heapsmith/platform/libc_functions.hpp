#pragma once

// Functions that a libc may lack, or keep in a library which the program has not loaded. Linking to those
// libraries would load them into every process, and linking to today's libc would name a version that an
// older one does not have.

#include <dlfcn.h>

#include <atomic>
#include <string_view>

#include "heapsmith/platform/first_objects.hpp"
#include "heapsmith/platform/libc.hpp"

#pragma GCC visibility push(hidden)

namespace heapsmith {

inline bool is_part_of_libc(const LoadedObject& object) noexcept {
  return is_libc(object) || object.soname() == "libpthread.so.0" || object.soname() == "libdl.so.2";
}

/// libc's own definition, whichever library stands in front of it; or null.
[[gnu::noinline]] inline void* find_in_libc(std::string_view name) noexcept {
  void* found = FirstObjects::find(name, is_part_of_libc);
  return found == nullptr && libc::is_in_parts() ? find_symbol(name, is_part_of_libc) : found;
}

/// The definition that the program would get but for this library and those ahead of it, or null. A library
/// that a plugin brought in comes after libc, and still reaches libc's.
[[gnu::noinline]] inline void* find_behind(std::string_view name) noexcept {
  void* next = find_next(name);
  return next != nullptr ? next : find_in_libc(name);
}

/// What `find_in_libc` gives, remembered once there is one.
class LibcFunction {
 public:
  constexpr explicit LibcFunction(const char* name) noexcept : name_(name) {}

  [[nodiscard]] void* get() noexcept {
    void* address = address_.load(std::memory_order_acquire);
    return address != nullptr ? address : address_ = find_in_libc(name_);
  }

 private:
  const char* name_;
  std::atomic<void*> address_{nullptr};
};

// clang-format off
/// A pointer to a function of libpthread or libdl. It is null while that is apart from libc, and not loaded.
#ifdef HEAPSMITH_PORTABLE
#define HEAPSMITH_LIBC(name)                                                                                          \
  reinterpret_cast<decltype(&::name)>([]() noexcept {                                                                 \
    static constinit heapsmith::LibcFunction function(#name);                                                         \
    return function.get();                                                                                            \
  }())
#else
#define HEAPSMITH_LIBC(name) (&::name)
#endif
// clang-format on

namespace libc {

#ifdef HEAPSMITH_PORTABLE
inline constexpr bool kIsLookedUp = true;

/// The first definition, since a program may have its own copy, which is then the one that libc writes.
[[gnu::constructor]] static void find_thread_flag() noexcept {
  if (const void* flag = FirstObjects::find("__libc_single_threaded", [](const auto&) { return true; })) {
    thread_flag.store(static_cast<const char*>(flag), std::memory_order_relaxed);
  }
}
#else
inline constexpr bool kIsLookedUp = false;
#endif

/// Whether this is the first thread of a program that started without libpthread. It must not use that
/// library, which the loader may have mapped and not yet prepared when it calls `malloc`.
inline bool predates_threads() noexcept {
  if constexpr (kIsLookedUp) {
    static constinit std::atomic<bool> has_threads{false};
    if (!has_threads.load(std::memory_order_relaxed)) [[unlikely]] {
      has_threads = FirstObjects::find("pthread_key_create", is_part_of_libc) != nullptr;
      return !has_threads && FirstObjects::were_listed_by_caller();
    }
  }
  return false;
}

/// Makes `dlopen` and its kin available, if that can be done. It allocates.
[[nodiscard]] inline bool load_libdl() noexcept {
  if constexpr (kIsLookedUp) {
    constexpr unsigned kAsByDlopen = 0x80000000U;
    auto* open = reinterpret_cast<void* (*)(const char*, unsigned)>(find_in_libc("__libc_dlopen_mode"));
    return find_in_libc("dlopen") != nullptr ||
           (open != nullptr && open("libdl.so.2", RTLD_NOW | kAsByDlopen) != nullptr);
  }
  return true;
}

}  // namespace libc
}  // namespace heapsmith

#pragma GCC visibility pop
