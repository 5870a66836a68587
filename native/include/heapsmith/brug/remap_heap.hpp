#pragma once

#include "heapsmith/brug/mapped_heap.hpp"
#include "heapsmith/core/contract.hpp"

namespace heapsmith::brug {

/// Adds nothing, since `MappedHeap` resizes by itself. Compositions that name it keep their meaning.
template <ResizingHeap Super>
using RemapHeap = Super;

}  // namespace heapsmith::brug
