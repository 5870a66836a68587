#pragma once

// jemalloc, tcmalloc and mimalloc each have functions of their own that free, resize or size a block, and
// programs hand them blocks from `malloc`. HEAPSMITH_BASE_FUNCTIONS(), after HEAPSMITH_PRELOAD, stands in
// front of those, for a heap with `holds(block)`: whether a live block is its own rather than its base's.

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstring>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/preload/owner.hpp"
#include "heapsmith/preload/plugins.hpp"
#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::preload {

/// Every such function takes a block and up to three more integers, and gives at most one.
template <class Surface>
class [[gnu::visibility("hidden")]] BaseFunctions {
 public:
  using Function = std::uintptr_t(void*, std::size_t, std::size_t, std::size_t) noexcept;

  /// With no base that has the function, a program that found it here gets `ours` for every block,
  /// and that follows the owner of `malloc`.
  static std::uintptr_t call(Wrapped<Function>& base, Function* ours, void* block, std::size_t first,
                             std::size_t second, std::size_t third) noexcept {
    Function* theirs = base.get();
    if (theirs != nullptr && (block == nullptr || inside_ || !Surface::heap().holds(block))) {
      return theirs(block, first, second, third);
    }
    const bool was_inside = inside_;
    const bool was_by_owner = by_owner_;
    by_owner_ = theirs == nullptr && !was_inside && Owner::is_other();
    inside_ = true;
    const std::uintptr_t result = ours(block, first, second, third);
    inside_ = was_inside;
    by_owner_ = was_by_owner;
    return result;
  }

  // NOLINTBEGIN(readability-named-parameter)
  static std::uintptr_t free(void* block, std::size_t, std::size_t, std::size_t) noexcept {
    by_owner_ ? global (&::free)(block) : Surface::heap().free(block);
    return 0;
  }

  /// It also answers `xallocx`, which may leave a block as it is.
  static std::uintptr_t size(void* block, std::size_t, std::size_t, std::size_t) noexcept {
    return by_owner_ ? global(&::malloc_usable_size)(block) : Surface::heap().usable_size(block);
  }

  static std::uintptr_t resize(void* block, std::size_t size, std::size_t, std::size_t) noexcept {
    return address_of(by_owner_ ? global(&::realloc)(block, size) : Surface::heap().realloc(block, size));
  }

  /// mimalloc keeps a block that is resized to nothing.
  static std::uintptr_t resize_above_zero(void* block, std::size_t size, std::size_t, std::size_t) noexcept {
    return resize(block, std::max<std::size_t>(size, 1), 0, 0);
  }

  static std::uintptr_t resize_array(void* block, std::size_t count, std::size_t size, std::size_t) noexcept {
    return resize_above_zero(block, total_size(count, size), 0, 0);
  }

  static std::uintptr_t resize_or_free(void* block, std::size_t size, std::size_t, std::size_t) noexcept {
    const std::uintptr_t moved = resize_above_zero(block, size, 0, 0);
    return moved != 0 ? moved : free(block, 0, 0, 0);
  }

  static std::uintptr_t expand(void* block, std::size_t wanted, std::size_t, std::size_t) noexcept {
    return wanted <= size(block, 0, 0, 0) ? address_of(block) : 0;
  }

  static std::uintptr_t resize_aligned(void* block, std::size_t size, std::size_t boundary,
                                       std::size_t) noexcept {
    if (boundary <= kMallocAlignment) {
      // The base need not align a block beyond its size.
      return resize_above_zero(block, std::max(size, boundary), 0, 0);
    }
    void* target = by_owner_ ? global(&::memalign)(boundary, size) : Surface::heap().memalign(boundary, size);
    if (target != nullptr && block != nullptr) {
      std::memcpy(target, block, std::min<std::size_t>(size, BaseFunctions::size(block, 0, 0, 0)));
      free(block, 0, 0, 0);
    }
    return address_of(target);
  }

