#pragma once

#include <algorithm>
#include <bit>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/layers/object/aligned_heap.hpp"
#include "heapsmith/layers/object/size_heap.hpp"
#include "heapsmith/platform/pages.hpp"

namespace heapsmith {

namespace detail {

/// C needs sizes, 16-byte alignment and aligned allocation; this adds the layer that `H` lacks, if any.
template <Heap H>
auto complete_for_c() {
  if constexpr (!SizingHeap<H> || H::alignment < kMallocAlignment) {
    return std::type_identity<SizeHeap<H>>{};
  } else if constexpr (!AligningHeap<H>) {
    return std::type_identity<AlignedHeap<H>>{};
  } else {
    return std::type_identity<H>{};
  }
}

template <Heap H>
using CompleteForC = typename decltype(complete_for_c<H>())::type;

}  // namespace detail

/// glibc's rules for the arguments of the aligned functions, around `allocate(size, boundary)`.
namespace ansi {

[[gnu::noinline, gnu::cold]] inline void* fail(int error) noexcept {
  errno = error;
  return nullptr;
}

/// A boundary that is no power of two is rounded up to one.
template <class Allocate>
void* memalign(std::size_t boundary, std::size_t size, Allocate allocate) noexcept {
  if (boundary > (SIZE_MAX / 2) + 1) {
    return fail(EINVAL);
  }
  return allocate(size, std::bit_ceil(std::max(boundary, kMallocAlignment)));
}

/// glibc treated this as `memalign` until 2.38, and since then refuses a boundary that is no power of two, as
/// musl does.
template <class Allocate>
void* aligned_alloc(std::size_t boundary, std::size_t size, Allocate allocate) noexcept {
  if (!is_power_of_two(boundary) && (!libc::kIsGlibc || libc::is_glibc_from("2.38"))) {
    return fail(EINVAL);
  }
  return memalign(boundary, size, allocate);
}

template <class Allocate>
int posix_memalign(void** result, std::size_t boundary, std::size_t size, Allocate allocate) noexcept {
  if (!is_power_of_two(boundary) || boundary < sizeof(void*)) {
    return EINVAL;
  }
  void* block = memalign(boundary, size, allocate);
  if (block == nullptr) {
    return ENOMEM;
  }
  *result = block;
  return 0;
}

inline std::size_t whole_pages(std::size_t size) noexcept {
  return size <= kMaxSize ? align_up(size, page_size()) : size;
}

}  // namespace ansi

/// The C allocation functions over any heap, with `errno` and libc's answer to every corner case.
template <Heap Chosen>
class ANSIWrapper : public Layer<detail::CompleteForC<Chosen>> {
  using Super = detail::CompleteForC<Chosen>;

 public:
  using Layer<Super>::Layer;

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    if constexpr (ShortcutHeap<Super>) {
      void* block = Super::malloc_quickly(size);
      return block != nullptr ? block : malloc_in_full(size, *this);
    } else {
      return or_no_memory(Super::malloc(size));
    }
  }

  [[gnu::always_inline]] void free(void* block) noexcept {
    if constexpr (ShortcutHeap<Super>) {
      if (!Super::free_quickly(block)) [[unlikely]] {
        free_in_full(block, *this);
      }
    } else if (block != nullptr) [[likely]] {
      Super::free(block);
    }
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return block != nullptr ? Super::usable_size(block) : 0;
  }

  [[nodiscard, gnu::always_inline]] void* malloc_zeroed(std::size_t size) noexcept {
    if constexpr (WideShortcutHeap<Super>) {
      if (void* block = Super::malloc_zeroed_quickly(size)) [[likely]] {
        return block;
      }
    }
    if constexpr (ShortcutHeap<Super>) {
      if (void* block = Super::malloc_quickly(size)) [[likely]] {
        return std::memset(block, 0, unbounded(size));
      }
    }
    return malloc_zeroed_in_full(size, *this);
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return or_no_memory(Super::malloc_aligned(size, boundary));
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return or_no_memory(heapsmith::resize(this->parent(), block, size));
  }

  [[nodiscard, gnu::always_inline]] void* new_object(std::size_t size, std::size_t boundary) noexcept {
    if constexpr (ObjectHeap<Super>) {
      return Super::new_object(size, boundary);
    } else {
      return boundary == 0 ? malloc(size) : malloc_aligned(size, std::max(boundary, kMallocAlignment));
    }
  }

  [[gnu::always_inline]] void delete_object(void* block) noexcept {
    if constexpr (!ObjectHeap<Super>) {
      free(block);
    } else if (block != nullptr) [[likely]] {
      Super::delete_object(block);
    }
  }

  [[nodiscard, gnu::always_inline]] void* calloc(std::size_t count, std::size_t size) noexcept {
    return malloc_zeroed(total_size(count, size));
  }

  [[nodiscard, gnu::always_inline]] void* realloc(void* block, std::size_t size) noexcept {
    if constexpr (WideShortcutHeap<Super>) {
      // Some interpreters make every block this way.
      void* moved = block != nullptr ? Super::resize_quickly(block, size) : Super::malloc_quickly(size);
      return moved != nullptr ? moved : realloc_apart(block, size, *this);
    } else {
      return realloc_in_full(block, size);
    }
  }

  [[nodiscard]] void* memalign(std::size_t boundary, std::size_t size) noexcept {
    return ansi::memalign(boundary, size, aligner());
  }

  [[nodiscard]] void* aligned_alloc(std::size_t boundary, std::size_t size) noexcept {
    return ansi::aligned_alloc(boundary, size, aligner());
  }

  [[nodiscard]] int posix_memalign(void** result, std::size_t boundary, std::size_t size) noexcept {
    return ansi::posix_memalign(result, boundary, size, aligner());
  }

  [[nodiscard]] void* valloc(std::size_t size) noexcept { return memalign(page_size(), size); }
  [[nodiscard]] void* pvalloc(std::size_t size) noexcept { return valloc(ansi::whole_pages(size)); }

 private:
  // The heap comes second, so that the quick paths need not move their argument.
  [[gnu::noinline]] static void* malloc_in_full(std::size_t size, Super& heap) noexcept {
    return or_no_memory(heap.malloc(size));
  }

  [[gnu::noinline]] static void* malloc_zeroed_in_full(std::size_t size, Super& heap) noexcept {
    return or_no_memory(heapsmith::malloc_zeroed(heap, size));
  }

  [[gnu::noinline]] static void free_in_full(void* block, Super& heap) noexcept {
    if (block != nullptr) {
      heap.free(block);
    }
  }

  [[gnu::always_inline]] void* realloc_in_full(void* block, std::size_t size) noexcept {
    if (block == nullptr) {
      return malloc(size);
    }
    // musl keeps a block that is resized to nothing.
    if (size == 0 && libc::kIsGlibc) {
      Super::free(block);
      return nullptr;
    }
    return resize(block, libc::kIsGlibc ? size : std::max<std::size_t>(size, 1));
  }

  [[gnu::noinline]] static void* realloc_apart(void* block, std::size_t size, ANSIWrapper& heap) noexcept {
    return heap.realloc_in_full(block, size);
  }

  auto aligner() noexcept {
    return [this](std::size_t size, std::size_t boundary) { return malloc_aligned(size, boundary); };
  }

  static void* or_no_memory(void* block) noexcept { return block != nullptr ? block : ansi::fail(ENOMEM); }
};

}  // namespace heapsmith
