#pragma once

#include <array>
#include <atomic>
#include <cstddef>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/platform/signals.hpp"

#ifdef HEAPSMITH_PLAIN
#include <ucontext.h>

#include <new>
#endif

namespace heapsmith {

/// Work on files takes more stack than a fiber or a small thread may have left when it calls `malloc`. So
/// that is done on a stack of the library's own. Signals wait meanwhile, since a garbage collector's handler
/// expects the thread on the stack that it knows.
class [[gnu::visibility("hidden")]] Errand {
 public:
  /// False if it has not run, for want of memory or because extras are not allowed.
  template <class Action>
  static bool run(Action action) noexcept {
    return run(call<Action>, &action);
  }

  /// For a caller that knows its system calls to be allowed. It always calls `work(const signals::Held&)`:
  /// on this stack, if that is an errand's already or there is no memory for another.
  template <class Work>
  [[gnu::noinline]] static void insist(Work work) noexcept {
    const signals::Held held;
    auto action = [&] { work(held); };
    insist(call<decltype(action)>, &action);
  }

 private:
  using Function = void(void*) noexcept;

  /// An errand needs a quarter of this. The rest is for a sandbox that serves system calls from a handler.
  static constexpr std::size_t kStackSize = 32 * kKiB;
  /// Mapping one takes the kernel's lock of the whole process, so a few are at hand.
  static constexpr std::size_t kStacks = 4;

  /// Out of line, or its variables would take room on the caller's stack too.
  template <class Action>
  [[gnu::noinline]] static void call(void* action) noexcept {
    (*static_cast<Action*>(action))();
  }

  [[gnu::noinline]] static void insist(Function* function, void* state) noexcept {
    const bool nested = address_of(state) - address_of(stacks_.data()) < stacks_.size();
    if (nested || !call_aside(function, state)) {
      function(state);
    }
  }

  [[gnu::noinline]] static bool run(Function* function, void* state) noexcept {
    if (!Filters::allow_extras()) {
      return false;
    }
    const signals::Mask mask = signals::hold_back();
    const bool ran = call_aside(function, state);
    signals::restore(mask);
    return ran;
  }

  /// Whoever finds every stack in use, as the child of a fork may for good, maps another.
  [[gnu::always_inline]] static bool call_aside(Function* function, void* state) noexcept {
    std::size_t number = 0;
    while (number < kStacks && in_use_[number].exchange(true, std::memory_order_acquire)) {
      ++number;
    }
    std::byte* stack = number < kStacks ? &stacks_[number * kStackSize] : pages::map_table(kStackSize);
    if (stack != nullptr) {
      // A sanitizer must know which stack it is on.
      pages::detail::kSanitized ? function(state) : call_on(stack, function, state);
    }
    number < kStacks ? in_use_[number].store(false, std::memory_order_release)
                     : pages::unmap_table(stack, kStackSize);
    return stack != nullptr;
  }

#if HEAPSMITH_ASSEMBLY
  /// An unwinder is told that the new stack ends here.
  [[gnu::always_inline]] static void call_on(std::byte* stack, Function* function, void* state) noexcept {
    std::byte* top = stack + kStackSize;
    __asm__ volatile(HEAPSMITH_UNWIND_NOTE(".cfi_remember_state; .cfi_undefined %%rip;")  //
                     "xchgq %%rbx, %%rsp; callq *%%rax; movq %%rbx, %%rsp;"               //
                     HEAPSMITH_UNWIND_NOTE(".cfi_restore_state")
                     : "+b"(top), "+a"(function), "+D"(state)
                     :
                     : "rcx", "rdx", "rsi", "r8", "r9", "r10", "r11", "xmm0", "xmm1", "xmm2", "xmm3", "xmm4",
                       "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14",
                       "xmm15", "memory", "cc");
  }
#elif HEAPSMITH_ARM_ASSEMBLY
  [[gnu::noinline]] static void call_on(std::byte* stack, Function* function, void* state) noexcept {
    register void* x0 __asm__("x0") = state;
    register Function* x1 __asm__("x1") = function;
    register std::byte* x19 __asm__("x19") = stack + kStackSize;
    __asm__ volatile(HEAPSMITH_UNWIND_NOTE(".cfi_remember_state; .cfi_undefined x30;")  //
                     "mov x2, sp; mov sp, x19; mov x19, x2; blr x1; mov sp, x19;"       //
                     HEAPSMITH_UNWIND_NOTE(".cfi_restore_state")
                     : "+r"(x0), "+r"(x1), "+r"(x19)
                     :
                     : "x2", "x3", "x4", "x5", "x6", "x7", "x8", "x9", "x10", "x11", "x12", "x13", "x14",
                       "x15", "x16", "x17", "x18", "x30", "v0", "v1", "v2", "v3", "v4", "v5", "v6", "v7",
                       "v8", "v9", "v10", "v11", "v12", "v13", "v14", "v15", "v16", "v17", "v18", "v19",
                       "v20", "v21", "v22", "v23", "v24", "v25", "v26", "v27", "v28", "v29", "v30", "v31",
                       "memory", "cc");
  }
#else
  /// This needs glibc's `makecontext`, which can pass a pointer; musl has none. It costs three more calls of
  /// `sigprocmask`, and if those are refused the work is done on the caller's stack.
  [[gnu::noinline]] static void call_on(std::byte* stack, Function* function, void* state) noexcept {
    // These take KiB, which the caller's stack may not have.
    struct Contexts {
      ucontext_t caller;
      ucontext_t errand;
    };
    constexpr std::size_t kRoom = align_down(kStackSize - sizeof(Contexts), alignof(Contexts));
    auto& [caller, errand] = *new (stack + kRoom) Contexts;
    if (getcontext(&errand) == 0) {
      errand.uc_stack = {.ss_sp = stack, .ss_flags = 0, .ss_size = kRoom};
      errand.uc_link = &caller;
      makecontext(&errand, reinterpret_cast<void (*)()>(function), 1, state);
      if (swapcontext(&caller, &errand) == 0) {
        return;
      }
    }
    function(state);
  }
#endif

  static constinit inline std::array<std::atomic<bool>, kStacks> in_use_{};
  alignas(16) static constinit inline std::array<std::byte, kStacks * kStackSize> stacks_{};
};

}  // namespace heapsmith
