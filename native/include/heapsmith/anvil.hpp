#pragma once

// Anvil, Heapsmith's general allocator. docs/anvil.md follows a call through its layers.

#include "heapsmith/slot/resting_heap.hpp"
#include "heapsmith/slot/slot_heap.hpp"
#include "heapsmith/slot/thread_cache_heap.hpp"
#include "heapsmith/span.hpp"

namespace heapsmith {

/// Above this, a span's rounding to its unit wastes no more than a size class does.
using AnvilClasses = slot::FineClasses<8 * slot::kUnit>;

/// Each type of `Classes` makes a heap of its own.
template <class Classes>
using AnvilOf = ThreadCacheHeap<RestingHeap<SlotHeap<Classes, GrowthHeap<TableHeap<Spans<slot::kUnit>>>>>>;

/// Thread-safe. All objects of this type are one heap, which lasts as long as the process.
using AnvilHeap = AnvilOf<AnvilClasses>;

}  // namespace heapsmith
