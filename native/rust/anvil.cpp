// Anvil for the Rust crate, whose src/anvil.rs declares these functions.

#include <unistd.h>

#include "heapsmith/anvil/start.hpp"
#include "linked_heap.hpp"

namespace {

using namespace heapsmith;

void start() noexcept { anvil::start(environ); }
using Linked = rust::LinkedHeap<AnvilHeap, start>;

[[gnu::noinline]] void* allocate_slowly(std::size_t size, std::size_t boundary) noexcept {
  return Linked::allocate(size, boundary);
}

}  // namespace

extern "C" {

/// No thread has a cache before the start, so the quick path needs no test for that.
void* heapsmith_rust_anvil_alloc(std::size_t size, std::size_t boundary) noexcept {
  void* block = boundary <= kMallocAlignment ? Linked::unstarted().malloc_quickly(size) : nullptr;
  return block != nullptr ? block : allocate_slowly(size, boundary);
}

void* heapsmith_rust_anvil_alloc_zeroed(std::size_t size, std::size_t boundary) noexcept {
  return Linked::allocate_zeroed(size, boundary);
}

void heapsmith_rust_anvil_dealloc(void* block) noexcept { Linked::unstarted().free(block); }

/// A block that grows beyond the slots starts on a page, wherever it goes.
void* heapsmith_rust_anvil_realloc(void* block, std::size_t old_size, std::size_t size,
                                   std::size_t boundary) noexcept {
  const bool keeps_boundary =
      boundary <= kMallocAlignment ||
      (boundary <= kPageSize && old_size > kLargestClass<AnvilClasses> && size >= old_size);
  return keeps_boundary ? Linked::unstarted().resize(block, size)
                        : Linked::move(block, old_size, size, boundary);
}

bool heapsmith_rust_anvil_trim() noexcept { return Linked::get().trim(); }
void heapsmith_rust_anvil_usage(Usage* usage) noexcept { Linked::get().add_usage(*usage); }
bool heapsmith_rust_anvil_owns(const void* block) noexcept { return Linked::get().owns(block); }
}
