#pragma once

#include <cerrno>
#include <cstddef>
#include <cstdint>

#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/system_call.hpp"

namespace heapsmith::trace {

/// By a system call that can only fail, and says whether it could read its argument. Requires a `page` that
/// is aligned, and not the first.
inline bool can_read_page(std::uint64_t page) noexcept {
  return system_call(SYS_rt_sigprocmask, -1, page, nullptr, sizeof(std::uint64_t)) == -EINVAL;
}

inline bool can_read(const void* start, std::size_t length) noexcept {
  std::uint64_t page = align_down(address_of(start), kPageSize);
  const std::uint64_t end = address_of(start) + length;
  while (page != 0 && page < end && can_read_page(page)) {
    page += kPageSize;
  }
  return page >= end && end > address_of(start);
}

}  // namespace heapsmith::trace
