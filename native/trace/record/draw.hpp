#pragma once

#include <atomic>
#include <cstdint>
#include <utility>

#include "heapsmith/new_site.h"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/trace/sampler.hpp"

namespace heapsmith::trace {

/// Which of a thread's allocations are recorded, and the site that the program has named for its next one.
class [[gnu::visibility("hidden")]] Draw {
 public:
  /// The mean gap between samples; with 0, every allocation is taken.
  static void set_mean(std::uint64_t mean) noexcept { mean_ = mean; }
  [[gnu::always_inline, nodiscard]] static bool is_sampling() noexcept {
    return mean_.load(std::memory_order_relaxed) != 0;
  }

  /// Whether an allocation is passed over. If not, `takes` must follow.
  [[gnu::always_inline]] static bool skips(std::size_t size) noexcept { return sampler_.skips(size); }

  /// Also gives the allocation's site, or null.
  [[gnu::always_inline]] static bool takes(std::size_t size, const heapsmith_new_site*& site) noexcept {
    site = std::exchange(site_, nullptr);
    if (!is_sampling()) [[likely]] {
      return true;
    }
    site = site_position_ == sampler_.position() ? site : nullptr;
    return sampler_.takes(size, mean_, [] { return processor::ticks() * address_of(&sampler_); });
  }

  static void note(const heapsmith_new_site* site) noexcept {
    site_ = site;
    site_position_ = sampler_.position();
  }

  [[gnu::always_inline, nodiscard]] static bool has_site() noexcept { return site_ != nullptr; }

  /// A child must not sample the very blocks that its parent and its siblings do.
  static void start_afresh() noexcept { sampler_ = {}; }

 private:
  static constinit inline std::atomic<std::uint64_t> mean_{0};
  static inline HEAPSMITH_THREAD_LOCAL Sampler sampler_{};
  static inline HEAPSMITH_THREAD_LOCAL const heapsmith_new_site* site_ = nullptr;
  static inline HEAPSMITH_THREAD_LOCAL std::uint64_t site_position_ = 0;
};

}  // namespace heapsmith::trace
