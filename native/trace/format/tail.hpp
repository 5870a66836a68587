#pragma once

// A trace's tail: the hidden file beside it that holds the newest records, until the recorder appends them.
// docs/trace-format.md describes it. Nothing here allocates, so the recorder can use it.

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <climits>
#include <string_view>

#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/system_call.hpp"
#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace {

struct Tail {
  /// Appending this much takes far longer than the system calls around it.
  static constexpr std::size_t kBytes = 64 * kKiB;
  /// In `offset`, while `records` still has some that the trace has too.
  static constexpr std::uint64_t kClearing = std::uint64_t{1} << 63U;

  Header header;
  std::atomic<std::uint64_t> offset;  ///< of `records` in the trace; 0 if the tail is not in use
  std::array<std::uint8_t, kBytes - sizeof header - sizeof offset> records;
};

using Path = std::array<char, PATH_MAX>;

/// `.NAME.tail`, in the trace's folder, or the same with another suffix. False if that is too long.
inline bool name_tail(std::string_view trace, Path& tail, std::string_view suffix = ".tail") noexcept {
  if (trace.size() + suffix.size() + 2 > tail.size()) {
    tail[0] = '\0';
    return false;
  }
  const auto* name = trace.begin() + (trace.rfind('/') + 1);
  char* end = std::copy(trace.begin(), name, tail.data());
  *end++ = '.';
  *std::ranges::copy(suffix, std::copy(name, trace.end(), end)).out = '\0';
  return true;
}

/// Gives 0, or minus the error number.
inline long write_at(long file, const void* bytes, std::size_t size, std::uint64_t offset) noexcept {
  for (std::size_t done = 0; done < size;) {
    const long part =
        system_call(SYS_pwrite64, file, static_cast<const char*>(bytes) + done, size - done, offset + done);
    if (part <= 0 && part != -EINTR) {
      return part < 0 ? part : -ENOSPC;
    }
    done += static_cast<std::size_t>(std::max(part, 0L));
  }
  return 0;
}

inline bool read_header(long file, Header& header) noexcept {
  return system_call(SYS_pread64, file, &header, sizeof header, 0) == sizeof header && header.magic == kMagic;
}

inline void write_fate(long file, Fate fate) noexcept {
  write_at(file, &fate, sizeof fate, offsetof(Header, fate));
}

constexpr bool is_same_process(const Header& one, const Header& other) noexcept {
  return one.process == other.process && one.recording == other.recording;
}

/// The bytes of `records` that belong in the trace. Zeroes come last, unless the end record does: they show
/// that nothing was cut off, and a record may end in some.
inline std::size_t used_length(const Tail& tail) noexcept {
  constexpr std::size_t kZeroes = 2 * kMostNumbers;
  std::size_t length = tail.records.size();
  while (length > 0 && tail.records[length - 1] == 0) {
    --length;
  }
  const bool ended = length > 0 && tail.records[length - 1] == UINT8_MAX;
  return ended ? length : std::min(length + kZeroes, tail.records.size());
}

enum class Settled : std::uint8_t { nothing, appended, in_use, failed };

namespace detail {

inline Settled append_tail(long trace, long file, Tail& tail) noexcept {
  Header header;
  struct stat status{};
  const bool matches = system_call(SYS_pread64, file, &tail, sizeof tail, 0) == sizeof tail &&
                       read_header(trace, header) && is_same_process(header, tail.header) &&
                       system_call(SYS_fstat, trace, &status) == 0;
  const std::uint64_t offset = tail.offset & ~Tail::kClearing;
  if (!matches || offset < sizeof header ||
      static_cast<std::uint64_t>(status.st_size) - offset > tail.records.size()) {
    return Settled::nothing;
  }
  if (offset != tail.offset) {
    tail.records.fill(0);
  }
  if (write_at(trace, tail.records.data(), used_length(tail), offset) != 0) {
    return Settled::failed;
  }
  if (tail.header.fate != Fate::usual) {
    write_fate(trace, tail.header.fate);
  }
  return Settled::appended;
}

}  // namespace detail

/// Appends to an open trace the tail that its process has left, and removes that. The recorder's lock on a
/// tail lasts as long as its mapping, so one that is in use is left alone, whatever namespace its user is in.
inline Settled settle_tail(long trace, const char* path) noexcept {
  const long file = system_call(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
  if (file < 0) {
    return Settled::nothing;
  }
  Settled result = Settled::failed;
  if (system_call(SYS_flock, file, LOCK_SH | LOCK_NB) == -EWOULDBLOCK) {
    result = Settled::in_use;
  } else if (std::byte* room = pages::map(sizeof(Tail))) {
    result = detail::append_tail(trace, file, *reinterpret_cast<Tail*>(room));
    pages::unmap(room, sizeof(Tail));
  }
  if (result == Settled::nothing || result == Settled::appended) {
    system_call(SYS_unlinkat, AT_FDCWD, path, 0);
  }
  system_call(SYS_close, file);
  return result;
}

}  // namespace heapsmith::trace
