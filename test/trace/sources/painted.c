// Prints the most stack that a call takes, on each of the recorder's slow paths. Link it with -z now.

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

enum { kPaint = 0xA5 };

static unsigned char stack[65536] __attribute__((aligned(64)));
static unsigned char* top;
static void (*chosen)(void);
static void* volatile block;

static void first_malloc(void) { block = malloc(100); }
static void resize(void) { block = realloc(block, 5000); }  // NOLINT(bugprone-suspicious-realloc-usage)
static void through_libc(void) { block = strdup("a module that is new to the trace"); }
static void aligned(void) { block = aligned_alloc(256, 256); }

static void map(void) { munmap(mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 4096); }

static void many(void) {
  for (int index = 0; index < 100000; ++index) {
    free(calloc(1, 40));
  }
}

static void enter(void) {
  top = __builtin_frame_address(0);
  chosen();
  block = block;
}

static void measure(const char* name, void (*call)(void)) {
  static ucontext_t fiber;
  static ucontext_t back;
  memset(stack, kPaint, sizeof stack);
  getcontext(&fiber);
  fiber.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
  fiber.uc_link = &back;
  chosen = call;
  makecontext(&fiber, enter, 0);
  swapcontext(&back, &fiber);
  const unsigned char* deepest = stack;
  while (*deepest == kPaint) {
    ++deepest;
  }
  char line[64];
  if (write(STDOUT_FILENO, line, snprintf(line, sizeof line, "%s %td\n", name, top - deepest)) < 0) {
    abort();
  }
}

int main(void) {
  measure("first", first_malloc);
  measure("resize", resize);
  measure("module", through_libc);
  measure("aligned", aligned);
  measure("map", map);
  measure("many", many);
  // With no fork handlers, a child's trace is opened inside its first call.
  if (syscall(SYS_fork) == 0) {
    measure("child", first_malloc);
    return 0;
  }
  wait(NULL);
  const char* trace = getenv("HEAPSMITH_TRACE_FILE");
  if (trace != NULL && truncate(trace, 0) != 0) {
    return 1;
  }
  measure("warning", many);
  return 0;
}
