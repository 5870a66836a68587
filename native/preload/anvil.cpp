// libanvil.so, and the functions of anvil.h.

#include "heapsmith/anvil.h"

#include "heapsmith/preload.hpp"
#include "heapsmith/preload/anvil_heap.hpp"
#include "heapsmith/preload/base_functions.hpp"

HEAPSMITH_PRELOAD(heapsmith::anvil::ProcessHeap)
HEAPSMITH_BASE_FUNCTIONS()
HEAPSMITH_HELPER_WRAPPERS()

size_t anvil_live_bytes() { return HeapsmithSurface::usage().live; }
size_t anvil_kept_bytes() { return HeapsmithSurface::usage().kept; }
size_t anvil_returned_bytes() { return HeapsmithSurface::usage().returned; }
int anvil_owns(const void* block) { return HeapsmithSurface::heap().holds(block) ? 1 : 0; }

#ifdef HEAPSMITH_COUNTING
/// Only in libanvil-counting.so: the total of an event of tally.hpp.
extern "C" HEAPSMITH_EXPORT uint64_t anvil_count(const char* name) { return heapsmith::tally::total(name); }

/// With this variable, what it counts does not depend on how fast the machine is.
[[gnu::constructor]] static void hold_clock(int /*count*/, char** /*arguments*/, char** environment) {
  for (; environment != nullptr && *environment != nullptr; ++environment) {
    if (std::string_view(*environment) == "HEAPSMITH_HELD_CLOCK=1") {
      heapsmith::host::hold_clock_at(heapsmith::host::coarse_milliseconds());
    }
  }
}
#endif
