#include "heapsmith/layers/top/mmap_heap.hpp"
#include "heapsmith/layers/utility/metered_heap.hpp"
#include "heapsmith/preload.hpp"

using namespace heapsmith;

HEAPSMITH_PRELOAD(MeteredHeap<MmapHeap>)
