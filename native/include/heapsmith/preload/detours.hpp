#pragma once

// A lookup through a handle on a library, as with Python's `ctypes`, or from a plugin with RTLD_DEEPBIND,
// finds libc's own functions and not ours. So before either can happen, libc's table of symbols is made to
// lead to ours. Pointers that have been looked up already stay as they are.

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <span>

#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::preload {

/// Some of libc's functions, and where each is to lead.
template <std::size_t Count>
class [[gnu::visibility("hidden")]] Detours {
 public:
  constexpr explicit Detours(const std::array<const char*, Count>& names) noexcept : names_(names) {}

  /// Once only, with no other thread changing libc's tables. A target may be null. False if refused.
  [[nodiscard]] bool lay(const LoadedObject& libc, const std::array<void*, Count>& targets) noexcept {
    for (std::size_t index = 0; index < Count; ++index) {
      originals_[index] = libc.find(names_[index]);
      targets_[index] = targets[index];
    }
    return libc.redirect(names_, targets);
  }

  [[nodiscard]] const std::array<const char*, Count>& names() const noexcept { return names_; }

  /// Requires `lay`.
  [[nodiscard]] void* original(std::size_t index) const noexcept { return originals_[index]; }

  /// What a lookup would have found, that has found `address`.
  [[nodiscard]] void* before(void* address) const noexcept {
    const auto found = std::ranges::find_if(targets_, [=](void* target) { return target == address; });
    return address != nullptr && found != targets_.end() ? original(found - targets_.begin()) : address;
  }

 private:
  std::array<const char*, Count> names_;
  std::array<std::atomic<void*>, Count> originals_{};
  std::array<std::atomic<void*>, Count> targets_{};
};

}  // namespace heapsmith::preload
