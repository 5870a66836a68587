#pragma once

#include <atomic>
#include <cstddef>

#include "heapsmith/layers/top/library_heap.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/errno_guard.hpp"

namespace heapsmith {

/// The allocator that would serve the program if this library were not preloaded: a later entry of
/// `LD_PRELOAD`, one that the program links, or libc's. It is found on first use. Requests get null
/// meanwhile, and always in a static program, so a composition needs some other heap to fall back on.
class [[gnu::visibility("hidden")]] NextHeap {
 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = true;
  static constexpr bool interchangeable = true;

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return get(malloc_)(size); }

  void free(void* block) noexcept { get(free_)(block); }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return resolve() ? next_.usable_size(block) : 0;
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return size <= kMaxSize && resolve() ? next_.realloc(block, size) : nullptr;
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return size <= kMaxSize && resolve() ? next_.calloc(1, size) : nullptr;
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    // musl's would call the program's `aligned_alloc`, and so come back here.
    const bool can = resolve() && (libc::kIsGlibc || !is_libc_.load(std::memory_order_relaxed));
    return can ? malloc_aligned_by(next_.posix_memalign, next_.free, size, boundary) : nullptr;
  }

  bool trim() noexcept { return resolve() && get(next_.trim.address) != nullptr && next_.trim(0) != 0; }

  /// So that the loader is not called later, when another thread may be holding its lock.
  void on_start(char** /*environment*/) noexcept { resolve(); }

  /// False where `malloc` and `malloc_usable_size` come from different libraries, as under an allocator
  /// that lacks the second: `usable_size` may then be reading a header that is not there.
  [[nodiscard]] bool knows_sizes() noexcept {
    return resolve() && knows_sizes_.load(std::memory_order_relaxed);
  }

  /// False only where there is none; or it is glibc's, and has never served a block.
  [[nodiscard]] bool may_have_blocks() noexcept {
    if (const bool exists = resolve(); !exists || !is_glibc()) {
      return exists;
    }
    const libc::HeapInfo<int> heap = next_.info();
    return (heap.arena | heap.uordblks | heap.hblks) != 0;
  }

  /// Tells glibc of a large block that another heap served and freed. Seeing such blocks is what raises
  /// glibc's trim threshold; without it, its heap shrinks and regrows far more often than it would alone.
  void learn_of_freed(std::size_t size) noexcept {
    if (size <= kGlibcLearningLimit && size / 2 >= learned_.load(std::memory_order_relaxed) && is_glibc()) {
      const ErrnoGuard keep_errno;
      learned_.store(size, std::memory_order_relaxed);
      free(malloc(size));
    }
  }

 private:
  /// glibc's DEFAULT_MMAP_THRESHOLD_MAX: it learns nothing from larger blocks.
  static constexpr std::size_t kGlibcLearningLimit = 32 * kMiB;

  /// Atomic because several threads may look a function up at once; all find the same one.
  template <class Result, class... Parameters>
  struct Function {
    using Pointer = Result (*)(Parameters...) noexcept;
    std::atomic<Pointer> address;

    Result operator()(Parameters... arguments) const noexcept { return get(address)(arguments...); }

    const void* find(const char* name) noexcept {
      void* found = without_detour(find_behind(name));
      address.store(reinterpret_cast<Pointer>(found), std::memory_order_relaxed);
      return found;
    }
  };

  struct Functions {
    Function<void*, std::size_t> malloc;
    Function<void, void*> free;
    Function<void*, std::size_t, std::size_t> calloc;
    Function<void*, void*, std::size_t> realloc;
    Function<int, void**, std::size_t, std::size_t> posix_memalign;
    Function<std::size_t, const void*> usable_size;
    Function<int, std::size_t> trim;
    Function<libc::HeapInfo<int>> info;
  };

  template <class Signature>
  static Signature* get(const std::atomic<Signature*>& address) noexcept {
    return address.load(std::memory_order_acquire);
  }

  static bool is_glibc() noexcept { return libc::kIsGlibc && is_libc_.load(std::memory_order_relaxed); }

  static bool resolve() noexcept { return resolved_.load(std::memory_order_acquire) || look_up(); }

  [[gnu::noinline, gnu::cold]] static bool look_up() noexcept {
    // Another library's `dl_iterate_phdr` may allocate.
    [[gnu::tls_model("initial-exec")]] static constinit thread_local volatile bool looking = false;
    if (looking || is_absent_.load(std::memory_order_relaxed)) {
      return false;
    }
    const ErrnoGuard keep_errno;
    looking = true;
    const void* library = library_of(next_.malloc.find("malloc"));
    if (library == nullptr) {
      is_absent_ = true;
      looking = false;
      return false;
    }
    knows_sizes_ = library == library_of(next_.usable_size.find("malloc_usable_size"));
    is_libc_ = library == library_of(find_in_libc(libc::kMark));
    next_.free.find("free");
    next_.calloc.find("calloc");
    next_.realloc.find("realloc");
    next_.posix_memalign.find("posix_memalign");
    next_.trim.find("malloc_trim");
    next_.info.find("mallinfo");
    if (!is_libc_) {
      start_glibc_heap();
    }
    looking = false;
    free_ = is_libc_ && libc::is_glibc_from("2.33") ? get(next_.free.address) : free_keeping_errno;
    malloc_ = get(next_.malloc.address);
    resolved_ = true;
    return true;
  }

  static void* first_malloc(std::size_t size) noexcept { return resolve() ? next_.malloc(size) : nullptr; }

  /// Only glibc 2.33 and later promise by themselves that `free` leaves `errno` alone.
  static void free_keeping_errno(void* block) noexcept {
    const ErrnoGuard keep_errno;
    if (resolve()) {
      next_.free(block);
    }
  }

  // The two hot calls go through pointers that are valid from the start, so they test nothing.
  static constinit inline std::atomic<void* (*)(std::size_t) noexcept> malloc_{first_malloc};
  static constinit inline std::atomic<void (*)(void*) noexcept> free_{free_keeping_errno};
  static constinit inline Functions next_{};
  static constinit inline std::atomic<bool> resolved_{false};
  static constinit inline std::atomic<bool> is_absent_{false};
  static constinit inline std::atomic<bool> knows_sizes_{false};
  static constinit inline std::atomic<bool> is_libc_{false};
  static constinit inline std::atomic<std::size_t> learned_{0};
};

}  // namespace heapsmith
