// Holds 16 MiB through busy calls and a pause of 0.2 s, and then frees it in a few calls. The first argument
// is the size of its blocks.

#include <stdlib.h>
#include <unistd.h>

enum { kHeld = 16 << 20, kMostBlocks = 512 };

int main(int argc, char** argv) {
  static void* blocks[kMostBlocks];
  const size_t size = argc > 1 ? strtoul(argv[1], NULL, 10) : kHeld;
  for (size_t index = 0; index < kHeld / size; ++index) {
    blocks[index] = malloc(size);
  }
  for (int round = 0; round < 10000; ++round) {
    free(malloc(1));
  }
  usleep(200000);
  for (size_t index = 0; index < kHeld / size; ++index) {
    free(blocks[index]);
  }
  return 0;
}
