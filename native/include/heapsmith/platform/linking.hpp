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
/// As `leave_note`, at global scope, for a hidden variable with a C name.
#define HEAPSMITH_DEFINE_NOTE(type, variable)                                                                         \
  __asm__(".pushsection .note.heapsmith, \"a\", %note; .balign 4; .long 10, 4, " #type "; .asciz \"heapsmith\";"      \
          ".balign 4; .long " #variable " - .; .popsection");

/// Exports `function` only as `name`, hidden, in libc's oldest version. GCC's attribute would export both names.
#define HEAPSMITH_EXPORT_AS_OLDEST(function, name) __asm__(".symver " #function ", " #name "@GLIBC_2.2.5, remove")

/// Exports `name`, which takes up to three words. It passes them to the C function `chooser`, and then to the
/// function that this returns, which sees the first caller's return address. C++ cannot promise such a jump.
#ifdef __aarch64__
#define HEAPSMITH_DEFINE_TRAMPOLINE(name, chooser)                                                                    \
  __asm__(".pushsection .text; .balign 4; .globl " #name "; .type " #name ", %function;" #name ":; .cfi_startproc;"   \
          "hint 34; stp x29, x30, [sp, -48]!; .cfi_def_cfa_offset 48; .cfi_offset x30, -40;"                          \
          "stp x0, x1, [sp, 16]; str x2, [sp, 32]; bl " #chooser "; mov x16, x0; ldp x0, x1, [sp, 16];"               \
          "ldr x2, [sp, 32]; ldp x29, x30, [sp], 48; .cfi_restore x30; .cfi_def_cfa_offset 0; br x16;"                \
          ".cfi_endproc; .size " #name ", . - " #name "; .popsection");
#else
#define HEAPSMITH_PUSH(name) "push %" #name ";" HEAPSMITH_UNWIND_NOTE(".cfi_adjust_cfa_offset 8;")
#define HEAPSMITH_POP(name) "pop %" #name ";" HEAPSMITH_UNWIND_NOTE(".cfi_adjust_cfa_offset -8;")
#define HEAPSMITH_DEFINE_TRAMPOLINE(name, chooser)                                                                    \
  extern "C" [[gnu::naked, gnu::visibility("default")]] void heapsmith_##name() __asm__(#name);                       \
  void heapsmith_##name() {                                                                                           \
    __asm__(HEAPSMITH_PUSH(rdi) HEAPSMITH_PUSH(rsi) HEAPSMITH_PUSH(rdx) "call " #chooser ";"                          \
            HEAPSMITH_POP(rdx) HEAPSMITH_POP(rsi) HEAPSMITH_POP(rdi) "jmp *%rax");                                    \
  }
#endif
// clang-format on
