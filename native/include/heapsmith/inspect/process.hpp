#pragma once

#include <fcntl.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>

#include "heapsmith/platform/file_lines.hpp"
#include "heapsmith/platform/message.hpp"
#include "heapsmith/platform/system_call.hpp"

namespace heapsmith::inspect {

/// A process that is being looked into: its memory, and its files in `/proc`. The kernel does all the
/// copying, so no address can do harm. It allocates nothing.
class Process {
 public:
  using Path = BasicMessage<96>;

  /// `memory` is that folder's `mem`, and stays the caller's.
  Process(std::uint32_t number, std::string_view folder, int memory) noexcept
      : number_(number), folder_(folder), memory_(memory) {}

  /// The caller's own. Its memory is read through a pipe, which takes no right to trace.
  Process() noexcept : number_(static_cast<std::uint32_t>(system_call(SYS_getpid))), folder_("/proc/self") {
    error_ = static_cast<int>(-system_call(SYS_pipe2, pipe_.data(), O_CLOEXEC | O_NONBLOCK));
    // The first thread may have ended.
    folder_ = status("VmRSS") == 0 ? "/proc/thread-self" : folder_;
  }

  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;

  ~Process() {
    for (const int end : pipe_) {
      system_call(SYS_close, end);
    }
  }

  [[nodiscard]] int error() const noexcept { return error_; }
  [[nodiscard]] std::uint32_t number() const noexcept { return number_; }

  /// On false the bytes are zeroes.
  [[gnu::noinline]] bool read(std::uint64_t address, void* bytes, std::size_t size) const noexcept {
    for (std::size_t done = 0; done < size;) {
      const long part = read_part(address + done, static_cast<std::byte*>(bytes) + done, size - done);
      if (part <= 0) {
        std::memset(bytes, 0, size);
        return false;
      }
      done += static_cast<std::size_t>(part);
    }
    return true;
  }

  /// Zeroes where it cannot be read.
  template <class Value = std::uint64_t>
  [[nodiscard]] Value at(std::uint64_t address) const noexcept {
    Value value{};
    read(address, &value, sizeof value);
    return value;
  }

  [[nodiscard]] Path path_of(std::string_view name) const noexcept {
    Path path;
    path << folder_ << "/" << name;
    return path;
  }

  /// Gives a descriptor, or minus the error number.
  [[nodiscard]] long open(std::string_view name) const noexcept {
    return system_call(SYS_openat, AT_FDCWD, path_of(name).c_str(), O_RDONLY | O_CLOEXEC);
  }

  /// The start of one of its files, in `room`.
  [[nodiscard, gnu::noinline]] std::string_view text_of(std::string_view name,
                                                        std::span<char> room) const noexcept {
    const long file = open(name);
    const long length = system_call(SYS_read, file, room.data(), room.size());
    system_call(SYS_close, file);
    return {room.data(), static_cast<std::size_t>(std::max(length, 0L))};
  }

  /// The number on a line of its `status`, or 0. Of several it is the last, which is that of its own
  /// namespace.
  [[nodiscard, gnu::noinline]] std::size_t status(std::string_view name) const noexcept {
    std::size_t number = 0;
    for_each_line<512>(path_of("status").c_str(), [&](std::string_view line) {
      if (text::take_until(line, ':') == name) {
        line.remove_prefix(line.rfind('\t') + 1);
        line = text::trimmed(line);
        number = text::take_number(line).value_or(0);
      }
    });
    return number;
  }

 private:
  long read_part(std::uint64_t address, std::byte* bytes, std::size_t size) const noexcept {
    if (memory_ >= 0) {
      return system_call(SYS_pread64, memory_, bytes, size, address);
    }
    const long written = system_call(SYS_write, pipe_[1], address, size);
    return written > 0 ? system_call(SYS_read, pipe_[0], bytes, written) : written;
  }

  std::uint32_t number_;
  std::string_view folder_;
  int memory_ = -1;
  int error_ = 0;
  std::array<int, 2> pipe_{-1, -1};
};

}  // namespace heapsmith::inspect
