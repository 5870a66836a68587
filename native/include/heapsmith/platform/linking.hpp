#pragma once

// What only the assembler can say to the linker and the loader. So nothing here has a twin.

#include <cstdint>

#include "heapsmith/platform/processor.hpp"

namespace heapsmith {

/// Puts an ELF note named "heapsmith" in whichever library holds the caller, and runs no code. It holds the
/// distance from itself to `Function`, in 32 bits, which a C++ constant cannot express.
template <std::uint32_t Type, auto Function>
[[gnu::always_inline]] inline void leave_note() noexcept {
  // "?" ties the note to the caller's section group, so that the linker keeps or drops them together.
  __asm__ volatile(
      ".pushsection .note.heapsmith, \"a?\", @note; .balign 4;"
      ".long 10, 4, %c0; .asciz \"heapsmith\"; .balign 4; .long %p1 - .; .popsection"
      :
      : "n"(Type), "X"(Function));
}

}  // namespace heapsmith

// clang-format off
/// Exports `function` only as `name`, hidden, in libc's oldest version. GCC's attribute would export both names.
#define HEAPSMITH_EXPORT_AS_OLDEST(function, name) __asm__(".symver " #function ", " #name "@GLIBC_2.2.5, remove")

#define HEAPSMITH_PUSH(name) "push %" #name ";" HEAPSMITH_UNWIND_NOTE(".cfi_adjust_cfa_offset 8;")
#define HEAPSMITH_POP(name) "pop %" #name ";" HEAPSMITH_UNWIND_NOTE(".cfi_adjust_cfa_offset -8;")

/// Exports `name`, which takes up to three words. It passes them to the C function `chooser`, and then to the
/// function that this returns, which sees the first caller's return address. C++ cannot promise such a jump.
#define HEAPSMITH_DEFINE_TRAMPOLINE(name, chooser)                                                                    \
  extern "C" [[gnu::naked, gnu::visibility("default")]] void heapsmith_##name() __asm__(#name);                       \
  void heapsmith_##name() {                                                                                           \
    __asm__(HEAPSMITH_PUSH(rdi) HEAPSMITH_PUSH(rsi) HEAPSMITH_PUSH(rdx) "call " #chooser ";"                          \
            HEAPSMITH_POP(rdx) HEAPSMITH_POP(rsi) HEAPSMITH_POP(rdi) "jmp *%rax");                                    \
  }
// clang-format on
