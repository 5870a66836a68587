#pragma once

#include <fcntl.h>

#include <array>
#include <cerrno>
#include <cstddef>
#include <cstring>
#include <string_view>

#include "heapsmith/core/system_call.hpp"

namespace heapsmith {

/// Calls `visit` with each line of a file, leaving out those of `Longest` bytes or more. It needs no heap and
/// nothing of libc's state. False if the file could not be read to its end.
template <std::size_t Longest, class Visit>
bool for_each_line(const char* path, Visit visit) noexcept {
  const long file = system_call(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
  if (file < 0) {
    return false;
  }
  std::array<char, Longest> buffer{};
  std::size_t held = 0;
  bool too_long = false;
  long got = 0;
  while ((got = system_call(SYS_read, file, buffer.data() + held, Longest - held)) > 0 || got == -EINTR) {
    std::string_view rest(buffer.data(), held + (got > 0 ? static_cast<std::size_t>(got) : 0));
    for (std::size_t end = 0; (end = rest.find('\n')) != std::string_view::npos; too_long = false) {
      if (!too_long) {
        visit(std::string_view(rest.begin(), rest.begin() + end));
      }
      rest.remove_prefix(end + 1);
    }
    too_long = too_long || rest.size() == Longest;
    rest.remove_prefix(too_long ? rest.size() : 0);
    held = rest.size();
    std::memmove(buffer.data(), rest.data(), rest.size());
  }
  system_call(SYS_close, file);
  if (got == 0 && held > 0) {
    visit(std::string_view(buffer.data(), held));
  }
  return got == 0;
}

}  // namespace heapsmith
