#pragma once

#include <cstddef>

namespace heapsmith {

/// What a heap has, in bytes.
struct Usage {
  std::size_t live = 0;      ///< in blocks
  std::size_t kept = 0;      ///< free, and held for later blocks
  std::size_t returned = 0;  ///< given back to the system since the start
};

}  // namespace heapsmith
