#pragma once

// Pools for small objects, after Robert Bartlensky, "Memory Profiling and Custom Allocators in C++" (2018).

#include "heapsmith/pool/custom_new_heap.hpp"
#include "heapsmith/pool/pool_allocator.hpp"
#include "heapsmith/pool/pool_heap.hpp"
#include "heapsmith/pool/typed_pool.hpp"
