#pragma once

#include <algorithm>

#include "heapsmith/core/usage.hpp"
#include "heapsmith/layers/top/mmap_heap.hpp"
#include "heapsmith/layers/utility/metered_heap.hpp"

namespace heapsmith {

/// Makes a heap that counts its live bytes tell what is kept and returned too. Requires that it has all of
/// its memory from `MmapHeap`, and is the only user of that in its library. Headers and untouched pages count
/// as kept.
template <Heap Metered>
class MapAccountHeap : public Metered {
 public:
  void add_usage(Usage& usage) noexcept {
    Usage own;
    Metered::add_usage(own);
    const Usage mapped = MmapHeap::library_usage();
    usage.live += own.live;
    usage.kept += mapped.live - std::min(mapped.live, own.live);
    usage.returned += mapped.returned;
  }
};

template <SizingHeap Super>
using MapMeteredHeap = MapAccountHeap<MeteredHeap<Super>>;

}  // namespace heapsmith
