#pragma once

#include <sys/prctl.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

#include "heapsmith/platform/file_lines.hpp"
#include "heapsmith/platform/system_call.hpp"
#include "heapsmith/platform/text.hpp"

namespace heapsmith {

/// Which system calls a seccomp filter may kill the process for. A filter cannot be read, so this goes by
/// where it came from. That of a container or a service manager is made for any program. One that a program
/// makes for itself allows what glibc's `malloc` needs, and perhaps no more: `mmap`, `mremap`, `munmap`,
/// `mprotect`, `futex`, and `madvise` to discard. Every other call is an *extra*, which a heap can do
/// without.
class [[gnu::visibility("hidden")]] Filters {
 public:
  /// While one of these lives there are no extras, since a filter can reach all threads at once.
  class Installing {
   public:
    Installing() noexcept { ++confinements_; }
    Installing(const Installing&) = delete;
    Installing& operator=(const Installing&) = delete;
    ~Installing() { --confinements_; }
  };

  /// Call this at start-up, and no filter that comes later is trusted.
  static void note_inherited(char** environment) noexcept {
    look(environment);
    if (inherited_ == Inherited::some && !has_new_one()) {
      inherited_count_ = own_status().value_or(Status{}).filters;
    }
  }

  static void note_new_one() noexcept { ++confinements_; }
  [[nodiscard]] static int new_ones() noexcept { return confinements_; }
  static void trust_inherited() noexcept { trusted_ = true; }

  /// As far as is known: it makes no system call.
  [[nodiscard]] static bool has_new_one() noexcept { return new_ones() > 0; }

  /// It also notices a first filter that this thread has got behind the back of libc.
  [[nodiscard, gnu::noinline]] static bool allow_extras() noexcept {
    look(environ);
    return !has_new_one() && (inherited_ == Inherited::some || !in_force());
  }

  [[nodiscard]] static bool has_inherited() noexcept {
    look(environ);
    return inherited_ == Inherited::some;
  }

  /// `has_threads` says that the program has started one itself.
  [[nodiscard, gnu::noinline]] static bool allow_threads(bool has_threads) noexcept {
    if (const bool allowed = allow_extras(); !allowed || !has_inherited() || trusted_) {
      return allowed;
    }
    const std::optional<Status> own = own_status();
    if (!own || own->filters != inherited_count_) {
      return false;
    }
    // Only a privileged runtime can leave that flag clear. A parent under the same filters has forked.
    if (has_threads || !own->no_new_privileges) {
      return true;
    }
    const std::optional<Status> parent = read_status(ProcPath("/proc/", own->parent, "/status").text());
    return parent && parent->filtered && parent->filters == own->filters;
  }

 private:
  enum class Inherited : std::uint8_t { unread, none, some };

  struct Status {
    std::uint32_t filters = 0;  ///< 0 before Linux 5.9, which then tells only whether there are any
    std::uint32_t parent = 0;
    bool filtered = false;
    bool no_new_privileges = true;
  };

  /// An extra may come before the start, and a heap that is not preloaded has none.
  static void look(char** environment) noexcept {
    if (inherited_ == Inherited::unread) [[unlikely]] {
      if (wants_plain_calls(environment)) {
        note_new_one();
      }
      inherited_ = has_new_one() || in_force() ? Inherited::some : Inherited::none;
    }
  }

  [[gnu::noinline, gnu::flatten]] static bool wants_plain_calls(char** environment) noexcept {
    for (; environment != nullptr && *environment != nullptr; ++environment) {
      if (std::string_view value = *environment; text::take_until(value, '=') == "HEAPSMITH_PLAIN_CALLS") {
        // A value that is misspelt must not get the process killed.
        return !text::trimmed(value).empty() && text::parse_switch(text::trimmed(value)).value_or(true);
      }
    }
    return false;
  }

  /// A kernel without filters does not know the question. Any other refusal comes from a filter.
  static bool in_force() noexcept {
    const long mode = system_call(SYS_prctl, PR_GET_SECCOMP);
    return mode != 0 && mode != -EINVAL;
  }

  static std::optional<Status> own_status() noexcept {
    const std::optional<Status> own = read_status("/proc/thread-self/status");
    return own ? own : read_status(ProcPath::of_own_thread("/status").text());
  }

  [[gnu::noinline]] static std::optional<Status> read_status(const char* path) noexcept {
    Status status;
    const bool read = for_each_line<64>(path, [&](std::string_view line) {
      const std::string_view name = text::take_until(line, ':');
      const auto value = static_cast<std::uint32_t>(text::parse_count(text::trimmed(line)).value_or(0));
      status.filters = name == "Seccomp_filters" ? value : status.filters;
      status.filtered = name == "Seccomp" ? value != 0 : status.filtered;
      status.parent = name == "PPid" ? value : status.parent;
      status.no_new_privileges = name == "NoNewPrivs" ? value != 0 : status.no_new_privileges;
    });
    return read ? std::optional(status) : std::nullopt;
  }

  static constinit inline std::atomic<Inherited> inherited_{Inherited::unread};
  static constinit inline std::atomic<std::uint32_t> inherited_count_{0};
  static constinit inline std::atomic<int> confinements_{0};
  static constinit inline std::atomic<bool> trusted_{false};
};

/// As `system_call`, for an extra. Where that might be fatal, it answers as a kernel that lacks the call.
template <class... Arguments>
inline long extra_call(long number, Arguments... arguments) noexcept {
  return Filters::allow_extras() ? system_call(number, arguments...) : -ENOSYS;
}

}  // namespace heapsmith
