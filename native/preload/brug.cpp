// libbrug.so, and the functions of brug.h.

#include "heapsmith/brug.hpp"

#include "heapsmith/brug.h"
#include "heapsmith/brug/controls.hpp"
#include "heapsmith/layers/top/next_heap.hpp"
#include "heapsmith/preload.hpp"
#include "heapsmith/preload/background_heap.hpp"
#include "heapsmith/preload/base_functions.hpp"

HEAPSMITH_PRELOAD(heapsmith::preload::BackgroundHeap<
                  heapsmith::brug::EnvironmentHeap<heapsmith::ModalBrugHeap<heapsmith::NextHeap>>>)
HEAPSMITH_BASE_FUNCTIONS()
HEAPSMITH_HELPER_WRAPPERS()

namespace {

auto& heap() noexcept { return HeapsmithSurface::heap(); }
using Controls = heapsmith::brug::Controls<heap>;

}  // namespace

// The first moment at which `dlopen` is safe: libc and the other libraries have started, the program has not.
// NOLINTNEXTLINE(bugprone-reserved-identifier)
extern "C" HEAPSMITH_EXPORT int __libc_start_main(void* main, int argc, char** argv, void* init, void* fini,
                                                  void* loader_fini, void* stack_end) {
  heap().before_main();
  const auto next =
      reinterpret_cast<decltype(&__libc_start_main)>(heapsmith::find_behind("__libc_start_main"));
  return next(main, argc, argv, init, fini, loader_fini, stack_end);
}

const char* brug_error() { return Controls::error(); }
const char* brug_mode() { return Controls::mode(); }
const char* brug_owner(const void* block) { return Controls::owner(block); }
int brug_set_mode(const char* mode) { return Controls::set_mode(mode); }
int brug_set_template(const char* text) { return Controls::set_template(text); }
int brug_allocator(const char* mode) { return Controls::allocator(mode); }
int brug_enter_scope(int allocator) { return Controls::enter_scope(allocator); }
void brug_leave_scope(int outer) { Controls::enter_scope(outer); }
size_t brug_table(brug_cost* costs, size_t capacity) { return Controls::table(costs, capacity); }
int brug_save_profile(const char* path) { return Controls::save_profile(path); }
int brug_load_profile(const char* path) { return Controls::load_profile(path); }
int brug_set_monitor(int on) { return Controls::set_monitor(on); }
size_t brug_objects(brug_object* objects, size_t capacity) { return Controls::objects(objects, capacity); }

void* brug_realloc(int allocator, void* block, size_t size) {
  const int outer = brug_enter_scope(allocator);
  void* result = heap().realloc(block, size);
  brug_leave_scope(outer);
  return result;
}

void* brug_malloc(int allocator, size_t size) { return brug_realloc(allocator, nullptr, size); }
