#pragma once

#include <fcntl.h>
#include <sys/stat.h>

#include "heapsmith/core/system_call.hpp"

namespace heapsmith::trace {

/// A descriptor of the recorder's. The program may close it, and give its number to a file of its own.
class KeptFile {
 public:
  /// Takes an open descriptor over, or the failure to open one.
  void keep(long file) noexcept {
    const long high = system_call(SYS_fcntl, file, F_DUPFD_CLOEXEC, kDescriptorFloor);
    number_ = high >= 0 ? high : file;
    if (high >= 0) {
      system_call(SYS_close, file);
    }
    system_call(SYS_fstat, number_, &identity_);
  }

  [[nodiscard]] long number() const noexcept { return number_; }
  [[nodiscard]] bool is_open() const noexcept { return is_same_file(number_); }

  [[nodiscard]] bool is_same_file(long file) const noexcept {
    struct stat now{};
    return file >= 0 && system_call(SYS_fstat, file, &now) == 0 && now.st_dev == identity_.st_dev &&
           now.st_ino == identity_.st_ino;
  }

  void close() noexcept {
    if (is_open()) {
      system_call(SYS_close, number_);
    }
    number_ = -1;
  }

 private:
  /// Clear of the descriptors that programs pick by number, and below the usual limit.
  static constexpr int kDescriptorFloor = 900;

  long number_ = -1;
  struct stat identity_{};
};

}  // namespace heapsmith::trace
