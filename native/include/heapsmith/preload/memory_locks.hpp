#pragma once

// `RLIMIT_MEMLOCK` is small, and the program needs it for its own memory. A block that is freed while locked
// stays locked for as long as a heap keeps it, and `mlockall` locks a heap's spare addresses with the rest.

#include <cerrno>
#include <cstddef>

#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/errno_guard.hpp"
#include "heapsmith/platform/kernel.hpp"
#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::preload {

/// libc's functions that lock memory, for which the heap of `Surface` gives way. A heap that has never had
/// memory is left alone, and so is the allocator behind it.
template <class Surface>
class [[gnu::visibility("hidden")]] MemoryLocks {
 public:
  /// By reference, or GCC takes the call for a read of memory that glibc 2.41 declares as never read.
  static int mlock(const void* const& start, std::size_t length) noexcept {
    return with_retry([=] { return mlock_.get()(start, length); });
  }

  static int mlock2(const void* const& start, std::size_t length, unsigned flags) noexcept {
    // glibc has it from 2.27 on.
    auto* next = mlock2_.get();
    return with_retry([=] {
      return next != nullptr ? next(start, length, flags)
                             : static_cast<int>(syscall(kernel::kMlock2, start, length, flags));
    });
  }

  /// Afterwards would be too late: the call can succeed, and leave nothing for the next mapping.
  static int mlockall(int flags) noexcept {
    give_way();
    return mlockall_.get()(flags);
  }

 private:
  static bool give_way() noexcept {
    const ErrnoGuard keep_errno;
    const Usage usage = Surface::usage();
    return usage.live + usage.kept + usage.returned > 0 && heapsmith::trim(Surface::heap());
  }

  template <class Attempt>
  static int with_retry(Attempt attempt) noexcept {
    const int errno_before = errno;
    const int result = attempt();
    if (result == 0 || errno != ENOMEM || !give_way()) {
      return result;
    }
    errno = errno_before;
    return attempt();
  }

  static constinit inline Wrapped<int(const void*, std::size_t)> mlock_{"mlock"};
  static constinit inline Wrapped<int(const void*, std::size_t, unsigned)> mlock2_{"mlock2"};
  static constinit inline Wrapped<int(int)> mlockall_{"mlockall"};
};

}  // namespace heapsmith::preload
