#pragma once

// The files of the trace tools. A failure throws std::runtime_error, with the cause and the remedy.

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <stdexcept>
#include <string>
#include <string_view>

#include "../../drivers/mapping.hpp"
#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace {

/// `-` is stdin or stdout.
class File {
 public:
  File(const char* path, int flags)
      : number_(std::string_view(path) == "-" ? dup(flags == O_RDONLY ? 0 : 1)
                                              : open(path, flags | O_CLOEXEC, 0666)) {
    if (number_ < 0) {
      fail("cannot be opened");
    }
  }
  File(const File&) = delete;
  File& operator=(const File&) = delete;
  ~File() { close(number_); }

  /// Less than `size` only at the end.
  std::size_t read(void* place, std::size_t size) const {
    std::size_t done = 0;
    for (ssize_t part = 1; done < size && part != 0; done += part > 0 ? part : 0) {
      part = ::read(number_, static_cast<char*>(place) + done, size - done);
      if (part < 0 && errno != EINTR) {
        fail("cannot be read");
      }
    }
    return done;
  }

  void write(const void* place, std::size_t size) const {
    ssize_t part = 0;
    for (std::size_t done = 0; done < size; done += part > 0 ? part : 0) {
      part = ::write(number_, static_cast<const char*>(place) + done, size - done);
      if (part < 0 && errno != EINTR) {
        fail("the output cannot be written");
      }
    }
  }

  void seek(std::uint64_t offset) const { lseek(number_, static_cast<off_t>(offset), SEEK_SET); }

 private:
  [[noreturn]] static void fail(const std::string& what) {
    throw std::runtime_error(what + ": " + std::strerror(errno));
  }

  int number_;
};

/// An `Encoder`'s output, or a buffer for text. Call `flush` last.
class FileOutput {
 public:
  explicit FileOutput(const char* path) : file_(path, O_WRONLY | O_CREAT | O_TRUNC) {}

  [[nodiscard]] std::uint8_t* reserve(std::size_t bytes) {
    if (next_ + bytes > start() + buffer_.bytes().size()) [[unlikely]] {
      flush();
    }
    return next_;
  }

  void commit(std::uint8_t* end) noexcept { next_ = end; }

  void write(const void* bytes, std::size_t size) {
    commit(static_cast<std::uint8_t*>(mempcpy(reserve(size), bytes, size)));
  }

  void flush() {
    file_.write(start(), static_cast<std::size_t>(next_ - start()));
    next_ = start();
  }

 private:
  [[nodiscard]] std::uint8_t* start() const noexcept {
    return reinterpret_cast<std::uint8_t*>(buffer_.bytes().data());
  }

  File file_;
  drivers::Mapping buffer_{256 * kKiB};
  std::uint8_t* next_ = start();
};

}  // namespace heapsmith::trace
