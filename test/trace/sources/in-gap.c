// With LIBRARY defined, a library whose code is the first to allocate. Without, a program that uses it.

#include <stdint.h>
#include <stdlib.h>

void* in_library(void);

#ifdef LIBRARY
static void* kept;

__attribute__((constructor)) static void early(void) { kept = malloc(1); }
void* in_library(void) { return malloc(2000); }
#else
static void* kept[2];

/// It fails unless the library lies below its own code, and so in its gap.
int main(void) {
  kept[0] = in_library();
  kept[1] = malloc(1000);
  return (uintptr_t)in_library > (uintptr_t)main;
}
#endif
