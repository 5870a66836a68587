// libbrug.so, and the functions of brug.h.

#include "heapsmith/brug.hpp"

#include <dlfcn.h>

#include <atomic>
#include <optional>
#include <utility>

#include "heapsmith/brug.h"
#include "heapsmith/layers/top/next_heap.hpp"
#include "heapsmith/preload.hpp"
#include "heapsmith/preload/background_heap.hpp"
#include "heapsmith/preload/base_functions.hpp"

HEAPSMITH_PRELOAD(heapsmith::preload::BackgroundHeap<
                  heapsmith::brug::EnvironmentHeap<heapsmith::ModalBrugHeap<heapsmith::NextHeap>>>)
HEAPSMITH_BASE_FUNCTIONS()
HEAPSMITH_HELPER_WRAPPERS()

namespace {

using namespace heapsmith;
using brug::Mode;

HEAPSMITH_THREAD_LOCAL Message last_error;
/// One bit for each mode that `brug_allocator` has given out.
constinit std::atomic<unsigned> prepared_modes{0};

auto& heap() noexcept { return HeapsmithSurface::heap(); }

template <class Attempt>
int status_of(const char* argument, Attempt attempt) noexcept {
  last_error = {};
  if (argument == nullptr) {
    last_error << "expected a string, received NULL";
    return -1;
  }
  return attempt() ? 0 : -1;
}

std::optional<Mode> find_mode(const char* name) noexcept {
  const auto mode = brug::mode_named(name);
  if (!mode) {
    last_error << "mode: expected " << brug::kModeChoices << ", received \"" << name << "\"";
  }
  return mode;
}

/// Any number that `brug_allocator` did not give, -1 included, means the program's own mode.
std::optional<Mode> prepared(int allocator) noexcept {
  const bool known = static_cast<std::size_t>(allocator) < brug::kModeNames.size() &&
                     (prepared_modes >> allocator & 1U) != 0;
  return known ? std::optional(static_cast<Mode>(allocator)) : std::nullopt;
}

}  // namespace

// The first moment at which `dlopen` is safe: libc and the other libraries have started, the program has not.
// NOLINTNEXTLINE(bugprone-reserved-identifier)
extern "C" HEAPSMITH_EXPORT int __libc_start_main(void* main, int argc, char** argv, void* init, void* fini,
                                                  void* loader_fini, void* stack_end) {
  heap().before_main();
  const auto next = reinterpret_cast<decltype(&__libc_start_main)>(dlsym(RTLD_NEXT, "__libc_start_main"));
  return next(main, argc, argv, init, fini, loader_fini, stack_end);
}

const char* brug_error() { return last_error.text().data(); }
const char* brug_mode() { return brug::name_of(heap().mode()); }
const char* brug_owner(const void* block) {
  return block != nullptr ? brug::name_of(heap().owner(block)) : "";
}

int brug_set_mode(const char* mode) {
  return status_of(mode, [&] {
    const auto found = find_mode(mode);
    return found && heap().set_mode(*found, last_error);
  });
}

int brug_set_template(const char* text) {
  return status_of(text, [&] { return heap().policy().set_template(text, last_error); });
}

int brug_allocator(const char* mode) {
  int allocator = -1;
  status_of(mode, [&] {
    if (const auto found = find_mode(mode);
        found && (prepared(static_cast<int>(*found)) || heap().prepare(*found, last_error))) {
      allocator = static_cast<int>(*found);
      prepared_modes |= 1U << allocator;
    }
    return true;
  });
  return allocator;
}

int brug_enter_scope(int allocator) {
  const auto outer = std::exchange(brug::thread_scope, prepared(allocator));
  return outer ? static_cast<int>(*outer) : -1;
}

void brug_leave_scope(int outer) { brug_enter_scope(outer); }

void* brug_realloc(int allocator, void* block, size_t size) {
  const int outer = brug_enter_scope(allocator);
  void* result = heap().realloc(block, size);
  brug_leave_scope(outer);
  return result;
}

void* brug_malloc(int allocator, size_t size) { return brug_realloc(allocator, nullptr, size); }

size_t brug_table(brug_cost* costs, size_t capacity) {
  size_t count = 0;
  const brug::CostTable& table = heap().policy().table();
  table.for_each([&](size_t size_class, Mode allocator, brug::CostTable::Cost cost) {
    if (count < capacity) {
      costs[count++] = {brug::CostTable::size_of(size_class), brug::name_of(allocator), cost.nanoseconds,
                        cost.samples, table.choice(size_class) == allocator ? 1 : 0};
    }
  });
  return count;
}

int brug_save_profile(const char* path) {
  return status_of(path, [&] { return brug::save_profile(heap().policy().table(), path, last_error); });
}

int brug_load_profile(const char* path) {
  return status_of(path, [&] { return heap().policy().load_profile(path, last_error); });
}

int brug_set_monitor(int on) {
  return status_of("", [&] { return heap().set_monitoring(on != 0, last_error); });
}

size_t brug_objects(brug_object* objects, size_t capacity) {
  return heap().monitor().costliest({objects, capacity});
}
