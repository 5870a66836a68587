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

#include "heapsmith/platform/system_call.hpp"

namespace heapsmith {

/// An `absent` file is an answer. One that has `failed`, for want of a descriptor or a right, is none.
enum class Reading : std::uint8_t { whole, absent, failed };

/// Calls `visit` with each line of a file, leaving out those that do not fit `buffer`. It needs no heap and
/// nothing of libc's state.
template <class Visit>
[[gnu::cold]] Reading read_lines(std::span<char> buffer, const char* path, Visit visit) noexcept {
  const long file = system_call(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
  if (file < 0) {
    return file == -ENOENT || file == -ENOTDIR ? Reading::absent : Reading::failed;
  }
  std::size_t held = 0;
  bool too_long = false;
  long got = 0;
  while ((got = system_call(SYS_read, file, buffer.data() + held, buffer.size() - held)) > 0 ||
         got == -EINTR) {
    std::string_view rest(buffer.data(), held + (got > 0 ? static_cast<std::size_t>(got) : 0));
    for (std::size_t end = 0; (end = rest.find('\n')) != std::string_view::npos; too_long = false) {
      if (!too_long) {
        visit(std::string_view(rest.begin(), rest.begin() + end));
      }
      rest.remove_prefix(end + 1);
    }
    too_long = too_long || rest.size() == buffer.size();
    rest.remove_prefix(too_long ? rest.size() : 0);
    held = rest.size();
    std::memmove(buffer.data(), rest.data(), rest.size());
  }
  system_call(SYS_close, file);
  if (got == 0 && held > 0) {
    visit(std::string_view(buffer.data(), held));
  }
  return got == 0 ? Reading::whole : Reading::failed;
}

/// The same with a buffer on the stack. False unless the file was read to its end.
template <std::size_t Longest, class Visit>
bool for_each_line(const char* path, Visit visit) noexcept {
  std::array<char, Longest> buffer{};
  return read_lines(buffer, path, visit) == Reading::whole;
}

/// The path of a thread's or a process's file in `/proc`.
class ProcPath {
 public:
  /// Requires that the two texts have 32 letters at most between them.
  ProcPath(std::string_view before, std::uint32_t id, std::string_view after) noexcept {
    char* end = std::ranges::copy(before, letters_.data()).out;
    for (std::uint32_t rest = id; rest > 0; rest /= 10) {
      ++end;
    }
    for (char* digit = end; id > 0; id /= 10) {
      *--digit = static_cast<char>('0' + (id % 10));
    }
    std::ranges::copy(after, end);
  }

  /// One of the calling thread's files. `/proc/thread-self` is missing before Linux 3.17.
  static ProcPath of_own_thread(std::string_view name) noexcept {
    return {"/proc/self/task/", static_cast<std::uint32_t>(system_call(SYS_gettid)), name};
  }

  [[nodiscard]] const char* text() const noexcept { return letters_.data(); }

 private:
  std::array<char, 48> letters_{};
};

}  // namespace heapsmith
