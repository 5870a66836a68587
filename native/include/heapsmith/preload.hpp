#pragma once

// HEAPSMITH_PRELOAD(MyHeap), in one source file, makes a shared library that replaces the malloc family
// and every form of new and delete. Link with `-Wl,-z,initfirst`, so that it reads its settings before other
// libraries allocate, and never with `-Bsymbolic`.

#include <malloc.h>
#include <sys/mman.h>

#include <cstddef>
#include <cstdio>
#include <cstdlib>
#include <new>

#include "heapsmith/platform/linking.hpp"
#include "heapsmith/preload/fork.hpp"
#include "heapsmith/preload/memory_locks.hpp"
#include "heapsmith/preload/paced_trim.hpp"
#include "heapsmith/preload/plugins.hpp"
#include "heapsmith/preload/surface.hpp"

using HeapsmithReports = heapsmith::preload::Reports;

// clang-format off
// NOLINTBEGIN(bugprone-macro-parentheses)
#define HEAPSMITH_DEFINE_MALLOC_FAMILY(heap)                                                                          \
  extern "C" {                                                                                                        \
  HEAPSMITH_EXPORT void* malloc(size_t size) HEAPSMITH_AS_LIBC { return heap.malloc(size); }                          \
  HEAPSMITH_EXPORT void free(void* block) HEAPSMITH_AS_LIBC { heap.free(block); }                                     \
  HEAPSMITH_EXPORT void* realloc(void* block, size_t size) HEAPSMITH_AS_LIBC { return heap.realloc(block, size); }    \
  HEAPSMITH_EXPORT size_t malloc_usable_size(void* block) HEAPSMITH_AS_LIBC { return heap.usable_size(block); }       \
  HEAPSMITH_EXPORT int malloc_trim(size_t) noexcept { return heapsmith::preload::PacedTrim::run(heap); }              \
  HEAPSMITH_EXPORT void cfree(void* block) noexcept { heapsmith::preload::global(&free)(block); }                     \
  HEAPSMITH_EXPORT void free_sized(void* block, size_t) noexcept { heapsmith::preload::global(&free)(block); }        \
  HEAPSMITH_EXPORT void free_aligned_sized(void* block, size_t, size_t) noexcept {                                    \
    heapsmith::preload::global(&free)(block);                                                                         \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* calloc(size_t count, size_t size) HEAPSMITH_AS_LIBC {                                        \
    return HeapsmithSurface::calloc(count, size);                                                                     \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* reallocarray(void* block, size_t count, size_t size) HEAPSMITH_AS_LIBC {                     \
    return HeapsmithSurface::reallocarray(block, count, size);                                                        \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* memalign(size_t boundary, size_t size) HEAPSMITH_AS_LIBC {                                   \
    return HeapsmithSurface::memalign(boundary, size);                                                                \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* aligned_alloc(size_t boundary, size_t size) HEAPSMITH_AS_LIBC {                              \
    return HeapsmithSurface::aligned_alloc(boundary, size);                                                           \
  }                                                                                                                   \
  HEAPSMITH_EXPORT int posix_memalign(void** result, size_t boundary, size_t size) HEAPSMITH_AS_LIBC {                \
    return HeapsmithSurface::posix_memalign(result, boundary, size);                                                  \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* valloc(size_t size) HEAPSMITH_AS_LIBC { return HeapsmithSurface::valloc(size); }             \
  HEAPSMITH_EXPORT void* pvalloc(size_t size) noexcept {                                                              \
    return HeapsmithSurface::valloc(heapsmith::ansi::whole_pages(size));                                              \
  }                                                                                                                   \
  HEAPSMITH_EXPORT HeapsmithReports::Wide heapsmith_mallinfo2() noexcept __asm__("mallinfo2");                        \
  HEAPSMITH_EXPORT HeapsmithReports::Narrow heapsmith_mallinfo() noexcept __asm__("mallinfo");                        \
  HeapsmithReports::Wide heapsmith_mallinfo2() noexcept { return HeapsmithReports::wide(HeapsmithSurface::usage()); } \
  HeapsmithReports::Narrow heapsmith_mallinfo() noexcept {                                                            \
    return HeapsmithReports::narrow(HeapsmithSurface::usage());                                                       \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void malloc_stats() noexcept { HeapsmithReports::print(HeapsmithSurface::usage()); }               \
  HEAPSMITH_EXPORT int malloc_info(int options, FILE* stream) noexcept {                                              \
    return HeapsmithReports::describe(HeapsmithSurface::usage(), options, stream);                                    \
  }                                                                                                                   \
  }

// `dlopen` finds its caller's run path and namespace by the return address, so this must end in a jump.
#define HEAPSMITH_DEFINE_OPENER(name, ...)                                                                            \
  extern "C" [[gnu::used, gnu::visibility("hidden")]] void* heapsmith_before_##name(__VA_ARGS__) noexcept {           \
    return heapsmith::preload::Plugins::before_##name(file, flags);                                                   \
  }                                                                                                                   \
  HEAPSMITH_DEFINE_TRAMPOLINE(name, heapsmith_before_##name)

#if HEAPSMITH_GLIBC
#define HEAPSMITH_DEFINE_FAMILY_WRAPPERS()                                                                            \
  HEAPSMITH_DEFINE_OPENER(dlmopen, long /*namespace*/, const char* file, int flags)                                   \
  extern "C" HEAPSMITH_EXPORT int __register_atfork(void (*prepare)(), void (*parent)(), void (*child)(), void* from) {\
    return heapsmith::preload::Fork::add(prepare, parent, child, from);                                               \
  }
#else
#define HEAPSMITH_DEFINE_FAMILY_WRAPPERS()                                                                            \
  extern "C" HEAPSMITH_EXPORT int pthread_atfork(void (*prepare)(), void (*parent)(), void (*child)()) {              \
    return heapsmith::preload::Fork::add(prepare, parent, child, nullptr);                                            \
  }                                                                                                                   \
  extern "C" HEAPSMITH_EXPORT int fflush(FILE* stream) { return heapsmith::preload::Fork::flush(stream); }
#endif

// The functions of libc that fork.hpp, plugins.hpp and memory_locks.hpp stand in front of. An executable may be
// static, and then there would be nothing behind them.
#if defined(__PIC__) && !defined(__PIE__)
#define HEAPSMITH_DEFINE_LIBC_WRAPPERS()                                                                              \
  HEAPSMITH_DEFINE_OPENER(dlopen, const char* file, int flags)                                                        \
  HEAPSMITH_DEFINE_FAMILY_WRAPPERS()                                                                                  \
  extern "C" {                                                                                                        \
  HEAPSMITH_EXPORT FILE* popen(const char* command, const char* mode) {                                               \
    return heapsmith::preload::Fork::popen(command, mode);                                                            \
  }                                                                                                                   \
  HEAPSMITH_EXPORT int mlock(const void* start, size_t length) HEAPSMITH_AS_LIBC {                                    \
    return heapsmith::preload::MemoryLocks<HeapsmithSurface>::mlock(start, length);                                   \
  }                                                                                                                   \
  HEAPSMITH_EXPORT int mlock2(const void* start, size_t length, unsigned flags) HEAPSMITH_AS_LIBC {                   \
    return heapsmith::preload::MemoryLocks<HeapsmithSurface>::mlock2(start, length, flags);                           \
  }                                                                                                                   \
  HEAPSMITH_EXPORT int mlockall(int flags) HEAPSMITH_AS_LIBC {                                                        \
    return heapsmith::preload::MemoryLocks<HeapsmithSurface>::mlockall(flags);                                        \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* heapsmith_before_detour(void* address) noexcept {                                            \
    return heapsmith::preload::Plugins::before_detour(address);                                                       \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void heapsmith_loading_allocator(int on) noexcept {                                                \
    heapsmith::preload::Fork::set_loading_allocator(on != 0);                                                         \
  }                                                                                                                   \
  }
#else
#define HEAPSMITH_DEFINE_LIBC_WRAPPERS()
#endif

// The standard defines every form by the plain or the aligned single-object one, and a program may have replaced
// just those. So the rest call them through the dynamic linker; the common ones only if something has been
// replaced. Sizes are not trusted.
#define HEAPSMITH_DEFINE_NEW_AND_DELETE()                                                                             \
  HEAPSMITH_EXPORT void* operator new(size_t size) { return HeapsmithSurface::new_block(HeapsmithRuntime::plain, size); }\
  HEAPSMITH_EXPORT void* operator new[](size_t size) { return HeapsmithSurface::new_array(size); }                    \
  HEAPSMITH_EXPORT void* operator new(size_t size, const std::nothrow_t&) noexcept {                                  \
    return HeapsmithSurface::try_new_block(HeapsmithRuntime::nothrow, size);                                          \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* operator new[](size_t size, const std::nothrow_t&) noexcept {                                \
    return HeapsmithSurface::try_new_block(HeapsmithRuntime::nothrow_array, size);                                    \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* operator new(size_t size, std::align_val_t boundary) {                                       \
    return HeapsmithSurface::new_block(HeapsmithRuntime::aligned, size, boundary);                                    \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* operator new[](size_t size, std::align_val_t boundary) {                                     \
    return ::operator new(size, boundary);                                                                            \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* operator new(size_t size, std::align_val_t boundary, const std::nothrow_t&) noexcept {       \
    return HeapsmithSurface::try_new_block(HeapsmithRuntime::aligned_nothrow, size, boundary);                        \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void* operator new[](size_t size, std::align_val_t boundary, const std::nothrow_t&) noexcept {     \
    return HeapsmithSurface::try_new_block(HeapsmithRuntime::aligned_nothrow_array, size, boundary);                  \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void operator delete(void* block) noexcept { HeapsmithSurface::delete_block(block); }              \
  HEAPSMITH_EXPORT void operator delete(void* block, size_t) noexcept {                                               \
    HeapsmithSurface::delete_as(::operator delete, block);                                                            \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void operator delete(void* block, const std::nothrow_t&) noexcept { ::operator delete(block); }    \
  HEAPSMITH_EXPORT void operator delete[](void* block) noexcept {                                                     \
    HeapsmithSurface::delete_as(::operator delete, block);                                                            \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void operator delete[](void* block, size_t) noexcept {                                             \
    HeapsmithSurface::delete_as(::operator delete[], block);                                                          \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void operator delete[](void* block, const std::nothrow_t&) noexcept {                              \
    ::operator delete[](block);                                                                                       \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void operator delete(void* block, std::align_val_t) noexcept { HeapsmithSurface::delete_block(block); }\
  HEAPSMITH_EXPORT void operator delete(void* block, size_t, std::align_val_t boundary) noexcept {                    \
    ::operator delete(block, boundary);                                                                               \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void operator delete(void* block, std::align_val_t boundary, const std::nothrow_t&) noexcept {     \
    ::operator delete(block, boundary);                                                                               \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void operator delete[](void* block, std::align_val_t boundary) noexcept {                          \
    ::operator delete(block, boundary);                                                                               \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void operator delete[](void* block, size_t, std::align_val_t boundary) noexcept {                  \
    ::operator delete[](block, boundary);                                                                             \
  }                                                                                                                   \
  HEAPSMITH_EXPORT void operator delete[](void* block, std::align_val_t boundary, const std::nothrow_t&) noexcept {   \
    ::operator delete[](block, boundary);                                                                             \
  }

/// Use at global scope. The heap must be thread-safe and constructible at compile time.
#define HEAPSMITH_PRELOAD(...)                                                                                        \
  using HeapsmithSurface = heapsmith::preload::Surface<__VA_ARGS__>;                                                  \
  using HeapsmithRuntime = heapsmith::preload::RuntimeOperators;                                                      \
  [[gnu::constructor]] static void heapsmith_start(int, char**, char** environment) {                                 \
    HeapsmithSurface::start(heapsmith::libc::environment_from(environment));                                          \
  }                                                                                                                   \
  [[gnu::destructor]] static void heapsmith_finish() { HeapsmithSurface::finish(); }                                  \
  HEAPSMITH_DEFINE_MALLOC_FAMILY(HeapsmithSurface::heap())                                                            \
  HEAPSMITH_DEFINE_NEW_AND_DELETE()                                                                                   \
  HEAPSMITH_DEFINE_LIBC_WRAPPERS()
// NOLINTEND(bugprone-macro-parentheses)
// clang-format on
