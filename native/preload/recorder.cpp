// librecorder.so, which `heapsmith record` preloads.

#include <cxxabi.h>
#include <dlfcn.h>
#include <unistd.h>

#include <cstdarg>
#include <cstdlib>

#include "../trace/record/other_calls.hpp"
#include "../trace/record/recording_heap.hpp"
#include "../trace/record/sandbox.hpp"
#include "heapsmith/layers/top/next_heap.hpp"
#include "heapsmith/pool/custom_new_heap.hpp"
#include "heapsmith/preload.hpp"
#include "heapsmith/preload/helper.hpp"

namespace {

/// The program's own allocator. The pools only stand in while that is being looked for.
struct ProgramHeap : heapsmith::CustomNewHeap<heapsmith::NextHeap> {
  constexpr ProgramHeap() noexcept { configure(0, false); }
};
using RecordedHeap = heapsmith::trace::RecordingHeap<ProgramHeap>;

}  // namespace

HEAPSMITH_PRELOAD(RecordedHeap)

namespace {

/// Shows the recorder each seccomp filter before it is installed.
struct FilterHook {
  template <class... Words>
  [[gnu::noinline]] static long call(heapsmith::preload::Effect effect, heapsmith::preload::AnyFunction* next,
                                     long first, long second, long third, long fourth,
                                     Words... rest) noexcept {
    if (effect != heapsmith::preload::Effect::adds_filter) {
      return next(first, second, third, fourth, rest...);
    }
    return heapsmith::trace::filtering(
        HeapsmithSurface::heap().session(), heapsmith::trace::FilterRequest::of(first, second, third, fourth),
        [=] { return heapsmith::preload::install_filter(next, first, second, third, fourth, rest...); });
  }
};

}  // namespace

HEAPSMITH_FILTER_WRAPPERS(FilterHook)

using OtherCalls = heapsmith::trace::OtherCalls<HeapsmithSurface>;
using OwnFunctions = heapsmith::preload::BaseFunctions<HeapsmithSurface>;

// The allocators' own functions that give a new block, and what their arguments ask for.
// clang-format off
// NOLINTBEGIN(bugprone-macro-parentheses)
#define HEAPSMITH_EACH_MAKER(each)                                                                                    \
  each(mallocx, first, 1UL << (second & 0x3FU), (second & 0x40U) != 0)                                                \
  each(tc_malloc, first) each(tc_calloc, heapsmith::total_size(first, second), 1, true)                               \
  each(tc_memalign, second, first) each(tc_new, first, 1, false, true) each(tc_newarray, first, 1, false, true)       \
  each(mi_malloc, first) each(mi_malloc_small, first) each(mi_mallocn, heapsmith::total_size(first, second))          \
  each(mi_zalloc, first, 1, true) each(mi_zalloc_small, first, 1, true)                                               \
  each(mi_calloc, heapsmith::total_size(first, second), 1, true) each(mi_malloc_aligned, first, second)               \
  each(mi_zalloc_aligned, first, second, true) each(mi_new, first, 1, false, true)                                    \
  each(mi_new_n, heapsmith::total_size(first, second), 1, false, true)

#define HEAPSMITH_NAME_MAKER(name, ...) #name,

