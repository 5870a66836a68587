#pragma once

#include <fcntl.h>
#include <poll.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <string_view>

#include "heapsmith/platform/message.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/signals.hpp"
#include "kept_file.hpp"

namespace heapsmith::trace {

/// Why calls are missing from a trace.
enum class Trouble : std::uint8_t {
  not_created,
  not_written,
  out_of_reach,
  changed,
  deleted,
  library_ahead,
  own_malloc,
  filtered,
  too_much_live,
};

/// Tells stderr of each kind of trouble, once for a process and all that it forks.
class Warnings {
 public:
  static void start() noexcept {
    standard_error_ = FileIdentity::of(STDERR_FILENO);
    const long page =
        system_call(SYS_mmap, nullptr, kPageSize, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (page > 0) {
      given_ = reinterpret_cast<std::atomic<unsigned>*>(page);  // NOLINT(performance-no-int-to-ptr)
    }
  }

  /// `error` is a system call's answer, or 0.
  [[gnu::noinline, gnu::cold]] static void give(Trouble trouble, std::string_view path,
                                                long error = 0) noexcept {
    const unsigned bit = 1U << static_cast<unsigned>(trouble);
    if (may_write() && (given_->fetch_or(bit) & bit) == 0) {
      send(trouble, path, error);
    }
  }

  /// This makes no system call but `write`, and so cannot know what other processes have said.
  [[gnu::noinline, gnu::cold]] static void give_for_plain_calls() noexcept {
    (Message() << "heapsmith: this process is not recorded: HEAPSMITH_PLAIN_CALLS forbids the recorder's "
                  "system calls. Unset it to record")
        .send(STDERR_FILENO);
  }

 private:
  /// A longer one would crowd the remedy out of the line.
  static constexpr std::size_t kMostPath = 240;
  /// The program must not hang on a pipe that nobody reads.
  static constexpr int kMostMilliseconds = 1000;

  /// The program may have closed stderr, and given its number to a file of data. One that is appended to is
  /// a log.
  static bool may_write() noexcept {
    const long flags = system_call(SYS_fcntl, STDERR_FILENO, F_GETFL);
    pollfd room{STDERR_FILENO, POLLOUT, 0};
    return flags >= 0 && ((flags & O_APPEND) != 0 || FileIdentity::of(STDERR_FILENO) == standard_error_) &&
           system_call(SYS_poll, &room, 1, kMostMilliseconds) != 0;
  }

  static void send(Trouble trouble, std::string_view path, long error) noexcept {
    const auto [before, after, remedy] = words_of(trouble);
    Message line;
    line << "heapsmith: process " << static_cast<std::uint64_t>(system_call(SYS_getpid)) << before;
    if (path.size() > kMostPath) {
      path.remove_prefix(path.size() - kMostPath);
      line << "...";
    }
    line << path << after;
    if (const char* reason = reason_of(-error)) {
      line << ": " << reason;
    } else if (error != 0) {
      line << ": error " << static_cast<std::uint64_t>(-error);
    }
    line << ". " << remedy;
    // Under a filter `send` holds no signal, but the recorder knows that it may.
    const signals::Held held;
    if (!line.send(STDERR_FILENO)) {
      held.take_back();
    }
  }

  struct Words {
    const char* before;
    const char* after;
    const char* remedy;
  };

  static constexpr Words words_of(Trouble trouble) noexcept {
    constexpr const char* kStops = " is no longer recorded: ";
    constexpr const char* kLeaveAlone = "Leave a trace alone while its program runs, and out of logrotate";
    switch (trouble) {
      case Trouble::not_created:
        return {" is not recorded: ", " cannot be created",
                "Put the trace in a folder that exists, has room and that the process may write to"};
      case Trouble::not_written:
        return {kStops, " cannot be written", "Give the trace more room, or sample the allocations"};
      case Trouble::out_of_reach:
        return {kStops, " was closed by the program, and cannot be opened again",
                "Keep the trace where the process may open it"};
      case Trouble::changed:
        return {kStops, " was cut or changed by something else", kLeaveAlone};
      case Trouble::deleted:
        return {kStops, " was deleted or replaced", kLeaveAlone};
      case Trouble::filtered:
        return {kStops,
                " ends where the program installs a seccomp filter that may forbid the recorder's calls",
                "Turn the program's sandbox off while you record, or allow the calls in docs/traces.md"};
      case Trouble::too_much_live:
        return {" goes past the bound on its trace: ", " cannot hold the stacks and sizes of the live blocks",
                "Raise the bound, or sample the allocations"};
      case Trouble::library_ahead:
        return {" bypasses the recorder: ", " comes before it, so what that allocates is not recorded",
                "Put the recorder first in LD_PRELOAD"};
      default:
        return {" bypasses the recorder: ", " has its own malloc, so what that allocates is not recorded",
                "Use a build without it"};
    }
  }

  /// `strerror` may allocate.
  static constexpr const char* reason_of(long error) noexcept {
    switch (error) {
      case ENOENT:
        return "No such file or directory";
      case ENOTDIR:
        return "Not a directory";
      case EACCES:
        return "Permission denied";
      case EPERM:
        return "Operation not permitted";
      case EROFS:
        return "Read-only file system";
      case ENOSPC:
        return "No space left on device";
      case EDQUOT:
        return "Disk quota exceeded";
      case EFBIG:
        return "File too large";
      case EMFILE:
      case ENFILE:
        return "Too many open files";
      case ENAMETOOLONG:
        return "File name too long";
      case ENOMEM:
        return "Cannot allocate memory";
      case EIO:
        return "Input/output error";
      default:
        return nullptr;
    }
  }

  static constinit inline FileIdentity standard_error_{};
  static constinit inline std::atomic<unsigned> given_here_{0};
  static constinit inline std::atomic<unsigned>* given_ = &given_here_;
};

}  // namespace heapsmith::trace
