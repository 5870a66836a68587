#pragma once

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <string_view>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/system_call.hpp"

namespace heapsmith::inspect {

/// Writes to an open file, for text and for a `trace::Encoder`. After an error it writes no more.
class Output {
 public:
  explicit Output(int file) noexcept : file_(file) {}

  /// Requires at most 16 KiB.
  [[nodiscard]] std::uint8_t* reserve(std::size_t bytes) noexcept {
    if (bytes > buffer_.size() - length_) {
      flush();
    }
    return &buffer_[length_];
  }

  void commit(const std::uint8_t* end) noexcept { length_ = static_cast<std::size_t>(end - buffer_.data()); }

  [[gnu::noinline]] Output& operator<<(std::string_view text) noexcept {
    commit(std::ranges::copy(text, reserve(text.size() + 1)).out);
    return *this;
  }

  /// Gives 0, or the first error number.
  [[gnu::noinline]] int flush() noexcept {
    for (std::size_t done = 0; done < length_ && error_ == 0;) {
      const long part = system_call(SYS_write, file_, &buffer_[done], length_ - done);
      if (part <= 0 && part != -EINTR) {
        error_ = part < 0 ? static_cast<int>(-part) : ENOSPC;
      }
      done += static_cast<std::size_t>(std::max(part, 0L));
    }
    buffer_ = {};
    length_ = 0;
    return error_;
  }

 private:
  int file_;
  int error_ = 0;
  std::size_t length_ = 0;
  std::array<std::uint8_t, 32 * kKiB> buffer_{};
};

}  // namespace heapsmith::inspect
