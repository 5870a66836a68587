#pragma once

#include <array>
#include <atomic>
#include <cstddef>

#include "heapsmith/core/align.hpp"
#include "held_signals.hpp"

namespace heapsmith::trace {

/// Runs the recorder's rare and deep work where the program cannot notice it: with signals held, and on a
/// stack of the recorder's, since a fiber's may have little more than a kilobyte to spare.
class [[gnu::visibility("hidden")]] Aside {
 public:
  /// Calls `work(const HeldSignals&)`. Calls may nest. The recorder's lock keeps other threads away.
  template <class Work>
  [[gnu::noinline]] static void run(Work work) noexcept {
    const HeldSignals held;
    auto call = [&] { work(held); };
    const Function function = [](void* state) { (*static_cast<decltype(call)*>(state))(); };
    if (taken_.exchange(true, std::memory_order_acquire)) {
      call_on(&call, function, nullptr);
    } else {
      call_on(&call, function, stack_.data() + stack_.size());
      taken_.store(false, std::memory_order_release);
    }
  }

 private:
  using Function = void (*)(void*);

  /// With a null `top` it stays on this stack.
  [[gnu::naked, gnu::noinline]] static void call_on(void* /*state*/, Function /*function*/,
                                                    void* /*top*/) noexcept {
    __asm__(
        "push %rbp; .cfi_adjust_cfa_offset 8; .cfi_rel_offset %rbp, 0\n"
        "mov %rsp, %rbp; .cfi_def_cfa_register %rbp\n"
        "test %rdx, %rdx; cmovnz %rdx, %rsp; call *%rsi\n"
        "leave; .cfi_def_cfa %rsp, 8; .cfi_restore %rbp; ret");
  }

  /// The work takes two or three kilobytes. The rest is for a sandbox that serves system calls from a
  /// handler.
  alignas(16) static constinit inline std::array<std::byte, 64 * kKiB> stack_{};
  static constinit inline std::atomic<bool> taken_{false};
};

}  // namespace heapsmith::trace
