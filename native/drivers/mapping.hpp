#pragma once

#include <cstddef>
#include <span>
#include <stdexcept>
#include <string>

#include "heapsmith/platform/pages.hpp"

namespace heapsmith::drivers {

/// Zeroed memory from the system, which no allocator under test sees. It becomes resident as it is used.
class Mapping {
 public:
  explicit Mapping(std::size_t size)
      : size_(size), start_(size <= kMaxSize ? pages::map(length()) : nullptr) {
    if (start_ == nullptr) {
      throw std::runtime_error("there is no memory for a buffer of " + std::to_string(size) + " bytes");
    }
  }
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;
  ~Mapping() { pages::unmap(start_, length()); }

  [[nodiscard]] std::span<std::byte> bytes() const noexcept { return {start_, size_}; }

 private:
  [[nodiscard]] std::size_t length() const noexcept { return align_up(size_ + 1, kPageSize); }

  std::size_t size_;
  std::byte* start_;
};

}  // namespace heapsmith::drivers
