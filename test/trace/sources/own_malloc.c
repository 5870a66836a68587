// A program whose own `malloc` comes before any preloaded one.

#include <stddef.h>

void* malloc(size_t size) {
  static _Alignas(16) char room[1 << 20];
  static size_t used;
  char* block = size < sizeof room - used ? room + used : NULL;
  used += block != NULL ? (size + 15) / 16 * 16 : 0;
  return block;
}

void free(void* block) { (void)block; }

int main(void) { return malloc(100) == NULL; }