#define HEAPSMITH_DEFINE_MAKER(name, ...)                                                                             \
  extern "C" HEAPSMITH_EXPORT void* name(size_t first, size_t second, size_t third) {                                 \
    static constinit heapsmith::trace::BaseFunction<OtherCalls::Maker> base{#name};                                   \
    return OtherCalls::make(base.get(), __builtin_return_address(0), {__VA_ARGS__}, first, second, third);            \
  }

#define HEAPSMITH_DEFINE_RECORDED_FUNCTION(name, ours)                                                                \
  extern "C" HEAPSMITH_EXPORT uintptr_t name(void* block, size_t first, size_t second, size_t third) noexcept {       \
    static constinit heapsmith::trace::BaseFunction<OwnFunctions::Function> base{#name};                              \
    return OtherCalls::on_block<&OwnFunctions::ours, std::string_view(#name) == "xallocx">(                           \
        base.get(), __builtin_return_address(0), block, first, second, third);                                        \
  }
// NOLINTEND(bugprone-macro-parentheses)

HEAPSMITH_EACH_MAKER(HEAPSMITH_DEFINE_MAKER)
HEAPSMITH_EACH_BASE_FUNCTION(HEAPSMITH_DEFINE_RECORDED_FUNCTION)

static constexpr std::array kBorrowedNames{
    HEAPSMITH_EACH_MAKER(HEAPSMITH_NAME_MAKER) HEAPSMITH_EACH_BASE_FUNCTION(HEAPSMITH_NAME_BASE_FUNCTION)};
// clang-format on

/// The C++ runtime and libc each have a function for leak checkers, which frees what they keep to the end.
static void free_what_runtimes_keep() noexcept {
  for (const char* name : {"_ZN9__gnu_cxx9__freeresEv", "__libc_freeres"}) {
    if (void* found = heapsmith::FirstObjects::find(name, [](const auto&) { return true; })) {
      reinterpret_cast<void (*)()>(found)();
    }
  }
}

/// A handler that belongs to no library, and is registered first, runs after every library's destructors.
[[gnu::constructor]] static void start() {
  heapsmith::trace::Allocators::list();
  heapsmith::preload::Plugins::set_borrowed_names(kBorrowedNames);
  heapsmith::preload::Plugins::hide_borrowed_names();
  abi::__cxa_atexit([](void*) { HeapsmithSurface::heap().session().finish(free_what_runtimes_keep); },
                    nullptr, nullptr);
}

void heapsmith_note_new(const heapsmith_new_site* site) { heapsmith::trace::Draw::note(site); }

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
extern "C" {

HEAPSMITH_EXPORT int dlclose(void* library) noexcept {
  static constinit heapsmith::preload::Wrapped<int(void*)> next{"dlclose"};
  const int result = next.get()(library);
  HeapsmithSurface::heap().session().code_was_unloaded();
  return result;
}

HEAPSMITH_EXPORT void _exit(int status) {
  static constinit heapsmith::preload::Wrapped<void(int)> next{"_exit"};
  HeapsmithSurface::heap().session().leave();
  next.get()(status);
  __builtin_unreachable();
}

HEAPSMITH_EXPORT void _Exit(int status) noexcept { _exit(status); }

// These are named for the linker alone: the recorder calls them too, and libc's header may rename `mmap`.
HEAPSMITH_EXPORT int recorded_munmap(void*, size_t) noexcept __asm__("munmap");
HEAPSMITH_EXPORT void* recorded_mmap(void*, size_t, int, int, int, off_t) noexcept __asm__("mmap");
HEAPSMITH_EXPORT void* recorded_mmap64(void*, size_t, int, int, int, off_t) noexcept __asm__("mmap64");

[[gnu::noinline]] void* recorded_mmap(void* wanted, size_t length, int protection, int flags, int file,
                                      off_t offset) noexcept {
  return OtherCalls::mmap(__builtin_return_address(0), wanted, length, protection, flags, file, offset);
}

[[gnu::noinline]] void* recorded_mmap64(void* wanted, size_t length, int protection, int flags, int file,
                                        off_t offset) noexcept {
  return OtherCalls::mmap(__builtin_return_address(0), wanted, length, protection, flags, file, offset);
}

[[gnu::noinline]] int recorded_munmap(void* start, size_t length) noexcept {
  return OtherCalls::munmap(__builtin_return_address(0), start, length);
}

[[gnu::noinline]] HEAPSMITH_EXPORT void* mremap(void* start, size_t length, size_t new_length, int flags,
                                                ...) noexcept {
  va_list rest;
  va_start(rest, flags);
  void* wanted =
      (flags & (MREMAP_FIXED | heapsmith::kernel::kKeepOldMapping)) != 0 ? va_arg(rest, void*) : nullptr;
  va_end(rest);
  return OtherCalls::mremap(__builtin_return_address(0), start, length, new_length, flags, wanted);
}

[[gnu::noinline]] HEAPSMITH_EXPORT void* sbrk(intptr_t change) noexcept {
  return OtherCalls::sbrk(__builtin_return_address(0), change);
}

[[gnu::noinline]] HEAPSMITH_EXPORT int mprotect(void* start, size_t length, int protection) noexcept {
  return OtherCalls::mprotect(__builtin_return_address(0), start, length, protection);
}
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
