#pragma once

#include <fcntl.h>

#include <array>

#include "heapsmith/platform/system_call.hpp"

namespace heapsmith {

/// For a scope, keeps new descriptors off the numbers of stdin, stdout and stderr. A daemon may have closed
/// those and still write to them. What stands in their places fails each read and write, as a closed one
/// does.
class StandardPlaces {
 public:
  StandardPlaces() noexcept {
    for (long file = 0; (file = system_call(SYS_openat, AT_FDCWD, "/", O_PATH | O_CLOEXEC)) >= 0;) {
      if (file >= std::ssize(held_)) {
        system_call(SYS_close, file);
        break;
      }
      held_[static_cast<std::size_t>(file)] = true;
    }
  }

  StandardPlaces(const StandardPlaces&) = delete;
  StandardPlaces& operator=(const StandardPlaces&) = delete;

  /// The program may have put a file of its own there meanwhile.
  ~StandardPlaces() {
    for (std::size_t file = 0; file < held_.size(); ++file) {
      if (held_[file] && (system_call(SYS_fcntl, file, F_GETFL) & O_PATH) != 0) {
        system_call(SYS_close, file);
      }
    }
  }

 private:
  std::array<bool, 3> held_{};
};

}  // namespace heapsmith
