#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/core/shard_choice.hpp"
#include "heapsmith/span/account.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::span {

/// The part of `RetainingHeap` that weighs its shards against its `Account`.
template <Source Parent>
class Accountant : public Sharded<Parent> {
  using Super = Sharded<Parent>;

 public:
  [[nodiscard]] Account& account() noexcept { return account_; }

  /// What may be resident and untouched.
  [[nodiscard]] std::size_t allowance() const noexcept { return account_.allowance(); }

  /// By how much it is past what the account allows, with no more warm memory than it would keep even so.
  [[nodiscard, gnu::noinline]] std::size_t overdraft() noexcept {
    const Weight now = weight();
    const std::size_t excess = account_.excess({now.touched, std::min(now.kept, least_warm())});
    return excess - std::min(excess, account_.slack());
  }

  void after_fork(bool in_child) noexcept {
    Super::after_fork(in_child);
    account_.after_fork(in_child, in_child ? weight().touched : 0);
    // Each shard has its own partly filled pages, and those of all workers would add up.
    if (in_child && account_.is_worker()) {
      ShardChoice::start_together();
    }
  }

 protected:
  [[gnu::noinline]] Weight weight() noexcept {
    Weight all;
    for (std::size_t shard = 0; shard < this->shard_count(); ++shard) {
      const Weight own = this->weight_of(shard);
      all = {all.touched + own.touched, all.kept + own.kept, all.unproven + own.unproven};
    }
    return all;
  }

  /// The heap has `taken` cold memory. Warm memory makes up for that, where it is past the account by more
  /// than `exempt`.
  [[gnu::always_inline]] void make_up_for(std::size_t taken, std::size_t exempt) noexcept {
    const Weight now = weight();
    account_.note_touched(now);
    const std::size_t excess = account_.excess(now);
    // Slack saves a heap from paying for each small misfit. One block that is longer would use it all anyway.
    const std::size_t slack =
        taken > std::max(account_.slack(), kHugePageSize) * 2 ? Account::kLeastSlack : account_.slack();
    const std::size_t bytes =
        std::min({excess - std::min(excess, slack + exempt), now.kept - std::min(now.kept, least_warm()),
                  std::max(taken, kHugePageSize)});
    account_.note_misfit(std::min(release_resident(bytes), taken));
  }

  /// From the shards that have most that is resident. Gives how much of that went.
  [[gnu::noinline]] std::size_t release_resident(std::size_t bytes) noexcept {
    std::size_t released = 0;
    for (std::size_t step = 1; released < bytes && step > 0; released += step) {
      std::size_t richest = 0;
      for (std::size_t shard = 1; shard < this->shard_count(); ++shard) {
        richest = this->weight_of(shard).kept > this->weight_of(richest).kept ? shard : richest;
      }
      const std::size_t thinness = std::max<std::size_t>(
          this->usage_of(richest).kept / std::max(this->weight_of(richest).kept, kPageSize), 1);
      step = this->release_from(richest, (bytes - released) * thinness) / thinness;
    }
    return released;
  }

  Account account_;

 private:
  /// Where free slots have spent the rest, new blocks must still find some memory warm.
  [[nodiscard]] std::size_t least_warm() const noexcept { return account_.slack() / 4; }
};

}  // namespace heapsmith::span
