#pragma once

#include <sys/auxv.h>

#include <concepts>
#include <cstddef>
#include <optional>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/filters.hpp"
#include "heapsmith/preload/helper.hpp"

namespace heapsmith::preload {

/// Lets the helper thread `tidy` a preloaded heap whose user has asked for that: after `on_start`, its
/// `background_ms()` then gives the warm period. The library needs `HEAPSMITH_HELPER_WRAPPERS` too.
template <Heap Super>
  requires requires(Super& heap) {
    { heap.background_ms() } -> std::same_as<std::optional<std::size_t>>;
    { heap.tidy(Tidying::all) } -> std::same_as<Waiting>;
  }
class BackgroundHeap : public Super {
 public:
  void on_start(char** environment) noexcept {
    heapsmith::on_start(static_cast<Super&>(*this), environment);
    // Whoever runs a setuid program must not give it a thread.
    if (const auto warm_ms = this->background_ms(); warm_ms && getauxval(AT_SECURE) == 0) {
      self_ = this;
      Filters::trust_inherited();
      employ_helper([](Tidying what) noexcept { return self_->tidy(what); }, *warm_ms);
    }
  }

 private:
  [[gnu::visibility("hidden")]] static constinit inline Super* self_ = nullptr;
};

}  // namespace heapsmith::preload
