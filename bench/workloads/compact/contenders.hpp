#pragma once

// Each heap of the compact suite behind one face. A block is a number, and 0 is none.

#include <malloc.h>

#include <climits>
#include <cstdint>
#include <cstdlib>
#include <span>

#include "../../../native/drivers/drive.hpp"
#include "../harness.h"
#include "../stamp.hpp"
#include "heapsmith/compact.hpp"
#include "heapsmith/layers/general/lea_heap.hpp"
#include "heapsmith/layers/top/buffer_heap.hpp"

namespace documents {

using Block = std::uint64_t;

inline std::span<std::byte> buffer_of(std::size_t capacity) {
  return {static_cast<std::byte*>(table_memory(capacity)), capacity};
}

// NOLINTNEXTLINE(performance-no-int-to-ptr)
inline void* pointer_in(Block block) { return reinterpret_cast<void*>(block); }

struct Jeff {
  heapsmith::CompactingHeap heap;

  Jeff(std::size_t capacity, jeff_variant variant)
      : heap(buffer_of(capacity), {variant, 0, 1, nullptr, nullptr, nullptr}) {}

  Block allocate(std::size_t size) { return heap.allocate(size); }
  void free(Block block) { heap.free(block); }
  void* lock(Block block) { return heap.lock(block); }
  void unlock(Block block) { heap.unlock(block); }
  std::size_t largest() { return heap.stats().largest; }
};

struct Lea {
  std::size_t capacity;
  heapsmith::LeaOver<heapsmith::BufferHeap> heap{buffer_of(capacity)};

  Block allocate(std::size_t size) { return heapsmith::address_of(heap.malloc(size)); }
  void free(Block block) { heap.free(pointer_in(block)); }
  void* lock(Block block) { return pointer_in(block); }
  void unlock(Block /*block*/) {}

  std::size_t largest() { return heapsmith::drivers::largest_by_trying(heap, capacity); }
};

/// Told to keep its memory, so that it takes no more page faults than a heap in a buffer.
struct ProcessMalloc {
  ProcessMalloc() {
    mallopt(M_TRIM_THRESHOLD, INT_MAX);
    mallopt(M_MMAP_MAX, 0);
  }

  Block allocate(std::size_t size) { return heapsmith::address_of(std::malloc(size)); }
  void free(Block block) { std::free(pointer_in(block)); }
  void* lock(Block block) { return pointer_in(block); }
  void unlock(Block /*block*/) {}
};

/// A block that holds a stamp, or with no block, one that the heap refused.
struct Stamped {
  Block block = 0;
  std::uint32_t size = 0;
  std::uint32_t serial = 0;
};

template <class H>
Stamped allocate_stamped(H& heap, std::uint32_t size, std::uint32_t serial) {
  const Block block = heap.allocate(size);
  if (block != 0) {
    stamp::write(heap.lock(block), size, serial);
    heap.unlock(block);
  }
  return {block, size, serial};
}

/// The digest of a block's bytes. Heaps refuse different requests, so a refused block counts as if it were
/// whole. It gives up on a changed one: Jeff's variants share their code, and could all agree on a wrong
/// checksum.
template <class H>
stamp::Word digest_of(H& heap, const Stamped& stamped) {
  const stamp::Word expected = stamp::expected(stamped.size, stamped.serial);
  if (stamped.block == 0) {
    return expected;
  }
  const stamp::Word digest = stamp::read(heap.lock(stamped.block), stamped.size);
  heap.unlock(stamped.block);
  if (digest != expected) {
    give_up("a block does not hold the bytes that were stored in it");
  }
  return digest;
}

}  // namespace documents