  /// `rallocx`, whose flags hold the exponent of a boundary and a request to zero what is added.
  static std::uintptr_t resize_with_flags(void* block, std::size_t wanted, std::size_t flags,
                                          std::size_t) noexcept {
    constexpr std::size_t kExponent = 0x3F;
    constexpr std::size_t kZero = 0x40;
    const std::size_t kept = std::min<std::size_t>(size(block, 0, 0, 0), wanted);
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    auto* moved = reinterpret_cast<std::byte*>(resize_aligned(block, wanted, 1UL << (flags & kExponent), 0));
    if (moved != nullptr && (flags & kZero) != 0) {
      std::memset(moved + kept, 0, size(moved, 0, 0, 0) - kept);
    }
    return address_of(moved);
  }
  // NOLINTEND(readability-named-parameter)

 private:
  /// A base's `free` may call one of its own functions, for a block that a mode of Brug got from it.
  static inline HEAPSMITH_THREAD_LOCAL volatile bool inside_ = false;
  static inline HEAPSMITH_THREAD_LOCAL volatile bool by_owner_ = false;
};

}  // namespace heapsmith::preload

// clang-format off
// NOLINTBEGIN(bugprone-macro-parentheses)
#define HEAPSMITH_EACH_BASE_FUNCTION(each)                                                                            \
  each(dallocx, free) each(sdallocx, free) each(sallocx, size) each(xallocx, size) each(rallocx, resize_with_flags)   \
  each(tc_free, free) each(tc_cfree, free) each(tc_free_sized, free) each(tc_delete, free) each(tc_deletearray, free) \
  each(tc_delete_sized, free) each(tc_deletearray_sized, free) each(tc_delete_aligned, free)                          \
  each(tc_deletearray_aligned, free) each(tc_delete_sized_aligned, free) each(tc_deletearray_sized_aligned, free)     \
  each(tc_delete_nothrow, free) each(tc_deletearray_nothrow, free) each(tc_delete_aligned_nothrow, free)              \
  each(tc_deletearray_aligned_nothrow, free) each(tc_realloc, resize) each(tc_malloc_size, size)                      \
  each(MallocExtension_GetAllocatedSize, size)                                                                        \
  each(mi_free, free) each(mi_cfree, free) each(mi_free_size, free) each(mi_free_aligned, free)                       \
  each(mi_free_size_aligned, free) each(mi_usable_size, size) each(mi_malloc_size, size)                              \
  each(mi_malloc_usable_size, size) each(mi_realloc, resize_above_zero) each(mi_reallocn, resize_array)               \
  each(mi_reallocarray, resize_array) each(mi_reallocf, resize_or_free) each(mi_expand, expand)                       \
  each(mi_realloc_aligned, resize_aligned) each(malloc_size, size)

#define HEAPSMITH_NAME_BASE_FUNCTION(name, ours) #name,

#define HEAPSMITH_DEFINE_BASE_FUNCTION(name, ours)                                                                    \
  extern "C" HEAPSMITH_EXPORT uintptr_t name(void* block, size_t first, size_t second, size_t third) noexcept {       \
    static constinit heapsmith::preload::Wrapped<HeapsmithBase::Function> base{#name};                                \
    return HeapsmithBase::call(base, HeapsmithBase::ours, block, first, second, third);                               \
  }

#define HEAPSMITH_BASE_FUNCTIONS()                                                                                    \
  using HeapsmithBase = heapsmith::preload::BaseFunctions<HeapsmithSurface>;                                          \
  [[gnu::constructor]] static void heapsmith_borrow_names() {                                                         \
    static constexpr std::array kNames{HEAPSMITH_EACH_BASE_FUNCTION(HEAPSMITH_NAME_BASE_FUNCTION)};                   \
    heapsmith::preload::Plugins::set_borrowed_names(kNames);                                                          \
  }                                                                                                                   \
  HEAPSMITH_EACH_BASE_FUNCTION(HEAPSMITH_DEFINE_BASE_FUNCTION)
// NOLINTEND(bugprone-macro-parentheses)
// clang-format on
