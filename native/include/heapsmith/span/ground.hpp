#pragma once

#include <cstddef>
#include <cstdint>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/geometry.hpp"

namespace heapsmith::span {

/// Where a heap asks for its next mapping. All shards go on from the same place, so that the heap stays in
/// one range of addresses, which takes few page tables and a small index. It is only a hint. Thread-safe.
template <std::size_t Unit, class Pages>
class Ground {
 public:
  /// The start of the next mapping, of about `length`; null if the system is to choose. A kernel goes past
  /// the addresses that the heap can file only when it is asked to.
  [[nodiscard]] std::byte* top_for(std::size_t length) noexcept {
    if (top_.value() == 0) {
      top_.replace(0, align_up(address_of(Pages::open_ground()), Unit));
    }
    const std::uintptr_t top = top_.value();
    const bool within = top + length + kHugePageSize <= std::uintptr_t{1} << kAddressBits;
    return within ? reinterpret_cast<std::byte*>(top) : nullptr;  // NOLINT(performance-no-int-to-ptr)
  }

  /// False, with nothing done, unless the top is at `from`. From null `to`, the heap starts somewhere new.
  bool move(const std::byte* from, const std::byte* to) noexcept {
    return from == nullptr || top_.replace(address_of(from), address_of(to));
  }

 private:
  SharedGauge top_;
};

}  // namespace heapsmith::span
