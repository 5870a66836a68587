#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/pages.hpp"

namespace heapsmith {

/// The time of the first write to a small page, or 0 without memory or a clock for it. It takes the best of
/// `rounds`: one whose pages a virtual machine's host had at hand.
inline std::uint64_t page_fault_nanoseconds(std::size_t page_count, int rounds) noexcept {
  if (Filters::has_new_one()) {
    return 0;
  }
  const std::size_t length = page_count * kPageSize;
  std::uint64_t best = UINT64_MAX;
  for (int round = 0; round < rounds; ++round) {
    std::byte* memory = pages::map(length);
    if (memory == nullptr) {
      return 0;
    }
    pages::advise(memory, length, pages::Advice::never_huge);
    const std::uint64_t start = host::nanoseconds();
    for (std::size_t offset = 0; offset < length; offset += kPageSize) {
      *static_cast<volatile std::byte*>(memory + offset) = std::byte{1};
    }
    best = std::min(best, host::nanoseconds() - start);
    pages::unmap(memory, length);
  }
  return best / page_count;
}

}  // namespace heapsmith
