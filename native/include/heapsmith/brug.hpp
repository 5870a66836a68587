#pragma once

// Brug, after Weng, Uta and Rellermeyer, "Brug: An Adaptive Memory (Re-)Allocator" (CCGrid 2024).

#include "heapsmith/brug/counter_heap.hpp"
#include "heapsmith/brug/environment_heap.hpp"
#include "heapsmith/brug/mapped_heap.hpp"
#include "heapsmith/brug/modes/modal_heap.hpp"
#include "heapsmith/brug/parking_heap.hpp"
#include "heapsmith/brug/remap_heap.hpp"
#include "heapsmith/brug/restoring_heap.hpp"
#include "heapsmith/brug/switch_heap.hpp"
#include "heapsmith/brug/yielding_heap.hpp"
#include "heapsmith/layers/top/malloc_heap.hpp"

namespace heapsmith {

/// Small blocks in `Base`; large and growing ones in mappings that grow without copying.
template <Heap Base = MallocHeap>
using BrugHeap =
    brug::CounterHeap<brug::SwitchHeap<Base, brug::RestoringHeap<brug::YieldingHeap<brug::MappedHeap>>>>;

/// The same, with modes that bring in other allocators, and with scopes and a monitor.
template <Heap Base = MallocHeap>
using ModalBrugHeap = brug::ModalHeap<BrugHeap<Base>>;

}  // namespace heapsmith
