#pragma once

#include <atomic>
#include <cstddef>
#include <utility>

#include "heapsmith/anvil.hpp"
#include "heapsmith/brug/settings.hpp"
#include "heapsmith/platform/lock.hpp"

namespace heapsmith::brug {

/// Keeps it apart from an `AnvilHeap` in the same program.
struct AnvilModeClasses : AnvilClasses {};

/// The Anvil that is built into Brug. It needs no loading, and its address map tells which blocks are its
/// own. Until `start` none of its memory is touched.
class AnvilMode : public AnvilOf<AnvilModeClasses> {
  using Super = AnvilOf<AnvilModeClasses>;

 public:
  /// The Brug heaps of a library share it, and the first to start it gives it these settings.
  void configure(const Settings& settings) noexcept {
    warm_ms_ = settings.cache_age_ms;
    huge_pages_ = settings.huge_pages;
  }

  void start() noexcept {
    const Lock::Entry entry(starting_);
    if (!std::exchange(configured_, true)) {
      slots().set_retention({.warm_ms = warm_ms_});
      slots().use_huge_pages(huge_pages_);
    }
    started_ = true;
  }

  [[nodiscard]] bool started() const noexcept { return started_.load(std::memory_order_acquire); }

  /// Also true of a block that Anvil has had back, so that a second free ends there.
  [[nodiscard, gnu::always_inline]] bool claims(const void* block) noexcept {
    return started() && (owns(block) || slots().knows(block));
  }

  bool trim() noexcept { return started() && Super::trim(); }
  Waiting tidy(Tidying what) noexcept { return started() ? Super::tidy(what) : Waiting{}; }

  void add_usage(Usage& usage) noexcept {
    if (started()) {
      Super::add_usage(usage);
    }
  }

  void before_fork() noexcept {
    starting_.before_fork();
    if (forks_++ == 0) {
      locked_for_fork_ = started();
    }
    if (locked_for_fork_) {
      Super::before_fork();
    }
  }

  void after_fork(bool in_child) noexcept {
    if (locked_for_fork_) {
      Super::after_fork(in_child);
    }
    --forks_;
    starting_.after_fork();
  }

 private:
  static constinit inline Lock starting_;
  static constinit inline bool configured_ = false;

  std::size_t warm_ms_ = Settings().cache_age_ms;
  bool huge_pages_ = Settings().huge_pages;
  std::atomic<bool> started_{false};
  // Another library's fork handler may start it between the two halves of ours.
  bool locked_for_fork_ = false;
  unsigned forks_ = 0;
};

}  // namespace heapsmith::brug
