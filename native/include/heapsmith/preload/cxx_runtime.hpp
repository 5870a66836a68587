#pragma once

// A preloaded library links libc alone, so it can neither throw nor catch. When `new` cannot simply
// return a block, the call goes to the same operator of the program's own C++ runtime. That one retries
// through `malloc`, runs the new-handler, and throws or returns null as the standard says.

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <initializer_list>
#include <new>
#include <utility>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/message.hpp"
#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::preload {

// Null without a C++ runtime.
[[maybe_unused, gnu::weakref("_ZSt15get_new_handlerv")]] static std::new_handler
runtime_new_handler() noexcept;
[[maybe_unused, gnu::weakref("_ZSt17__throw_bad_allocv")]] static void runtime_throw_bad_alloc();

/// Whether the program gets that overload of an operator from somewhere other than this library.
template <class Result, class... Parameters>
bool is_replaced(Result (*function)(Parameters...)) noexcept {
  const auto address = reinterpret_cast<std::uintptr_t>(function);
  return address < address_of(&__ehdr_start) || address >= address_of(&_etext);
}

/// The same for `new` or `new[]` with the parameters `Rest` after the size.
template <class... Rest>
bool new_is_replaced() noexcept {
  using New = void* (*)(std::size_t, Rest...);
  return is_replaced(static_cast<New>(&::operator new)) || is_replaced(static_cast<New>(&::operator new[]));
}

/// The same for `delete` or `delete[]` with the parameters `Rest` after the block.
template <class... Rest>
bool delete_is_replaced() noexcept {
  using Delete = void (*)(void*, Rest...);
  return is_replaced(static_cast<Delete>(&::operator delete)) ||
         is_replaced(static_cast<Delete>(&::operator delete[]));
}

/// `std::nothrow` itself is in the runtime.
[[gnu::visibility("hidden")]] inline constexpr std::nothrow_t kNothrow{};

/// One operator of the program's C++ runtime, by its mangled name.
class [[gnu::visibility("hidden")]] RuntimeOperator {
 public:
  constexpr explicit RuntimeOperator(const char* name) noexcept : name_(name) {}

  /// For while the program starts, when a runtime that is there will stay.
  void remember() noexcept { remembered_ = find(); }

  /// Null if there is no runtime. `rest` are the arguments after the size, with a pointer for a reference.
  template <class... Rest>
  [[gnu::noinline]] void* call(std::size_t size, Rest... rest) {
    void* address = remembered_.load(std::memory_order_relaxed);
    auto* function = reinterpret_cast<void* (*)(std::size_t, Rest...)>(address != nullptr ? address : find());
    // libstdc++ rounds an aligned size up without checking for overflow.
    return function != nullptr ? function(std::min(size, 2 * kMaxSize), rest...) : nullptr;
  }

 private:
  /// The runtime may be a plugin's, or linked into one. The operators of other allocators do not count.
  [[nodiscard]] void* find() const noexcept {
    bool passed = false;
    return find_symbol(name_, [&](const LoadedObject& object) {
      return std::exchange(passed, passed || is_this_library(object)) && object.defines("__cxa_throw") &&
             !object.defines("malloc");
    });
  }

  const char* name_;
  std::atomic<void*> remembered_{nullptr};
};

struct [[gnu::visibility("hidden")]] RuntimeOperators {
  static constinit inline RuntimeOperator plain{"_Znwm"};
  static constinit inline RuntimeOperator nothrow{"_ZnwmRKSt9nothrow_t"};
  static constinit inline RuntimeOperator nothrow_array{"_ZnamRKSt9nothrow_t"};
  static constinit inline RuntimeOperator aligned{"_ZnwmSt11align_val_t"};
  static constinit inline RuntimeOperator aligned_nothrow{"_ZnwmSt11align_val_tRKSt9nothrow_t"};
  static constinit inline RuntimeOperator aligned_nothrow_array{"_ZnamSt11align_val_tRKSt9nothrow_t"};

  /// Where the program has its own `new`, every nothrow call goes to the runtime, and not just a failure.
  static void start() noexcept {
    if (new_is_replaced<>() || new_is_replaced<std::align_val_t>()) {
      for (RuntimeOperator* form : {&nothrow, &nothrow_array, &aligned_nothrow, &aligned_nothrow_array}) {
        form->remember();
      }
    }
  }
};

/// For the forms of `new` that must not return null. A runtime that is linked statically with this library
/// leaves its own operators out, and then their work is done here, around `attempt`.
template <class Attempt>
[[gnu::noinline, gnu::cold]] void* or_throw_bad_alloc(void* block, Attempt attempt) {
  while (block == nullptr && runtime_new_handler != nullptr && runtime_new_handler() != nullptr) {
    runtime_new_handler()();
    block = attempt();
  }
  if (block == nullptr && runtime_throw_bad_alloc != nullptr) {
    runtime_throw_bad_alloc();
  }
  if (block == nullptr) {
    (ShortMessage() << "heapsmith: operator new is out of memory, and no C++ runtime is loaded to throw")
        .send();
    std::abort();
  }
  return block;
}

}  // namespace heapsmith::preload
