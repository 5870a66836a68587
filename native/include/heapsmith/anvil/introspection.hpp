#pragma once

// The process's look at its own heap, with the readers that the tools use from outside. Each function gives
// 0, or an error number.

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstring>

#include "heapsmith/anvil/record.hpp"
#include "heapsmith/inspect/snapshot.hpp"
#include "heapsmith/inspect/stats_json.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/platform/standard_places.hpp"

#pragma GCC visibility push(hidden)

namespace heapsmith::anvil {

/// Gives `use(process, stats)`, on a stack that has room for it. A write that fails raises no signal.
template <class Use>
[[gnu::cold]] int with_own_stats(Use use) noexcept {
  int error = ENOSYS;
  if (Filters::allow_extras()) {
    Errand::insist([&](const signals::Held& held) {
      const StandardPlaces places;
      const inspect::Process process;
      const inspect::Scratch<anvil_stats> stats;
      error = stats ? process.error() : ENOMEM;
      error = error != 0 ? error : inspect::take_stats(process, address_of(&record()), *stats);
      error = error != 0 ? error : use(process, *stats);
      if (error != 0) {
        held.take_back();
      }
    });
  }
  return error;
}

inline int write_snapshot(const inspect::Process& process, const anvil_stats& stats, int file) noexcept {
  return inspect::Snapshot::write(process, address_of(&record()), stats, file);
}

inline int get_stats(anvil_stats* copy, std::size_t size) noexcept {
  return copy == nullptr ? EINVAL : with_own_stats([=](const inspect::Process&, const anvil_stats& stats) {
    std::memset(copy, 0, size);
    std::memcpy(copy, &stats, std::min(size, sizeof stats));
    return 0;
  });
}

inline int write_stats(int file) noexcept {
  return with_own_stats([=](const auto& process, const auto& stats) {
    return inspect::StatsJson::write(process, stats, file);
  });
}

inline int write_snapshot(int file) noexcept {
  return with_own_stats(
      [=](const auto& process, const auto& stats) { return write_snapshot(process, stats, file); });
}

}  // namespace heapsmith::anvil

#pragma GCC visibility pop
