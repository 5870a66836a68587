#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <initializer_list>
#include <utility>

#include "heapsmith/platform/filters.hpp"

namespace heapsmith {

/// Where a preloaded heap's reports go. Many programs close stderr before they exit, and some then give
/// its number to a file of their own.
class [[gnu::visibility("hidden")]] StandardError {
 public:
  /// Pins reports to what stderr is now. Call it while the process has one thread.
  static void remember() noexcept {
    if (!remembered_ && extra_call(SYS_fstat, STDERR_FILENO, &identity_) == 0) {
      copy_ = static_cast<int>(system_call(SYS_fcntl, STDERR_FILENO, F_DUPFD_CLOEXEC, kCopyFloor));
    }
    remembered_ = true;
  }

  /// For a forked child, which may be a daemon: the copy would hold its parent's pipe open while it lives.
  static void drop_copy() noexcept {
    if (const int copy = std::exchange(copy_, -1); copy >= 0 && is_remembered(copy)) {
      system_call(SYS_close, copy);
    }
  }

  /// A descriptor for the remembered stderr, or -1 if none is left. Without `remember`, or a way to ask, it
  /// is 2.
  [[nodiscard]] static int file() noexcept {
    for (const int candidate : {STDERR_FILENO, copy_}) {
      if (!remembered_ || Filters::has_new_one() || is_remembered(candidate)) {
        return candidate;
      }
    }
    return -1;
  }

 private:
  /// Clear of the descriptors that shells and scripts pick by number.
  static constexpr int kCopyFloor = 300;

  [[gnu::noinline]] static bool is_remembered(int file) noexcept {
    struct stat now{};
    return extra_call(SYS_fstat, file, &now) == 0 && now.st_dev == identity_.st_dev &&
           now.st_ino == identity_.st_ino;
  }

  static constinit inline struct stat identity_{};
  static constinit inline int copy_ = -1;
  static constinit inline bool remembered_ = false;
};

}  // namespace heapsmith
