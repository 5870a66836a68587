#pragma once

// The shapes that show what a free costs when small blocks lie far apart. The warm-up makes the blocks in
// groups, with large ones between those, and only the frees are measured.

#include <sys/prctl.h>

#include "job.hpp"

namespace scale {

struct NoGap {
  static constexpr std::size_t kGroups = 2;
  static constexpr std::size_t kBlocks = 0;
  static void* make() { return nullptr; }
};

/// A block that grew, for which an allocator may open a new range of addresses.
struct GrownGap {
  static constexpr std::size_t kGroups = 2;
  static constexpr std::size_t kBlocks = 1;
  static void* make() { return std::realloc(general::checked(std::malloc(100 * kMiB)), 300 * kMiB); }
};

/// 64 gaps of 1 GiB, which are never touched. Their blocks are small enough for an allocator to take them
/// from the ranges that hold its small blocks too.
struct WideGaps {
  static constexpr std::size_t kGroups = 65;
  static constexpr std::size_t kBlocks = 64;

  /// Huge pages go off, or the header that an allocator writes to each block would make 8 GiB resident.
  static void* make() {
    prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0);
    return std::malloc(16 * kMiB);
  }
};

template <class Gap>
class Teardown {
 public:
  Teardown(const Job& job, std::size_t thread)
      : ledger_(thread), size_(job.size), leads_(thread == 0), blocks_(job.table(job.calls)) {}

  void warm_up(std::size_t) {
    const auto start_of = [&](std::size_t group) { return group * blocks_.size() / Gap::kGroups; };
    for (std::size_t group = 0; group < Gap::kGroups; ++group) {
      for (std::size_t block = 0; leads_ && group > 0 && block != Gap::kBlocks; ++block) {
        gaps_[((group - 1) * Gap::kBlocks) + block] = general::checked(Gap::make());
      }
      ledger_.make_all(blocks_.subspan(start_of(group), start_of(group + 1) - start_of(group)), size_);
    }
  }

  std::size_t run(std::size_t) {
    Ledger ledger = ledger_;
    ledger.drop_all(blocks_);
    ledger_ = ledger;
    return blocks_.size();
  }

  /// Where blocks lie is the allocator's choice, so the report says how far apart they were.
  Checksum finish() {
    if (leads_) {
      const auto [lowest, highest] = std::ranges::minmax(blocks_);
      add_figure("spreadBytes", static_cast<double>(reinterpret_cast<std::uintptr_t>(highest) -
                                                    reinterpret_cast<std::uintptr_t>(lowest)));
    }
    for (void* gap : gaps_) {
      std::free(gap);
    }
    return ledger_.balance();
  }

 private:
  Ledger ledger_;
  std::size_t size_;
  bool leads_;  ///< one thread makes the gaps for all, and reports
  std::span<unsigned char*> blocks_;
  std::array<void*, (Gap::kGroups - 1) * Gap::kBlocks> gaps_{};
};

}  // namespace scale
