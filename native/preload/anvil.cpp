// libanvil.so, and the functions of anvil.h.

#include "heapsmith/anvil.h"

#include "heapsmith/preload.hpp"
#include "heapsmith/preload/anvil_heap.hpp"
#include "heapsmith/preload/base_functions.hpp"

#if HEAPSMITH_GLIBC && defined(__aarch64__)
// An old libpthread has this too, and zig would link to that for it.
#pragma weak __errno_location
#endif

HEAPSMITH_PRELOAD(heapsmith::anvil::ProcessHeap)
HEAPSMITH_BASE_FUNCTIONS()
HEAPSMITH_HELPER_WRAPPERS()
HEAPSMITH_DEFINE_ANVIL_FUNCTIONS()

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
