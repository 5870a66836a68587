#pragma once

#include <cstddef>

#include "heapsmith/layers/combine/hybrid_heap.hpp"
#include "heapsmith/layers/object/owned_heap.hpp"
#include "heapsmith/layers/top/mmap_heap.hpp"
#include "heapsmith/platform/host.hpp"

namespace heapsmith {

/// The limit that the general-purpose heaps use, which is Doug Lea's.
inline constexpr std::size_t kMmapThreshold = 128 * kKiB;

/// Blocks above `Limit` get a mapping each, which grows by `mremap` and goes back to the system on `free`.
/// When no more mappings can be had, they go to `Super` after all.
template <std::size_t Limit, Heap Super>
using SelectMmapHeap = HybridHeap<Limit, Super, OwnedHeap<MmapHeap, host::mapping_allowance>, true>;

}  // namespace heapsmith
