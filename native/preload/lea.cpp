#include "heapsmith/layers/general/lea_heap.hpp"
#include "heapsmith/layers/utility/free_check_heap.hpp"
#include "heapsmith/layers/utility/home_thread_heap.hpp"
#include "heapsmith/layers/utility/map_metered_heap.hpp"
#include "heapsmith/layers/utility/thread_lists_heap.hpp"
#include "heapsmith/preload.hpp"

using namespace heapsmith;

/// `LeaHeap` without its quick lists, which here are each thread's own.
using OneLea = MeteredHeap<
    SelectMmapHeap<kMmapThreshold, FreeCheckHeap<CoalesceHeap<LeaBins, CoalesceableHeap<MmapHeap>>, 16>>>;

// Where a tag would be, a mapped block has the length of its mapping, which is beyond the classes.
HEAPSMITH_PRELOAD(MapAccountHeap<ThreadListsHeap<LeaQuickClasses, TaggedBlock::peek_size,
                                                 HomeThreadHeap<kMmapThreshold, OneLea>>>)
