#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

#include "heapsmith/platform/control_group.hpp"
#include "heapsmith/platform/text.hpp"

namespace heapsmith {

/// The process's memory cgroup.
class [[gnu::visibility("hidden")]] MemoryGroup {
 public:
  /// The bytes left before the nearest limit of the group or of an ancestor: `SIZE_MAX` without one, and
  /// nothing if the reading has failed. Cache that the kernel can reclaim counts as left. Each call reads a
  /// few files for each level.
  [[nodiscard, gnu::noinline]] static std::optional<std::size_t> headroom() noexcept {
    Level nearest;
    const auto room = group_.least_room("memory", [&](ControlGroup& group) {
      const Level level = level_of(group);
      nearest = level.room < nearest.room ? level : nearest;
      return level.room;
    });
    if (room) {
      last().limit.store(nearest.limit, std::memory_order_relaxed);
      last().room.store(nearest.room, std::memory_order_relaxed);
    }
    return room;
  }

  /// Of the nearest limit, at the last reading; zeroes before the first.
  struct Last {
    std::atomic<std::size_t> limit;
    std::atomic<std::size_t> room;
  };

  [[nodiscard]] static Last& last() noexcept {
    static constinit Last reading{};
    return reading;
  }

 private:
  struct Level {
    std::size_t limit = SIZE_MAX;
    std::size_t room = SIZE_MAX;
  };

  /// Shared memory and locked pages are in none of these. Version 1 does not tell of the kernel's own caches.
  static bool is_reclaimable(std::string_view name, bool version1) noexcept {
    return version1 ? name == "total_inactive_file" || name == "total_active_file"
                    : name == "inactive_file" || name == "active_file" || name == "slab_reclaimable";
  }

  [[gnu::noinline]] static Level level_of(ControlGroup& group) noexcept {
    const bool old = group.is_version1();
    std::size_t limit = old ? group.limit("/memory.limit_in_bytes")
                            : std::min(group.limit("/memory.max"), group.limit("/memory.high"));
    std::size_t cache = 0;
    // Version 1 also tells of the limits of ancestors that a container cannot see.
    if (limit != SIZE_MAX || (old && group.is_own())) {
      group.for_each_line("/memory.stat", [&](std::string_view line) {
        const std::string_view name = text::take_until(line, ' ');
        if (is_reclaimable(name, old)) {
          cache += ControlGroup::parse(line).value_or(0);
        } else if (name == "hierarchical_memory_limit") {
          limit = std::min(limit, ControlGroup::parse(line).value_or(SIZE_MAX));
        }
      });
    }
    if (limit == SIZE_MAX) {
      return {};
    }
    const std::size_t used = group.usage(old ? "/memory.usage_in_bytes" : "/memory.current");
    return {limit, limit - std::min(limit, used - std::min(used, cache))};
  }

  static constinit inline ControlGroup group_;
};

}  // namespace heapsmith
