#pragma once

// Claims a name for a process's trace.

#include <fcntl.h>

#include <algorithm>
#include <charconv>
#include <string_view>

#include "../format/tail.hpp"
#include "kept_file.hpp"

namespace heapsmith::trace {

/// The room that a name needs after its base.
inline constexpr std::size_t kSuffixRoom = 32;

inline long open_trace(const char* path, int flags) noexcept {
  return system_call(SYS_openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC | O_NOCTTY | flags, 0666);
}

/// -1 where there is none.
inline int byte_at(long file, std::int64_t position) noexcept {
  std::uint8_t byte = 0;
  return system_call(SYS_pread64, file, &byte, 1, position) == 1 ? byte : -1;
}

/// A trace of this very process can only be from before an exec. If that has lost nothing, it ends in a zero.
inline void finish_if_replaced(const char* path, const char* tail, const Header& own) noexcept {
  const long file = open_trace(path, O_NONBLOCK);
  if (Header found; read_header(file, found) && is_same_process(found, own) &&
                    settle_tail(file, tail) != Settled::in_use && read_header(file, found) &&
                    found.fate == Fate::usual && byte_at(file, FileIdentity::of(file).size - 1) == 0) {
    write_fate(file, Fate::replaced);
  }
  system_call(SYS_close, file);
}

/// Creates the first free one of BASE, BASE.PID, BASE.PID.2 and so on, and leaves its name in `path`. Gives a
/// descriptor, or minus the error number. Requires `kSuffixRoom` after the base.
inline long create_trace(std::string_view base, const Header& own, Path& path, Path& room) noexcept {
  for (unsigned attempt = 0;; ++attempt) {
    char* end = std::ranges::copy(base, path.data()).out;
    for (unsigned part = 0; part < std::min(attempt, 2U); ++part) {
      *end++ = '.';
      end = std::to_chars(end, &path.back(), part == 0 ? own.process : attempt).ptr;
    }
    *end = '\0';
    if (const long file = open_trace(path.data(), O_CREAT | O_EXCL); file != -EEXIST) {
      return file;
    }
    name_tail(path.data(), room);
    finish_if_replaced(path.data(), room.data(), own);
  }
}

}  // namespace heapsmith::trace
