#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstdint>

#include "heapsmith/platform/system_call.hpp"

namespace heapsmith::trace {

/// Which file it is, and how that stands now. One that is not known equals no other.
struct FileIdentity {
  std::uint64_t device = 0;
  std::uint64_t inode = 0;
  std::int64_t size = -1;
  std::int64_t modified = 0;  ///< in seconds
  bool has_name = false;

  [[gnu::noinline]] static FileIdentity of(long file) noexcept {
    struct stat status{};
    return file >= 0 && system_call(SYS_fstat, file, &status) == 0 ? from(status) : FileIdentity{};
  }

  [[gnu::noinline]] static FileIdentity at(const char* path) noexcept {
    struct stat status{};
    return system_call(SYS_newfstatat, AT_FDCWD, path, &status, 0) == 0 ? from(status) : FileIdentity{};
  }

  bool operator==(const FileIdentity& other) const noexcept {
    return size >= 0 && other.size >= 0 && device == other.device && inode == other.inode;
  }

 private:
  static FileIdentity from(const struct stat& status) noexcept {
    return {status.st_dev, status.st_ino, status.st_size, status.st_mtim.tv_sec, status.st_nlink > 0};
  }
};

/// A descriptor of the recorder's. The program may close it, and give its number to a file of its own.
class KeptFile {
 public:
  /// Takes an open descriptor over, or the failure to open one.
  void keep(long file) noexcept {
    long high = -1;
    for (int floor = kDescriptorFloor; file >= 0 && high < 0 && floor > STDERR_FILENO; floor /= 2) {
      high = system_call(SYS_fcntl, file, F_DUPFD_CLOEXEC, floor);
    }
    number_ = high >= 0 ? high : file;
    if (high >= 0) {
      system_call(SYS_close, file);
    }
    identity_ = FileIdentity::of(number_);
  }

  [[nodiscard]] long number() const noexcept { return number_; }
  /// As it was when it was taken over.
  [[nodiscard]] const FileIdentity& identity() const noexcept { return identity_; }
  [[nodiscard]] bool is_open() const noexcept { return FileIdentity::of(number_) == identity_; }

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
  FileIdentity identity_;
};

}  // namespace heapsmith::trace
