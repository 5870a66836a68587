#pragma once

// Brug's scopes for C++, over brug.h: link with libbrug.so. An unknown or missing allocator throws
// std::invalid_argument.

#include <cstddef>
#include <cstdlib>
#include <stdexcept>
#include <type_traits>

#include "heapsmith/brug.h"
#include "heapsmith/layers/utility/throw_exception_heap.hpp"
#include "heapsmith/platform/align.hpp"

namespace heapsmith::brug {

inline int allocator_named(const char* mode) {
  const int allocator = brug_allocator(mode);
  if (allocator < 0) {
    throw std::invalid_argument(brug_error());
  }
  return allocator;
}

/// While it lives, this thread's `malloc`, `realloc` and `new` use `mode`.
class Scope {
 public:
  explicit Scope(const char* mode) : Scope(allocator_named(mode)) {}
  /// Takes what `brug_allocator` gave, which saves looking the name up.
  explicit Scope(int allocator) noexcept : outer_(brug_enter_scope(allocator)) {}
  Scope(const Scope&) = delete;
  Scope& operator=(const Scope&) = delete;
  ~Scope() { brug_leave_scope(outer_); }

 private:
  int outer_;
};

/// A standard allocator that gives one container its own mode. Any can free what another made.
template <class T>
class Allocator {
 public:
  using value_type = T;
  using is_always_equal = std::true_type;

  explicit Allocator(const char* mode) : allocator_(allocator_named(mode)) {}

  template <class Other>
  Allocator(const Allocator<Other>& other) noexcept : allocator_(other.number()) {}

  [[nodiscard]] T* allocate(std::size_t count) {
    const std::size_t size = total_size(count, sizeof(T));  // NOLINT(bugprone-sizeof-expression)
    if constexpr (alignof(T) <= kMallocAlignment) {
      return static_cast<T*>(or_throw(brug_malloc(allocator_, size)));
    } else {
      const Scope scope(allocator_);
      return static_cast<T*>(or_throw(std::aligned_alloc(alignof(T), size)));
    }
  }

  void deallocate(T* objects, std::size_t /*count*/) noexcept { std::free(static_cast<void*>(objects)); }

  [[nodiscard]] int number() const noexcept { return allocator_; }

  template <class Other>
  bool operator==(const Allocator<Other>& /*other*/) const noexcept {
    return true;
  }

 private:
  int allocator_;
};

}  // namespace heapsmith::brug
