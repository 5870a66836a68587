#pragma once

#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/signals.hpp"
#include "heapsmith/platform/standard_error.hpp"
#include "heapsmith/platform/system_call.hpp"

namespace heapsmith {

/// False if `text` was not written whole. It raises no signal, except under the program's own filter, which
/// may allow no call but `write`.
[[gnu::noinline, gnu::visibility("hidden")]] inline bool write_harmlessly(int file,
                                                                          std::string_view text) noexcept {
  const auto write = [=] {
    return system_call(SYS_write, file, text.data(), text.size()) == static_cast<long>(text.size());
  };
  if (Filters::has_new_one()) {
    return write();
  }
  // The others must still be able to end a program that waits on a full pipe.
  const signals::Held held(signals::kOfWrites);
  const bool whole = write();
  if (!whole) {
    held.take_back();
  }
  return whole;
}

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

  [[nodiscard]] std::string_view text() const noexcept { return {text_.data(), length_}; }
  [[nodiscard]] const char* c_str() const noexcept { return text_.data(); }

  /// False if it was not written whole.
  bool send(int file = StandardError::file()) noexcept {
    text_[length_] = '\n';
    const bool whole = write_harmlessly(file, {text_.data(), length_ + 1});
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
