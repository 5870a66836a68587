#pragma once

#include <array>
#include <atomic>
#include <cstddef>

#include "heapsmith/platform/pages.hpp"

namespace heapsmith::slot {

/// Memory for threads' caches. Those hold the pointers that `malloc` will return, so they must not lie among
/// the program's blocks. Thread-safe.
class Homes {
 public:
  /// Null for want of memory. Requires the same `size` on every call.
  [[nodiscard]] void* take(std::size_t size) noexcept {
    for (std::atomic<void*>& spare : spares_) {
      if (void* home = spare.load(std::memory_order_relaxed) != nullptr ? spare.exchange(nullptr) : nullptr) {
        return home;
      }
    }
    return pages::map_table(size);
  }

  void give(void* home, std::size_t size) noexcept {
    for (std::atomic<void*>& spare : spares_) {
      if (void* none = nullptr; spare.compare_exchange_strong(none, home)) {
        return;
      }
    }
    pages::unmap_table(home, size);
  }

 private:
  /// More than the stacks that glibc keeps, so threads that come and go pay less for these than for those.
  std::array<std::atomic<void*>, 16> spares_{};
};

}  // namespace heapsmith::slot
