#pragma once

#include <dlfcn.h>
#include <link.h>
#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <cstddef>
#include <type_traits>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/libc_functions.hpp"

/// Null unless one of our libraries is preloaded; see preload/detours.hpp.
extern "C" [[gnu::weak, gnu::visibility("default")]] void* heapsmith_before_detour(void* address) noexcept;

namespace heapsmith {

/// For a function that was looked up behind our libraries: libc's own, even if its name now leads to ours.
inline void* without_detour(void* found) noexcept {
  return heapsmith_before_detour != nullptr ? heapsmith_before_detour(found) : found;
}

/// The same for all addresses in one library, and for no other; null for one that is in none.
inline const void* library_of(const void* address) noexcept {
  const void* library = nullptr;
  any_loaded_object([&](const LoadedObject& object) {
    library = object.contains(address) ? object.segments().data() : nullptr;
    return library != nullptr;
  });
  return library;
}

/// glibc sets its heap up in the first call into it, with no lock. Where another allocator serves the
/// program, that call may come late and from two threads at once, which crashes. This makes the first call.
inline void start_glibc_heap() noexcept {
  static constinit pthread_once_t once = PTHREAD_ONCE_INIT;
  static constinit std::atomic<void*> trim{nullptr};
  if (void* found = find_symbol("malloc_trim", is_libc)) {
    trim = found;
    const auto call = [] { reinterpret_cast<int (*)(std::size_t)>(trim.load())(SIZE_MAX / 2); };
    auto* call_once = libc::predates_threads() ? nullptr : HEAPSMITH_LIBC(pthread_once);
    call_once != nullptr ? static_cast<void>(call_once(&once, call)) : call();
  }
}

/// `posix_memalign` as a heap's `malloc_aligned`.
template <class PosixMemalign, class Free>
void* malloc_aligned_by(const PosixMemalign& posix_memalign, const Free& free, std::size_t size,
                        std::size_t boundary) noexcept {
  void* block = nullptr;
  if (size > kMaxSize || boundary > kMaxSize ||
      posix_memalign(&block, std::max(boundary, kMallocAlignment), size) != 0) {
    return nullptr;
  }
  // mimalloc 2.0.9 misaligns some blocks that are exactly as large as their boundary.
  if (!is_aligned(block, boundary)) [[unlikely]] {
    free(block);
    return posix_memalign(&block, boundary, size + 1) == 0 ? block : nullptr;
  }
  return block;
}

/// The allocator of a shared library, beside the program's own. It must be bound before any other use.
class LibraryHeap {
 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = true;

  /// Takes a handle from `dlopen`, which must stay open. False if the library itself lacks a function.
  [[nodiscard]] bool bind(void* library) noexcept {
    link_map* own = nullptr;
    if (HEAPSMITH_LIBC(dlinfo)(library, RTLD_DI_LINKMAP, static_cast<void*>(&own)) != 0) {
      return false;
    }
    const void* home = library_of(own->l_ld);
    // dlsym searches a library's dependencies too, and would fill any gap from libc.
    const auto find = [&](auto& function, const char* name) {
      void* found = HEAPSMITH_LIBC(dlsym)(library, name);
      found = library_of(found) == home ? found : without_detour(found);
      function = reinterpret_cast<std::remove_reference_t<decltype(function)>>(
          library_of(found) == home ? found : nullptr);
      return function != nullptr;
    };
    errno_offset_ = static_cast<std::ptrdiff_t>(address_of(&errno) - address_of(__builtin_thread_pointer()));
    find(trim_, "malloc_trim");
    start_glibc_heap();
    return find(malloc_, "malloc") && find(free_, "free") && find(calloc_, "calloc") &&
           find(realloc_, "realloc") && find(posix_memalign_, "posix_memalign") &&
           find(usable_size_, "malloc_usable_size");
  }

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return size <= kMaxSize ? malloc_(size) : nullptr; }
  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return size <= kMaxSize ? calloc_(1, size) : nullptr;
  }
  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return usable_size_(block); }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return malloc_aligned_by(posix_memalign_, free_, size, boundary);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return size <= kMaxSize ? realloc_(block, size) : nullptr;
  }

  void free(void* block) noexcept {
    // Not an ErrnoGuard, whose call to find errno costs a third as much as a fast allocator's free.
    int& error = *reinterpret_cast<int*>(static_cast<char*>(__builtin_thread_pointer()) + errno_offset_);
    const int saved = error;
    free_(block);
    error = saved;
  }

  bool trim() noexcept { return trim_ != nullptr && trim_(0) != 0; }

 private:
  std::ptrdiff_t errno_offset_ = 0;  ///< libc's thread-local data is at the same place in every thread
  void* (*malloc_)(std::size_t) noexcept = nullptr;
  void (*free_)(void*) noexcept = nullptr;
  void* (*calloc_)(std::size_t, std::size_t) noexcept = nullptr;
  void* (*realloc_)(void*, std::size_t) noexcept = nullptr;
  int (*posix_memalign_)(void**, std::size_t, std::size_t) noexcept = nullptr;
  std::size_t (*usable_size_)(const void*) noexcept = nullptr;
  int (*trim_)(std::size_t) noexcept = nullptr;
};

}  // namespace heapsmith
