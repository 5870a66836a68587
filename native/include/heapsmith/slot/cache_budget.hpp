#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/shard_choice.hpp"

namespace heapsmith::slot {

/// The room in all threads' caches. It goes to those that miss, so threads that sleep take none from one that
/// works. Each thread holds a *grant*, a little above its room, and so seldom writes here. Thread-safe;
/// threads that ask at once may overdraw it by their requests.
class CacheBudget {
 public:
  /// Any thread may have this much, and none more than that.
  static constexpr std::size_t kAssured = 256 * kKiB;
  static constexpr std::size_t kMostForOne = 4 * kMiB;
  /// Between all threads, beyond what each is assured.
  static constexpr std::size_t kShared = 8 * kMiB;

  /// Raises `grant` to hold `room`, or gives false. A `busy` thread may also have a processor's share, where
  /// all of that is `allowed`.
  [[nodiscard]] bool raise(std::size_t& grant, std::size_t room, bool busy,
                           std::size_t allowed = SIZE_MAX) noexcept {
    if (room <= grant) {
      return true;
    }
    const std::size_t wanted = std::min(with_margin(room), room <= kAssured ? kAssured : kMostForOne);
    const std::size_t most =
        std::min(kShared + (busy ? ShardChoice::processors() * kMostForOne : 0), allowed);
    if (room > wanted || (room > kAssured && sum_in(extra_) + (extra_in(wanted) - extra_in(grant)) > most)) {
      return false;
    }
    change(grant, wanted);
    if (waiting() > 0) {
      Backlog::report();
    }
    return true;
  }

  /// Takes back what is far more than `room` needs.
  void lower(std::size_t& grant, std::size_t room) noexcept {
    if (room < grant / 2 || room == 0) {
      change(grant, with_margin(room));
    }
  }

  /// All grants, if those make idle threads worth a visit; one thread never has so much. Otherwise 0.
  [[nodiscard]] std::size_t waiting() const noexcept {
    const std::size_t all = sum_in(all_);
    return all > kMostForOne + kMiB ? all : 0;
  }

  /// For the child of a fork, in which only this grant is left.
  void reset(std::size_t grant) noexcept {
    all_.set(grant);
    extra_.set(extra_in(grant));
  }

 private:
  /// It falls below zero in the child of a signal handler's fork, which finishes a reclaim from threads that
  /// are no longer counted.
  static std::size_t sum_in(const SharedGauge& grants) noexcept {
    return static_cast<std::size_t>(std::max(static_cast<std::ptrdiff_t>(grants.value()), std::ptrdiff_t{0}));
  }

  static std::size_t with_margin(std::size_t room) noexcept { return room + (room / 4); }
  static std::size_t extra_in(std::size_t grant) noexcept { return grant - std::min(grant, kAssured); }

  void change(std::size_t& grant, std::size_t wanted) noexcept {
    all_.add(wanted - grant);
    extra_.add(extra_in(wanted) - extra_in(grant));
    grant = wanted;
  }

  alignas(kThreadSpacing) SharedGauge all_;
  SharedGauge extra_;
};

}  // namespace heapsmith::slot
