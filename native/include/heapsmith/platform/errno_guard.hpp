#pragma once

#include <cerrno>

namespace heapsmith {

/// Restores `errno` on leaving the scope: a program must not see a failure that a heap recovered from.
class ErrnoGuard {
 public:
  ErrnoGuard() noexcept = default;
  ErrnoGuard(const ErrnoGuard&) = delete;
  ErrnoGuard& operator=(const ErrnoGuard&) = delete;
  ~ErrnoGuard() { errno = saved_; }

 private:
  int saved_ = errno;
};

}  // namespace heapsmith
