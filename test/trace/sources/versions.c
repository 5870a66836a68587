// A program, or a plugin, that leaks LEAKED bytes and holds HELD for a moment. Each build has its own lines.

#include <stdlib.h>

#ifndef LEAKED
#define LEAKED 1000
#endif
#ifndef HELD
#define HELD 90000
#else
#line 100
#endif

static void* volatile kept;

static void leak(void) { kept = malloc(LEAKED); }
static void hold(void) { free(kept = malloc(HELD)); }
static void same(void) { kept = malloc(500); }

void enter(void) {
  same();
  leak();
  hold();
}

int main(void) { enter(); }
