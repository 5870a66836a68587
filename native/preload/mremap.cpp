#include "heapsmith/layers/top/mmap_heap.hpp"
#include "heapsmith/layers/utility/map_metered_heap.hpp"
#include "heapsmith/preload.hpp"

using namespace heapsmith;

HEAPSMITH_PRELOAD(MapMeteredHeap<MmapHeap>)
