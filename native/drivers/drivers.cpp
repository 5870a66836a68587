#include "drivers.hpp"

#include <memory>
#include <stdexcept>

#include "drive.hpp"
#include "heapsmith/anvil.hpp"
#include "heapsmith/layers.hpp"
#include "heapsmith/pool.hpp"
#include "pinned_jeff.hpp"

namespace heapsmith::drivers {
namespace {

using PooledSizes = LinearClasses<kMallocAlignment, kMallocAlignment, kKiB>;

template <Heap Pools>
using PoolsOverMalloc = HybridHeap<kLargestClass<PooledSizes>, Pools, MallocHeap>;

void bind(LibraryHeap& heap, const std::string& path) {
  Message error;
  void* library = brug::open_allocator(path.c_str(), error);
  if (library == nullptr) {
    throw std::runtime_error(std::string(error.text()));
  }
  if (!heap.bind(library)) {
    throw std::runtime_error(path + " lacks a function of the malloc family");
  }
}

}  // namespace

heapsmith_driver open_library(const std::string& path) {
  auto heap = std::make_unique<LibraryHeap>();
  bind(*heap, path);
  return drive(std::move(heap));
}

heapsmith_driver open_brug(const std::string& base_path, const brug::Settings& settings) {
  auto heap = std::make_unique<Brug>();
  bind(heap->base(), base_path);
  heap->configure(settings);
  return drive_with_usage(std::move(heap));
}

heapsmith_driver open_pinned_jeff(jeff_variant variant, std::size_t capacity) {
  return drive(std::make_unique<PinnedJeff>(variant, capacity));
}

heapsmith_driver open_composed(const std::string& name) {
  if (name == "anvil") {
    return drive_with_usage<AnvilHeap>();
  }
  if (name == "mremap") {
    return drive<MmapHeap>();
  }
  if (name == "kingsley") {
    return drive<KingsleyHeap>();
  }
  if (name == "kingsley-coalescing") {
    return drive<CoalescingKingsleyHeap>();
  }
  if (name == "lea") {
    return drive<LeaHeap>();
  }
  if (name == "customnew") {
    return drive_with_usage<CustomNewHeap<>>();
  }
  if (name == "linked-pool") {
    return drive_with_usage<PoolsOverMalloc<LinkedPoolsHeap<PooledSizes>>>();
  }
  if (name == "bit-pool") {
    return drive_with_usage<PoolsOverMalloc<BitPoolsHeap<PooledSizes>>>();
  }
  throw std::runtime_error(name + " has no driver, so it can only be preloaded");
}

}  // namespace heapsmith::drivers
