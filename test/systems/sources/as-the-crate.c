// Makes the calls of crate/src/anvil.rs, for the targets that have no Rust at hand.

#include "work.h"

void* heapsmith_rust_anvil_alloc_zeroed(size_t size, size_t boundary);
void* heapsmith_rust_anvil_realloc(void* block, size_t old_size, size_t size, size_t boundary);
void heapsmith_rust_anvil_dealloc(void* block);
bool heapsmith_rust_anvil_owns(const void* block);
bool heapsmith_rust_anvil_trim(void);

static void* grow_on_each_boundary(void* unused) {
  for (size_t boundary = 1; boundary <= 131072; boundary *= 2) {
    char* block = heapsmith_rust_anvil_alloc_zeroed(3, boundary);
    require(is_all(block, 3, 0), "a block starts as zeroes");
    for (size_t size = 3; size < 2000000; size *= 3) {
      block = heapsmith_rust_anvil_realloc(memset(block, 5, size), size, 3 * size, boundary);
      require((uintptr_t)block % boundary == 0 && heapsmith_rust_anvil_owns(block) && is_all(block, size, 5),
              "it grows on its boundary");
    }
    heapsmith_rust_anvil_dealloc(block);
  }
  return unused;
}

int main(void) {
  on_threads(grow_on_each_boundary);
  heapsmith_rust_anvil_trim();
  puts("done");
}
