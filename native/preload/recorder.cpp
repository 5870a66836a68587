// librecorder.so, which `heapsmith record` preloads.

#include <cxxabi.h>
#include <dlfcn.h>

#include "../trace/record/recording_heap.hpp"
#include "heapsmith/layers/top/next_heap.hpp"
#include "heapsmith/pool/custom_new_heap.hpp"
#include "heapsmith/preload.hpp"

namespace {

/// The program's own allocator. The pools only stand in while `dlsym` is looking for that.
struct ProgramHeap : heapsmith::CustomNewHeap<heapsmith::NextHeap> {
  constexpr ProgramHeap() noexcept { configure(0, false); }
};
using Recorder = heapsmith::trace::RecordingHeap<ProgramHeap>;

}  // namespace

HEAPSMITH_PRELOAD(Recorder)

/// A handler that belongs to no library, and is registered first, runs after every library's destructors.
[[gnu::constructor]] static void finish_last() {
  abi::__cxa_atexit([](void*) { HeapsmithSurface::heap().finish(); }, nullptr, nullptr);
}

void heapsmith_note_new(const heapsmith_new_site* site) { Recorder::note(site); }

extern "C" HEAPSMITH_EXPORT int dlclose(void* library) noexcept {
  static constinit heapsmith::preload::Wrapped<int(void*)> next{"dlclose"};
  const int result = next.get()(library);
  HeapsmithSurface::heap().code_was_unloaded();
  return result;
}
