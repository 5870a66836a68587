// Prints each way of getting memory that puts a block off its boundary. Many are smaller than that boundary.

#include <dlfcn.h>

#include <array>
#include <cstdio>
#include <cstdlib>
#include <new>

#include "heapsmith/layers.hpp"
#include "heapsmith/pool/custom_new_heap.hpp"

namespace {

using namespace heapsmith;

template <class Allocate, class Free>
void check(const char* way, Allocate allocate, Free free) {
  for (std::size_t boundary = 1; boundary <= 2 * kPageSize; boundary *= 2) {
    for (const std::size_t size : {1, 8, 9, 24, 40, 256, 512, 1024, 4096}) {
      std::array<void*, 64> blocks{};
      bool aligned = true;
      for (void*& block : blocks) {
        block = allocate(size, boundary);
        aligned = aligned && block != nullptr && is_aligned(block, boundary);
      }
      for (void* block : blocks) {
        free(block, size, boundary);
      }
      if (!aligned) {
        std::printf("%s: %zu bytes on %zu\n", way, size, boundary);
      }
    }
  }
}

template <class H>
void check_resource(const char* way) {
  static H heap;
  HeapResource resource(heap);
  check(
      way, [&](std::size_t size, std::size_t boundary) { return resource.allocate(size, boundary); },
      [&](void* block, std::size_t size, std::size_t boundary) {
        resource.deallocate(block, size, boundary);
      });
}

void check_new() {
  const auto free = [](void* block, std::size_t, std::size_t boundary) {
    ::operator delete(block, std::align_val_t{boundary});
  };
  check(
      "new",
      [](std::size_t size, std::size_t boundary) { return ::operator new(size, std::align_val_t{boundary}); },
      free);
  check(
      "nothrow new",
      [](std::size_t size, std::size_t boundary) {
        return ::operator new(size, std::align_val_t{boundary}, std::nothrow);
      },
      free);
}

/// A block that Brug has mapped goes back to jemalloc when it shrinks.
void check_rallocx() {
  if (auto* rallocx = reinterpret_cast<void* (*)(void*, std::size_t, int)>(dlsym(RTLD_DEFAULT, "rallocx"))) {
    check(
        "rallocx",
        [=](std::size_t size, std::size_t boundary) {
          return rallocx(std::malloc(200 * kKiB), size, std::countr_zero(boundary));
        },
        [](void* block, std::size_t, std::size_t) { std::free(block); });
  }
}

}  // namespace

/// With an argument, one of our libraries is preloaded, and so has the operators.
int main(int count, char** /*words*/) {
  check_resource<MallocHeap>("MallocHeap");
  check_resource<SizeHeap<MallocHeap>>("SizeHeap");
  check_resource<CustomNewHeap<>>("CustomNewHeap");
  if (count > 1) {
    check_new();
    check_rallocx();
  }
  std::puts("checked");
}
