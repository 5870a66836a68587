// Generated code that keeps a block's address in rbp. The block lies just above the stack that the code runs
// on, and is unmapped between two calls, where the recorder does not see that.

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

enum { kLength = 1 << 18 };

/// push %rbp; mov %rdx, %rbp; call *%rsi; pop %rbp; ret
static const unsigned char kCode[] = {0x55, 0x48, 0x89, 0xD5, 0xFF, 0xD6, 0x5D, 0xC3};

static char* memory;
void* volatile sink;

static void on_own_stack(void) {
  char* block = memory + (2L * kLength);
  memset(block, 0x11, kLength);
  for (int turn = 0; turn < 2; ++turn) {
    sink = ((void* (*)(size_t, void* (*)(size_t), void*))memory)(100, malloc, block + (kLength / 2));
    syscall(SYS_munmap, block, kLength);
  }
}

int main(void) {
  ucontext_t caller;
  ucontext_t own;
  memory = mmap(NULL, 3L * kLength, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED || getcontext(&own) != 0) {
    return 1;
  }
  memcpy(memory, kCode, sizeof kCode);
  own.uc_stack = (stack_t){.ss_sp = memory + kLength, .ss_size = kLength};
  own.uc_link = &caller;
  makecontext(&own, on_own_stack, 0);
  return swapcontext(&caller, &own);
}
