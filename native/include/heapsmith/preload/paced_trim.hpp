#pragma once

#include <cstddef>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/operations.hpp"

namespace heapsmith::preload {

/// For `malloc_trim`. A program that trims after each small request takes the same pages again at once. So
/// after a run of trims that had little to give, only one in as many is made, until there is more. That
/// needs a heap whose usage covers all that it could give, which says so by `counts_all_kept`.
class [[gnu::visibility("hidden")]] PacedTrim {
 public:
  template <class H>
  static bool run(H& heap) noexcept {
    if constexpr (requires { H::counts_all_kept; }) {
      const bool little = kept_in(heap) < kept_after_.value() + Backlog::kWorthReporting;
      const std::size_t count = little ? little_ones_.value() + 1 : 0;
      little_ones_.set(count);
      if (count > kRun && count % kRun != 0) {
        return false;
      }
      const bool released = heapsmith::trim(heap);
      kept_after_.set(kept_in(heap));
      return released;
    } else {
      return heapsmith::trim(heap);
    }
  }

 private:
  static constexpr std::size_t kRun = 8;

  template <class H>
  static std::size_t kept_in(H& heap) noexcept {
    Usage usage;
    heapsmith::add_usage(heap, usage);
    return usage.kept;
  }

  static constinit inline SharedGauge kept_after_;
  static constinit inline SharedGauge little_ones_;
};

}  // namespace heapsmith::preload
