// Before glibc 2.34, a program's own start-up code ran its constructors. A newer one leaves that to libc.

#include <stddef.h>

typedef void Initializer(int count, char** arguments, char** environment);

// NOLINTBEGIN(bugprone-reserved-identifier)
extern Initializer* const __init_array_start[] __attribute__((visibility("hidden")));
extern Initializer* const __init_array_end[] __attribute__((visibility("hidden")));
void _init(void);
int __real___libc_start_main(void* main, int count, char** arguments, Initializer* initialize, void* finish,
                             void* finish_loader, void* stack_end);

static void run_constructors(int count, char** arguments, char** environment) {
  _init();
  for (Initializer* const* each = __init_array_start; each != __init_array_end; ++each) {
    (*each)(count, arguments, environment);
  }
}

int __wrap___libc_start_main(void* main, int count, char** arguments, Initializer* initialize, void* finish,
                             void* finish_loader, void* stack_end) {
  return __real___libc_start_main(main, count, arguments, initialize != NULL ? initialize : run_constructors,
                                  finish, finish_loader, stack_end);
}
// NOLINTEND(bugprone-reserved-identifier)
