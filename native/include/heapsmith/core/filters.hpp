#pragma once

#include <sys/prctl.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <charconv>
#include <cstddef>
#include <string_view>

#include "heapsmith/core/file_lines.hpp"
#include "heapsmith/core/system_call.hpp"
#include "heapsmith/core/text.hpp"

namespace heapsmith {

/// Whether seccomp filters may kill the process for starting a thread. A filter cannot be read, so this goes
/// by where it came from. That of a container or a service manager is made for any program; one that a
/// program or its launcher has made for it may allow next to nothing.
class [[gnu::visibility("hidden")]] Filters {
 public:
  /// Call this at start-up, and no filter that comes later is trusted.
  static void note_inherited() noexcept { inherited_ = in_force() ? read_status("thread-self").filters : 0; }

  static void note_new_one() noexcept { verdict_ = Verdict::distrusted; }
  [[nodiscard]] static bool has_new_one() noexcept { return verdict_ == Verdict::distrusted; }
  static void trust_all() noexcept { verdict_ = Verdict::trusted; }

  /// `has_threads` says that the program has started one itself.
  [[nodiscard]] static bool allow_threads(bool has_threads) noexcept {
    if (verdict_ != Verdict::open || !in_force()) {
      return verdict_ != Verdict::distrusted;
    }
    const Status own = inherited_ > 0 ? read_status("thread-self") : Status{};
    if (own.filters == 0 || own.filters != inherited_) {
      return false;
    }
    // Only a privileged runtime can leave that flag clear. A parent under the same filters has forked.
    std::array<char, 24> parent{};
    std::to_chars(parent.begin(), parent.end() - 1, own.parent);
    return has_threads || !own.no_new_privileges || read_status(parent.data()).filters == own.filters;
  }

 private:
  enum class Verdict : unsigned char { open, trusted, distrusted };

  struct Status {
    std::size_t filters = 0;  ///< Linux 5.9 and later tell
    std::size_t parent = 0;
    bool no_new_privileges = true;
  };

  static bool in_force() noexcept { return system_call(SYS_prctl, PR_GET_SECCOMP) > 0; }

  [[gnu::noinline]] static Status read_status(std::string_view process) noexcept {
    std::array<char, 48> path{};
    char* end = path.data();
    for (const std::string_view part : {std::string_view("/proc/"), process, std::string_view("/status")}) {
      end = std::ranges::copy(part, end).out;
    }
    Status status;
    for_each_line<256>(path.data(), [&](std::string_view line) {
      const std::string_view name = text::take_until(line, ':');
      const std::size_t value = text::parse_count(text::trimmed(line)).value_or(0);
      status.filters = name == "Seccomp_filters" ? value : status.filters;
      status.parent = name == "PPid" ? value : status.parent;
      status.no_new_privileges = name == "NoNewPrivs" ? value != 0 : status.no_new_privileges;
    });
    return status;
  }

  static constinit inline std::size_t inherited_ = 0;
  static constinit inline std::atomic<Verdict> verdict_{Verdict::open};
};

}  // namespace heapsmith
