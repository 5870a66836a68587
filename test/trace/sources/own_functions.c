// Leaks 3 MiB through an allocator's own functions, and frees much more through them. The allocator is
// preloaded.

#include <dlfcn.h>
#include <stdint.h>
#include <stdlib.h>

typedef void* Function(uintptr_t, uintptr_t, uintptr_t);

static Function* named(const char* name) { return (Function*)dlsym(RTLD_DEFAULT, name); }

int main(int argc, char** argv) {
  if (argc != 4) {
    return 2;
  }
  Function* make = named(argv[1]);
  Function* resize = named(argv[2]);
  Function* release = named(argv[3]);
  for (int round = 0; round < 3; ++round) {
    resize((uintptr_t)make(100, 0, 0), 1 << 20, 0);
  }
  for (int round = 0; round < 500; ++round) {
    release((uintptr_t)malloc(5000), 5000, 0);
    free(make(5000, 0, 0));
  }
  return 0;
}
