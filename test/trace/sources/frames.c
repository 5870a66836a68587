// Leaks through frames of unusual shapes, each with a size of its own.

#include <stdlib.h>

void* volatile sink;

/// GCC finds the caller of a frame that is realigned and of variable length by a DWARF expression.
__attribute__((noinline)) void realigned(int length) {
  _Alignas(64) char line[64];
  char rest[length];
  sink = line;
  sink = rest;
  sink = malloc(901);
  sink = NULL;
}

__attribute__((noinline)) void outer(int length) {
  realigned(length);
  sink = NULL;
}

// `stored` keeps its old stack pointer on the stack, as OpenSSL's assembly does. `by_rbx` has a rule that the
// recorder does not follow, and `bare` has none, like a JIT's code.
void stored(void);
void by_rbx(void);
void bare(void);
__asm__(
    ".text\n"
    ".type stored, @function; stored: .cfi_startproc\n"
    "mov %rsp, %rax; sub $64, %rsp; and $-64, %rsp; mov %rax, 16(%rsp)\n"
    ".cfi_escape 0x0f, 5, 0x77, 16, 0x06, 0x23, 8\n"
    "mov $902, %edi; call malloc@PLT; mov 16(%rsp), %rsp; .cfi_def_cfa %rsp, 8; ret\n"
    ".cfi_endproc; .size stored, . - stored\n"
    ".type by_rbx, @function; by_rbx: .cfi_startproc\n"
    "push %rbx; .cfi_def_cfa_offset 16; mov %rsp, %rbx; .cfi_def_cfa_register %rbx\n"
    "mov $903, %edi; call malloc@PLT; pop %rbx; .cfi_def_cfa %rsp, 8; ret\n"
    ".cfi_endproc; .size by_rbx, . - by_rbx\n"
    ".type bare, @function; bare:\n"
    "push %rax; mov $904, %edi; call malloc@PLT; pop %rax; ret\n"
    ".size bare, . - bare\n");

__attribute__((constructor)) static void early(void) {
  sink = malloc(905);
  sink = NULL;
}

int main(int count, char** words) {
  (void)words;
  for (int round = 0; round < 2; ++round) {
    outer(count);
  }
  stored();
  by_rbx();
  for (int round = 0; round < 2; ++round) {
    bare();
  }
  return 0;
}
