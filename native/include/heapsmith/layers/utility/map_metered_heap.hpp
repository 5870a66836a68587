#pragma once

#include <algorithm>

#include "heapsmith/core/usage.hpp"
#include "heapsmith/layers/top/mmap_heap.hpp"
#include "heapsmith/layers/utility/metered_heap.hpp"

namespace heapsmith {

/// A `MeteredHeap` that also tells what is kept and returned. Requires that `Super` has all of its memory
/// from `MmapHeap`, and is the only user of that in its library. Headers and untouched pages count as kept.
template <SizingHeap Super>
class MapMeteredHeap : public MeteredHeap<Super> {
 public:
  void add_usage(Usage& usage) noexcept {
    Usage own;
    MeteredHeap<Super>::add_usage(own);
    const Usage mapped = MmapHeap::library_usage();
    usage.live += own.live;
    usage.kept += mapped.live - std::min(mapped.live, own.live);
    usage.returned += mapped.returned;
  }
};

}  // namespace heapsmith
