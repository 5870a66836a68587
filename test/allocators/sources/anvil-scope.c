// Prints who holds a block made in a scope of Anvil, and how many MiB of it mallinfo2 counts, before and
// after its free.

#include <heapsmith/brug.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>

static const size_t kMiB = (size_t)1 << 20U;

static size_t live_mebibytes(void) { return mallinfo2().uordblks / kMiB; }

int main(void) {
  const int anvil = brug_allocator("anvil");
  if (anvil < 0) {
    puts(brug_error());
    return 0;
  }
  const int outer = brug_enter_scope(anvil);
  void* block = malloc(8 * kMiB);
  brug_leave_scope(outer);
  const char* owner = brug_owner(block);
  const size_t held = live_mebibytes();
  free(block);
  printf("%s %zu %zu\n", owner, held, live_mebibytes());
}
