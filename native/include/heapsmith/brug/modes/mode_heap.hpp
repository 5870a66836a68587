#pragma once

#include <dlfcn.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/free_mark.hpp"
#include "heapsmith/core/thread_number.hpp"
#include "heapsmith/layers/top/library_heap.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"

namespace heapsmith::brug {

/// An allocator's library standing in for glibc's `malloc`: even the smallest blocks are aligned to 16, a
/// second free aborts, and it tells how many bytes are live. Thread-safe once it has been assigned.
class ModeHeap {
 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = true;

  /// The functions of a library, which `LibraryHeap::bind` must accept.
  struct Binding {
    constexpr Binding() noexcept = default;
    explicit Binding(void* handle) noexcept {
      static_cast<void>(library.bind(handle));
      const void* own = HEAPSMITH_LIBC(dlsym)(handle, "malloc");
      any_loaded_object([&](const LoadedObject& object) {
        mallctl = reinterpret_cast<decltype(mallctl)>(object.find("mallctl"));
        property = reinterpret_cast<decltype(property)>(object.find("MallocExtension_GetNumericProperty"));
        counted =
            mallctl == nullptr && property == nullptr && !object.defines("mallinfo2") && !is_libc(object);
        marked = !is_libc(object);
        return object.contains(own);
      });
    }

    LibraryHeap library;
    int (*mallctl)(const char*, void*, std::size_t*, void*, std::size_t) noexcept = nullptr;
    int (*property)(const char*, std::size_t*) noexcept = nullptr;
    bool marked = false;   ///< it does not catch a second free by itself
    bool counted = false;  ///< it keeps no count of its own, as mimalloc does not
  };

  void assign(const Binding& binding) noexcept { bound_ = binding; }

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    return made(unmarked(bound_.library.malloc(padded(size))));
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return made(bound_.library.malloc_zeroed(padded(size)));
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return made(unmarked(bound_.library.malloc_aligned(padded(size), boundary)));
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    const std::size_t before = bound_.counted ? usable_size(block) : 0;
    void* moved = made(bound_.library.resize(block, padded(size)));
    if (moved != nullptr && bound_.counted) {
      count(-before);
    }
    return moved;
  }

  void free(void* block) noexcept {
    if (bound_.marked) {
      if (free_mark::is_set(block)) [[unlikely]] {
        abort_on_double_free(block, usable_size(block));
      }
      free_mark::set(block);
    }
    if (bound_.counted) {
      count(-usable_size(block));
    }
    bound_.library.free(block);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return bound_.library.usable_size(block);
  }
  bool trim() noexcept { return bound_.library.trim(); }

  [[nodiscard]] std::size_t live_bytes() noexcept {
    std::size_t bytes = 0;
    if (std::uint64_t epoch = 1; bound_.mallctl != nullptr) {
      std::size_t length = sizeof bytes;
      bound_.mallctl("epoch", nullptr, nullptr, &epoch, sizeof epoch);
      bound_.mallctl("stats.allocated", &bytes, &length, nullptr, 0);
    } else if (bound_.property != nullptr) {
      bound_.property("generic.current_allocated_bytes", &bytes);
    }
    for (const Share& share : shares_) {
      bytes += share.bytes.load(std::memory_order_relaxed);
    }
    // Other threads' counts may be read on different sides of one block's life.
    return bytes <= kMaxSize ? bytes : 0;
  }

 private:
  /// Threads beyond this many share a count, which is only slower.
  static constexpr unsigned kShares = 16;

  struct alignas(kThreadSpacing) Share {
    std::atomic<std::size_t> bytes{0};
  };

  static std::size_t padded(std::size_t size) noexcept { return std::max(size, kMallocAlignment); }

  void* unmarked(void* block) const noexcept {
    if (bound_.marked && block != nullptr) {
      free_mark::clear(block);
    }
    return block;
  }

  void* made(void* block) noexcept {
    if (bound_.counted && block != nullptr) {
      count(usable_size(block));
    }
    return block;
  }

  void count(std::size_t change) noexcept {
    if (std::atomic<std::size_t>& first = shares_[0].bytes; libc::has_one_thread()) {
      first.store(first.load(std::memory_order_relaxed) + change, std::memory_order_relaxed);
    } else {
      shares_[thread_number() % kShares].bytes.fetch_add(change, std::memory_order_relaxed);
    }
  }

  Binding bound_;
  std::array<Share, kShares> shares_{};
};

}  // namespace heapsmith::brug
