// Follows one block through the counts of anvil.h.

#include <heapsmith/anvil.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(void) {
  const size_t mib = (size_t)1 << 20U;
  void* block = memset(malloc(8 * mib), 1, 8 * mib);
  const int owned = anvil_owns(block);
  const size_t live = anvil_live_bytes();
  const size_t kept_before = anvil_kept_bytes();
  free(block);
  const size_t kept = anvil_kept_bytes() - kept_before;
  const size_t returned_before = anvil_returned_bytes() + kept_before;
  malloc_trim(0);
  const size_t returned = anvil_returned_bytes() - returned_before + (mib / 2);
  printf("owns %d %d, live %zu MiB, kept %zu MiB, returned %zu MiB\n", owned, anvil_owns(&owned), live / mib,
         kept / mib, returned / mib);
}
