#pragma once

// Anvil, Heapsmith's general allocator. docs/anvil.md follows a call through its layers.

#include <type_traits>

#include "heapsmith/slot/resting_heap.hpp"
#include "heapsmith/slot/slot_heap.hpp"
#include "heapsmith/slot/staggered_classes.hpp"
#include "heapsmith/slot/thread_cache_heap.hpp"
#include "heapsmith/span.hpp"

namespace heapsmith {

/// Filling a longer block takes a thousand times as long as a trip to the span heap.
using AnvilClasses = slot::StaggeredClasses<512 * kKiB>;

/// Each type of `Classes` makes a heap of its own.
template <class Classes>
using AnvilOf = ThreadCacheHeap<RestingHeap<SlotHeap<Classes, GrowthHeap<TableHeap<Spans<kCacheLine>>>>>>;

/// Thread-safe. All objects of this type are one heap, which lasts as long as the process.
using AnvilHeap = AnvilOf<AnvilClasses>;

/// What lies under its thread caches.
using AnvilSlots = std::remove_reference_t<decltype(AnvilHeap::slots())>;

static_assert(slot::AgeingHeap<AnvilSlots> && slot::AuditedHeap<AnvilSlots> &&
                  slot::GrowingHeap<AnvilSlots> && slot::ForeseeingHeap<AnvilSlots> &&
                  CuttingHeap<GrowthHeap<Spans<kCacheLine>>> &&
                  span::PagingSource<TableHeap<Spans<kCacheLine>>>,
              "A layer would go without a hook of its parent's.");

}  // namespace heapsmith
