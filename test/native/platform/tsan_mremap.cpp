// TSan does not know mremap, so it takes two threads that have the same addresses in turn for a race.
// This version tells it that the kernel orders them.

#ifdef __SANITIZE_THREAD__

#include <sanitizer/tsan_interface.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cstdarg>

extern "C" void* mremap(void* start, size_t length, size_t new_length, int flags, ...) noexcept {
  static int kernel;
  va_list rest;
  va_start(rest, flags);
  void* target = (flags & MREMAP_FIXED) != 0 ? va_arg(rest, void*) : nullptr;
  va_end(rest);
  __tsan_release(&kernel);
  const long result = syscall(SYS_mremap, start, length, new_length, flags, target);
  __tsan_acquire(&kernel);
  return reinterpret_cast<void*>(result);
}

#endif
