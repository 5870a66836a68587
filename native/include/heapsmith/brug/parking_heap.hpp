#pragma once

#include "heapsmith/core/contract.hpp"

namespace heapsmith::brug {

/// Adds nothing, since each thread reuses its scratch buffers in its own shard of the span heap. Compositions
/// that name it keep their meaning.
template <SizingHeap Super>
using ParkingHeap = Super;

}  // namespace heapsmith::brug
