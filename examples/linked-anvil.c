// A program that links Anvil has it as its malloc, with nothing to preload.

#include <heapsmith/anvil.h>
#include <stdio.h>
#include <stdlib.h>

int main(void) {
  const size_t before = anvil_live_bytes();
  char* block = calloc(1, 1000000);
  printf("Anvil's: %d, live: %zu KiB more\n", anvil_owns(block), (anvil_live_bytes() - before) / 1024);
  free(block);
}
