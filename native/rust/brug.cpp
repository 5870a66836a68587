// Brug for the Rust crate, whose src/brug/ffi.rs declares these functions.

#include "heapsmith/brug.hpp"

#include <sys/auxv.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>

#include "heapsmith/brug/controls.hpp"
#include "linked_heap.hpp"

/// The crate defines it: the archive that it was linked from.
extern "C" const char* heapsmith_rust_archive() noexcept;

namespace {

using namespace heapsmith;

void start() noexcept;
using Linked = rust::LinkedHeap<brug::EnvironmentHeap<ModalBrugHeap<MallocHeap>>, start>;
using Controls = brug::Controls<Linked::get>;

void start() noexcept {
  // A setuid program must not load libraries from a folder of whoever built it.
  brug::linked_from = getauxval(AT_SECURE) == 0 ? heapsmith_rust_archive() : "";
  Linked::unstarted().on_start(environ);
  Linked::unstarted().before_main();
  std::atexit([] { Linked::unstarted().on_exit(); });
}

/// A `malloc` need not align a block beyond its size, and jemalloc, mimalloc and tcmalloc do not. Rust's
/// rules for a `Layout` keep this from overflowing.
std::size_t padded(std::size_t size, std::size_t boundary) noexcept {
  return align_up(size, std::min(boundary, kMallocAlignment));
}

/// Brug's mappings and Anvil's large blocks start on a page, and stay on one as they grow. Only a change of
/// allocator, or a want of memory, can take a block off its boundary, and it is then moved again.
void* grow_on_boundary(void* block, std::size_t size, std::size_t boundary) noexcept {
  void* grown = Linked::get().resize(block, size);
  if (is_aligned(grown, boundary)) {
    return grown;
  }
  void* moved = Linked::move(grown, size, size, boundary);
  if (moved == nullptr) {
    (Message() << "brug: out of memory in the middle of a realloc").send();
    std::abort();
  }
  return moved;
}

}  // namespace

extern "C" {

void* heapsmith_rust_brug_alloc(std::size_t size, std::size_t boundary) noexcept {
  return Linked::allocate(padded(size, boundary), boundary);
}

void* heapsmith_rust_brug_alloc_zeroed(std::size_t size, std::size_t boundary) noexcept {
  return Linked::allocate_zeroed(padded(size, boundary), boundary);
}

void heapsmith_rust_brug_dealloc(void* block) noexcept { Linked::unstarted().free(block); }

void* heapsmith_rust_brug_realloc(void* block, std::size_t old_size, std::size_t size,
                                  std::size_t boundary) noexcept {
  auto& heap = Linked::unstarted();
  if (boundary <= kMallocAlignment) {
    return heap.resize(block, padded(size, boundary));
  }
  const brug::Mode owner = heap.owner(block);
  const bool on_pages =
      owner == brug::Mode::mremap || (owner == brug::Mode::anvil && old_size > kLargestClass<AnvilClasses>);
  return on_pages && boundary <= kPageSize && size >= old_size
             ? grow_on_boundary(block, size, boundary)
             : Linked::move(block, old_size, size, boundary);
}

bool heapsmith_rust_brug_trim() noexcept { return Linked::get().trim(); }

const char* heapsmith_rust_brug_error() noexcept { return Controls::error(); }
const char* heapsmith_rust_brug_mode() noexcept { return Controls::mode(); }
const char* heapsmith_rust_brug_owner(const void* block) noexcept { return Controls::owner(block); }
int heapsmith_rust_brug_set_mode(const char* mode) noexcept { return Controls::set_mode(mode); }
int heapsmith_rust_brug_set_template(const char* text) noexcept { return Controls::set_template(text); }
int heapsmith_rust_brug_allocator(const char* mode) noexcept { return Controls::allocator(mode); }
int heapsmith_rust_brug_enter_scope(int allocator) noexcept { return Controls::enter_scope(allocator); }
int heapsmith_rust_brug_save_profile(const char* path) noexcept { return Controls::save_profile(path); }
int heapsmith_rust_brug_load_profile(const char* path) noexcept { return Controls::load_profile(path); }
int heapsmith_rust_brug_set_monitor(int on) noexcept { return Controls::set_monitor(on); }

std::size_t heapsmith_rust_brug_table(brug_cost* costs, std::size_t capacity) noexcept {
  return Controls::table(costs, capacity);
}

std::size_t heapsmith_rust_brug_objects(brug_object* objects, std::size_t capacity) noexcept {
  return Controls::objects(objects, capacity);
}
}
