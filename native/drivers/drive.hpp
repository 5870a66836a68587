#pragma once

#include <memory>
#include <utility>

#include "heapsmith/core/operations.hpp"
#include "heapsmith/driver.h"

namespace heapsmith::drivers {

/// Any heap as a driver, which then owns it.
template <Heap H>
heapsmith_driver drive(std::unique_ptr<H> owned = std::make_unique<H>()) {
  heapsmith_driver driver{};
  driver.heap = owned.release();
  driver.malloc = [](void* heap, std::size_t size) { return static_cast<H*>(heap)->malloc(size); };
  driver.free = [](void* heap, void* block) { static_cast<H*>(heap)->free(block); };
  driver.malloc_zeroed = [](void* heap, std::size_t size) {
    return malloc_zeroed(*static_cast<H*>(heap), size);
  };
  driver.resize = [](void* heap, void* block, std::size_t size) {
    return resize(*static_cast<H*>(heap), block, size);
  };
  driver.trim = [](void* heap) { trim(*static_cast<H*>(heap)); };
  driver.destroy = [](void* heap) { delete static_cast<H*>(heap); };
  return driver;
}

/// The same, for a heap whose `add_usage` knows what is kept and returned.
template <Heap H>
heapsmith_driver drive_with_usage(std::unique_ptr<H> owned = std::make_unique<H>()) {
  heapsmith_driver driver = drive(std::move(owned));
  driver.usage = [](void* heap, std::size_t* kept, std::size_t* returned) {
    Usage usage;
    static_cast<H*>(heap)->add_usage(usage);
    *kept = usage.kept;
    *returned = usage.returned;
  };
  return driver;
}

/// For a heap that cannot say: the largest block that it gives, to a 64th, found by trying from `most` down.
template <Heap H>
std::size_t largest_by_trying(H& heap, std::size_t most) {
  for (std::size_t size = most; size > 0; size -= (size / 64) + 1) {
    if (void* block = heap.malloc(size)) {
      heap.free(block);
      return size;
    }
  }
  return 0;
}

}  // namespace heapsmith::drivers
