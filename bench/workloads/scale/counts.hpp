#pragma once

// The counts of libanvil-counting.so, which heapsmith/platform/tally.hpp explains.

#include <dlfcn.h>

#include <array>
#include <cstdint>

#include "../harness.h"

namespace scale {

/// A reading of every count. Under any other allocator there are none.
class Counts {
 public:
  static bool exist() { return reader != nullptr; }

  static Counts now() {
    Counts counts;
    for (std::size_t index = 0; exist() && index < kCounts.size(); ++index) {
      counts.values_[index] = reader(kCounts[index].name);
      if (counts.values_[index] == UINT64_MAX) {
        give_up("the counting build lacks one of the counts; build it again");
      }
    }
    return counts;
  }

  void report_since(const Counts& before) const {
    for (std::size_t index = 0; index < kCounts.size(); ++index) {
      const auto value = static_cast<double>(values_[index] - before.values_[index]);
      add_figure(kCounts[index].figure, value * kCounts[index].unit);
    }
  }

 private:
  struct Count {
    const char* name;
    const char* figure;
    double unit;
  };

  static constexpr std::array kCounts{
      Count{"process_locks", "processLocks", 1}, Count{"process_lock_ns", "processLockSeconds", 1e-9},
      Count{"memory_calls", "memoryCalls", 1},   Count{"memory_call_ns", "memoryCallSeconds", 1e-9},
      Count{"shard_locks", "shardLocks", 1},     Count{"other_shard_locks", "otherShardLocks", 1},
      Count{"shared_writes", "sharedWrites", 1}, Count{"frees_by_map", "freesByMap", 1},
  };

  /// Looked up before `main`, because a look-up that fails allocates.
  static inline const auto reader =
      reinterpret_cast<std::uint64_t (*)(const char*)>(dlsym(RTLD_DEFAULT, "anvil_count"));

  std::array<std::uint64_t, kCounts.size()> values_{};
};

}  // namespace scale
