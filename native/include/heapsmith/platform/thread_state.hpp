#pragma once

// What the helper thread sees of the program's threads. These need a few KiB of stack.

#include <dirent.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

#include "heapsmith/platform/file_lines.hpp"
#include "heapsmith/platform/hash.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/text.hpp"

namespace heapsmith::threads {

/// A thread's users, groups, capabilities and filters.
struct Rights {
  std::uint64_t digest = 0;
  bool can_be_dropped = false;  ///< it has a capability, or more than one user or group of its own

  bool operator==(const Rights&) const = default;

  void add(std::uint64_t word) noexcept { digest = hash_step(digest, word); }
};

namespace detail {

inline bool has_unlike_words(std::string_view line) noexcept {
  const std::string_view first = text::take_until(line, '\t');
  while (!line.empty()) {
    if (text::take_until(line, '\t') != first) {
      return true;
    }
  }
  return false;
}

inline std::optional<Rights> rights_by_file(std::uint32_t thread) noexcept {
  Rights rights;
  bool alive = false;
  bool has_groups = false;
  const auto note = [&](std::string_view line) {
    const std::string_view name = text::take_until(line, ':');
    line = text::trimmed(line);
    const bool is_id = name == "Uid" || name == "Gid";
    alive = name == "State" ? !line.starts_with('Z') && !line.starts_with('X') : alive;
    has_groups = has_groups || name == "Groups";
    if (is_id || name == "Groups" || name == "NoNewPrivs" || name.starts_with("Cap") ||
        name.starts_with("Seccomp")) {
      std::ranges::for_each(line, [&](char letter) { rights.add(static_cast<unsigned char>(letter)); });
      rights.add(0);
    }
    rights.can_be_dropped = rights.can_be_dropped || (is_id && has_unlike_words(line)) ||
                            (name == "CapPrm" && line.find_first_not_of('0') != std::string_view::npos);
  };
  // Long enough for a thousand groups.
  const bool read = for_each_line<12 * kKiB>(ProcPath("/proc/self/task/", thread, "/status").text(), note);
  return read && alive && has_groups ? std::optional(rights) : std::nullopt;
}

/// With no descriptor, only the effective user and group show, as the owners of a folder; and the
/// capabilities.
inline std::optional<Rights> rights_by_calls(std::uint32_t thread) noexcept {
  struct stat folder{};
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, static_cast<int>(thread)};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  // The link leads nowhere once the thread has ended.
  if (extra_call(SYS_newfstatat, AT_FDCWD, ProcPath("/proc/self/task/", thread, "/root").text(), &folder) ==
          -ENOENT ||
      extra_call(SYS_newfstatat, AT_FDCWD, ProcPath("/proc/self/task/", thread, "").text(), &folder) != 0 ||
      extra_call(SYS_capget, &header, sets.data()) != 0) {
    return std::nullopt;
  }
  Rights rights{.can_be_dropped = true};
  rights.add(folder.st_uid);
  rights.add(folder.st_gid);
  for (const __user_cap_data_struct& set : sets) {
    rights.add(set.effective);
    rights.add(set.permitted);
    rights.add(set.inheritable);
  }
  return rights;
}

}  // namespace detail

/// Of a thread of this process. Nothing if it has ended, or the kernel will not say.
inline std::optional<Rights> rights_of(std::uint32_t thread) noexcept {
  return host::may_open_files() ? detail::rights_by_file(thread) : detail::rights_by_calls(thread);
}

/// Below 0 if it cannot be told. Thread 0 is the caller.
inline long policy_of(std::size_t thread) noexcept {
  return extra_call(SYS_sched_getscheduler, thread) & ~long{SCHED_RESET_ON_FORK};
}

/// Whether a thread is known to share the processor fairly.
inline bool takes_turns(std::uint32_t thread) noexcept {
  const long policy = policy_of(thread);
  return policy == SCHED_OTHER || policy == SCHED_BATCH;
}

/// As far as can be seen.
inline bool any_is_real_time() noexcept {
  const long folder = host::may_open_files()
                          ? system_call(SYS_openat, AT_FDCWD, "/proc/self/task", O_RDONLY | O_CLOEXEC)
                          : -1;
  if (folder < 0) {
    return false;
  }
  alignas(dirent) std::array<char, 4 * kKiB> entries{};
  bool any = false;
  for (long length = 0;
       !any && (length = system_call(SYS_getdents64, folder, entries.data(), entries.size())) > 0;) {
    for (const char* next = entries.data(); !any && next < entries.data() + length;
         next += reinterpret_cast<const dirent*>(next)->d_reclen) {
      const long policy = policy_of(text::parse_count(next + offsetof(dirent, d_name)).value_or(0));
      any = policy == SCHED_FIFO || policy == SCHED_RR || policy == kernel::kDeadlinePolicy;
    }
  }
  system_call(SYS_close, folder);
  return any;
}

/// What the first thread gave to `exit`; 0 while it runs, or if that cannot be read.
inline int first_threads_status() noexcept {
  constexpr int kFieldsAfterName = 49;
  std::size_t code = 0;
  if (host::may_open_files()) {
    for_each_line<2 * kKiB>("/proc/self/stat", [&](std::string_view line) {
      line.remove_prefix(std::min(line.rfind(')') + 2, line.size()));
      for (int field = 0; field < kFieldsAfterName; ++field) {
        text::take_until(line, ' ');
      }
      code = text::parse_count(text::take_until(line, ' ')).value_or(0);
    });
  }
  return static_cast<int>(code >> 8U & 0xFFU);
}

}  // namespace heapsmith::threads
