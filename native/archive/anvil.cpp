// libanvil.a: Anvil as the `malloc` of a program that is linked with it, which may be static. `new` and
// `delete` stay the C++ runtime's, which call these, so a program may still replace them.

#include "heapsmith/anvil.h"

#include "heapsmith/preload.hpp"
#include "heapsmith/preload/anvil_heap.hpp"

using HeapsmithSurface = heapsmith::preload::Surface<heapsmith::anvil::ProcessHeap>;

HEAPSMITH_DEFINE_MALLOC_FAMILY(HeapsmithSurface::heap())
HEAPSMITH_DEFINE_ANVIL_FUNCTIONS()

namespace {

void start(int /*count*/, char** /*arguments*/, char** environment) {
  using namespace heapsmith;
  HeapsmithSurface::start_for_c(libc::environment_from(environment));
  // It is registered later than the heap's, and so takes its lock first.
  pthread_atfork(libc::lock_streams, [] { libc::unlock_streams(false); }, [] { libc::unlock_streams(true); });
}

[[gnu::destructor(101)]] void finish() { HeapsmithSurface::finish(); }

// Before the constructors of the program; under glibc, before those of its libraries too.
#if HEAPSMITH_GLIBC
[[gnu::used, gnu::section(".preinit_array")]]
#else
[[gnu::used, gnu::section(".init_array.00100")]]
#endif
void (*const kStart)(int, char**, char**) = start;

}  // namespace

#if HEAPSMITH_GLIBC
// A static glibc has these in one object with its own `malloc`, which a use of any of them would bring in.
// NOLINTBEGIN(bugprone-reserved-identifier)
#pragma GCC visibility push(default)
extern "C" {
int mallopt(int /*parameter*/, int /*value*/) noexcept { return 1; }
void* __libc_malloc(size_t size) noexcept { return HeapsmithSurface::heap().malloc(size); }
void __libc_free(void* block) noexcept { HeapsmithSurface::heap().free(block); }
void* __libc_calloc(size_t count, size_t size) noexcept {
  return HeapsmithSurface::heap().calloc(count, size);
}
void* __libc_realloc(void* block, size_t size) noexcept {
  return HeapsmithSurface::heap().realloc(block, size);
}
void* __libc_memalign(size_t boundary, size_t size) noexcept {
  return HeapsmithSurface::heap().memalign(boundary, size);
}
void* __libc_valloc(size_t size) noexcept { return HeapsmithSurface::heap().valloc(size); }
void* __libc_pvalloc(size_t size) noexcept { return HeapsmithSurface::heap().pvalloc(size); }
}
#pragma GCC visibility pop
// NOLINTEND(bugprone-reserved-identifier)
#endif
