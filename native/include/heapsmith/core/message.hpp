#pragma once

#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include "heapsmith/core/align.hpp"
#include "heapsmith/core/standard_error.hpp"
#include "heapsmith/core/system_call.hpp"

namespace heapsmith {

/// One line of diagnostics, built without allocating and written in one call. Excess text is dropped.
template <std::size_t Size>
class BasicMessage {
 public:
  /// Control characters become `?`, so that quoted input cannot break the line.
  BasicMessage& operator<<(std::string_view text) noexcept {
    for (const char letter : text) {
      put(static_cast<unsigned char>(letter) < ' ' ? '?' : letter);
    }
    return *this;
  }

  BasicMessage& operator<<(const char* text) noexcept { return *this << std::string_view(text); }
  BasicMessage& operator<<(std::uint64_t number) noexcept { return put_digits(number, 10); }
  BasicMessage& operator<<(const void* address) noexcept {
    return (*this << "0x").put_digits(address_of(address), 16);
  }

  /// A zero follows it.
  [[nodiscard]] std::string_view text() const noexcept { return {text_.data(), length_}; }

  /// False if it was not written whole.
  bool send(int file = StandardError::file()) noexcept {
    text_[length_] = '\n';
    const bool whole =
        system_call(SYS_write, file, text_.data(), length_ + 1) == static_cast<long>(length_ + 1);
    text_[length_] = '\0';
    return whole;
  }

 private:
  BasicMessage& put_digits(std::uint64_t number, std::uint64_t base) noexcept {
    std::uint64_t place = 1;
    while (number / place >= base) {
      place *= base;
    }
    for (; place > 0; place /= base) {
      put("0123456789abcdef"[number / place % base]);
    }
    return *this;
  }

  void put(char letter) noexcept {
    if (length_ + 1 < text_.size()) {
      text_[length_++] = letter;
    }
  }

  std::array<char, Size> text_{};
  std::size_t length_ = 0;
};

using Message = BasicMessage<512>;
/// For the inside of a call, where the stack may be small.
using ShortMessage = BasicMessage<128>;

}  // namespace heapsmith
