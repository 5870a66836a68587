// Calls `malloc` from many places in generated code, and prints how many reads the process has made.

#include <sys/mman.h>

#include "work.h"

enum { kPlaces = 2000, kRoom = 16 };

int main(void) {
  // push rax; call rsi; pop rcx; ret
  static const unsigned char kCall[] = {0x50, 0xFF, 0xD6, 0x59, 0xC3};
  char* code = mmap(NULL, (size_t)kPlaces * kRoom, PROT_READ | PROT_WRITE | PROT_EXEC,
                    MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  require(code != MAP_FAILED, "code can be generated");
  for (size_t place = 0; place < kPlaces; ++place) {
    void* (*call)(size_t, void* (*)(size_t)) = memcpy(code + (place * kRoom), kCall, sizeof kCall);
    free(call(100, malloc));
  }
  FILE* counts = fopen("/proc/self/io", "r");
  require(counts != NULL, "/proc/self/io");
  for (char line[100]; fgets(line, sizeof line, counts) != NULL;) {
    fputs(line, stdout);
  }
  return fclose(counts);
}
