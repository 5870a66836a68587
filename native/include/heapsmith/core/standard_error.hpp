#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <initializer_list>
#include <utility>

#include "heapsmith/core/errno_guard.hpp"

namespace heapsmith {

/// Where a preloaded heap's reports go. Many programs close stderr before they exit, and some then give
/// its number to a file of their own.
class [[gnu::visibility("hidden")]] StandardError {
 public:
  /// Pins reports to what stderr is now. Call it while the process has one thread.
  static void remember() noexcept {
    const ErrnoGuard keep_errno;
    if (!remembered_ && fstat(STDERR_FILENO, &identity_) == 0) {
      copy_ = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, kCopyFloor);
    }
    remembered_ = true;
  }

  /// For a forked child, which may be a daemon: the copy would hold its parent's pipe open while it lives.
  static void drop_copy() noexcept {
    const ErrnoGuard keep_errno;
    if (const int copy = std::exchange(copy_, -1); copy >= 0 && is_remembered(copy)) {
      syscall(SYS_close, copy);
    }
  }

  /// A descriptor for the remembered stderr, or -1 if none is left. Without `remember`, it is 2.
  [[nodiscard]] static int file() noexcept {
    const ErrnoGuard keep_errno;
    for (const int candidate : {STDERR_FILENO, copy_}) {
      if (!remembered_ || is_remembered(candidate)) {
        return candidate;
      }
    }
    return -1;
  }

 private:
  /// Clear of the descriptors that shells and scripts pick by number.
  static constexpr int kCopyFloor = 300;

  static bool is_remembered(int file) noexcept {
    struct stat now{};
    return fstat(file, &now) == 0 && now.st_dev == identity_.st_dev && now.st_ino == identity_.st_ino;
  }

  static constinit inline struct stat identity_{};
  static constinit inline int copy_ = -1;
  static constinit inline bool remembered_ = false;
};

}  // namespace heapsmith
