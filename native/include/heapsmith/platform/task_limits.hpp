#pragma once

#include <sys/resource.h>
#include <sys/sysinfo.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>

#include "heapsmith/platform/control_group.hpp"
#include "heapsmith/platform/host.hpp"

namespace heapsmith {

/// The limits on threads and processes: `ulimit -u`, and a cgroup's `pids.max`, which is systemd's
/// `TasksMax`.
class [[gnu::visibility("hidden")]] TaskLimits {
 public:
  /// Whether one more task is far from all of them; nothing if that cannot be told.
  [[nodiscard, gnu::noinline]] static std::optional<bool> are_distant() noexcept {
    const std::optional<bool> for_user = user_has_plenty();
    if (for_user != true) {
      return for_user;
    }
    const auto room = host::may_open_files() ? group_.least_room("pids", spare_in) : std::nullopt;
    return room ? std::optional(*room > 0) : std::nullopt;
  }

 private:
  /// The tasks that are left to the program and to its neighbours: this many, and a quarter of the limit.
  static constexpr std::size_t kLeastLeft = 32;

  static std::size_t spare(std::size_t limit, std::size_t used) noexcept {
    return limit - std::min(limit, used + std::max(kLeastLeft, limit / 4));
  }

  static std::size_t spare_in(ControlGroup& group) noexcept {
    const std::size_t limit = group.limit("/pids.max");
    return limit != SIZE_MAX ? spare(limit, group.usage("/pids.current")) : SIZE_MAX;
  }

  /// The kernel does not tell how many tasks a user has, so all of the system's are counted.
  [[gnu::noinline]] static std::optional<bool> user_has_plenty() noexcept {
    const auto limit = host::resource_limit(RLIMIT_NPROC);
    struct sysinfo system{};
    if (!limit || extra_call(SYS_sysinfo, &system) != 0) {
      return std::nullopt;
    }
    return spare(*limit, system.procs) > 0;
  }

  static constinit inline ControlGroup group_;
};

}  // namespace heapsmith
