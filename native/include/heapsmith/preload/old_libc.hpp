#pragma once

// What a preloaded library must put right on glibc before 2.34.

#include <malloc.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <string_view>

#include "heapsmith/preload/owner.hpp"
#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::preload {

class [[gnu::visibility("hidden")]] OldLibc {
 public:
  /// For while the program starts.
  static void adapt() noexcept {
    if (libc::is_in_parts()) [[unlikely]] {
      withdraw_wrappers();
      serve_thread_locals();
    }
  }

 private:
  /// The functions that our libraries stand in front of, and that such a program may not have.
  static constexpr std::array kWrapped{"pthread_create", "dlopen", "dlmopen", "dlclose", "_Fork"};

  /// A library that finds `pthread_create` by a weak reference takes all of libpthread to be there.
  [[gnu::noinline, gnu::cold]] static void withdraw_wrappers() noexcept {
    const LoadedObject own = FirstObjects::where(is_this_library);
    const auto is_empty = [&](const char* name) {
      return own.defines(name) &&
             FirstObjects::find(name, [](const LoadedObject& object) { return !is_ours(object); }) == nullptr;
    };
    if (std::ranges::none_of(kWrapped, is_empty)) {
      return;
    }
    FirstObjects::any([&](const LoadedObject& object) {
      object.unbind_weak([&](const char* name, const void* address) {
        return own.contains(address) && std::ranges::count(kWrapped, std::string_view(name)) > 0 &&
               is_empty(name);
      });
      return false;
    });
    static_cast<void>(own.withdraw(kWrapped, [&](std::size_t index) { return is_empty(kWrapped[index]); }));
  }

  /// Before 2.25 the loader takes a plugin's thread-local storage from libc's heap by a private name, and
  /// gives it to the program's `free`.
  [[gnu::noinline, gnu::cold]] static void serve_thread_locals() noexcept {
    if (!Owner::is_other()) {
      FirstObjects::where(is_loader).rebind("__libc_memalign", reinterpret_cast<void*>(global(&::memalign)));
    }
  }
};

}  // namespace heapsmith::preload
