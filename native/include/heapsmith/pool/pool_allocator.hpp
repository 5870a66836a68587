#pragma once

#include <dlfcn.h>

#include <cstddef>
#include <memory>
#include <type_traits>

#include "heapsmith/layers/utility/throw_exception_heap.hpp"
#include "heapsmith/pool/per_thread_pool_heap.hpp"

namespace heapsmith {

namespace pool {

/// Registers the fork handlers, and keeps a plugin loaded for the threads that end after its `dlclose`.
inline bool serve_whole_process() noexcept {
  const auto before = [] { PerThreadPoolHeap().before_fork(); };
  const auto in_parent = [] { PerThreadPoolHeap().after_fork(false); };
  const auto in_child = [] { PerThreadPoolHeap().after_fork(true); };
  if (Dl_info self{}; dladdr(reinterpret_cast<void*>(+before), &self) != 0) {
    dlopen(self.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
    dlerror();  // the main program is not found by its name, and needs no keeping
  }
  return pthread_atfork(before, in_parent, in_child) == 0;
}

/// A template, so that only a program that uses it runs this.
template <class = void>
inline const bool serves_whole_process = serve_whole_process();

}  // namespace pool

/// A standard allocator for containers of nodes, such as `std::list`, `map` and `set`. It has no state and is
/// thread-safe. Single objects of up to 1 KiB come from pools, at their own alignment; anything else, such
/// as a table of buckets, from `std::allocator`.
template <class T>
class PoolAllocator {
 public:
  using value_type = T;
  using is_always_equal = std::true_type;

  constexpr PoolAllocator() noexcept = default;

  template <class Other>
  constexpr PoolAllocator(const PoolAllocator<Other>& /*other*/) noexcept {}

  // NOLINTBEGIN(bugprone-sizeof-expression): T may well be a pointer
  [[nodiscard]] T* allocate(std::size_t count) {
    static_cast<void>(&pool::serves_whole_process<>);
    if (count != 1 || sizeof(T) > PerThreadPoolHeap::largest) {
      return std::allocator<T>().allocate(count);
    }
    return static_cast<T*>(or_throw(PerThreadPoolHeap().malloc_aligned(sizeof(T), alignof(T))));
  }

  void deallocate(T* objects, std::size_t count) noexcept {
    if (count != 1 || sizeof(T) > PerThreadPoolHeap::largest) {
      std::allocator<T>().deallocate(objects, count);
    } else {
      PerThreadPoolHeap().free(static_cast<void*>(objects));
    }
  }
  // NOLINTEND(bugprone-sizeof-expression)

  template <class Other>
  constexpr bool operator==(const PoolAllocator<Other>& /*other*/) const noexcept {
    return true;
  }
};

}  // namespace heapsmith
