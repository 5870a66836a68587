#pragma once

// The span layers, which Anvil, Brug and the pools all stand on.

#include "heapsmith/span/block_heap.hpp"
#include "heapsmith/span/growth_heap.hpp"
#include "heapsmith/span/huge_page_heap.hpp"
#include "heapsmith/span/retaining_heap.hpp"
#include "heapsmith/span/span_heap.hpp"
#include "heapsmith/span/table_heap.hpp"

namespace heapsmith {

static_assert(span::ShardedSource<SpanHeap<>> && span::SparingSource<SpanHeap<>> &&
                  span::LimitedSource<RetainingHeap<SpanHeap<>>> &&
                  span::PromotingSource<RetainingHeap<SpanHeap<>>>,
              "A layer would go without a hook of its parent's.");

/// Spans from the system, with the retention policy, and huge pages on evidence.
template <std::size_t Unit>
using Spans = HugePageHeap<RetainingHeap<SpanHeap<Unit>>>;

}  // namespace heapsmith
