// Anvil for the Rust crate, whose src/anvil.rs declares these functions.

#include <unistd.h>

#include "heapsmith/anvil/inspected_heap.hpp"
#include "linked_heap.hpp"

HEAPSMITH_PUBLISH_ANVIL_RECORD()

namespace {

using namespace heapsmith;

/// A program that links libanvil.a too has started the same heap already.
void start() noexcept {
  if (anvil::record().head.magic == 0) {
    anvil::Controls::start(anvil::start(environ));
  }
}

using Linked = rust::LinkedHeap<anvil::InspectedHeap, start>;

}  // namespace

// A profile knows the allocator's frames by their namespace.
namespace heapsmith::rust {

[[gnu::noinline]] static void* allocate_slowly(std::size_t size, std::size_t boundary) noexcept {
  return Linked::allocate(size, boundary);
}

}  // namespace heapsmith::rust

extern "C" {

/// No thread has a cache before the start, so the quick path needs no test for that.
void* heapsmith_rust_anvil_alloc(std::size_t size, std::size_t boundary) noexcept {
  void* block = boundary <= kMallocAlignment ? Linked::unstarted().malloc_quickly(size) : nullptr;
  return block != nullptr ? block : rust::allocate_slowly(size, boundary);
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

int heapsmith_rust_anvil_stats(anvil_stats* stats, std::size_t size) noexcept {
  Linked::get();
  return anvil::get_stats(stats, size);
}

int heapsmith_rust_anvil_write_stats(int file) noexcept {
  Linked::get();
  return anvil::write_stats(file);
}

int heapsmith_rust_anvil_write_snapshot(int file) noexcept {
  Linked::get();
  return anvil::write_snapshot(file);
}

int heapsmith_rust_anvil_set(const char* key, std::size_t key_length, const char* value,
                             std::size_t length) noexcept {
  Linked::get();
  return anvil::Controls::set({key, key_length}, {value, length});
}
}
