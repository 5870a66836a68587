#include "heapsmith/layers/general/kingsley_heap.hpp"
#include "heapsmith/layers/utility/free_check_heap.hpp"
#include "heapsmith/layers/utility/locked_heap.hpp"
#include "heapsmith/layers/utility/map_metered_heap.hpp"
#include "heapsmith/preload.hpp"

using namespace heapsmith;

HEAPSMITH_PRELOAD(
    LockedHeap<MapMeteredHeap<
        SelectMmapHeap<kMmapThreshold, FreeCheckHeap<CoalescingKingsleyOver<MmapHeap>, kMallocAlignment>>>>)
