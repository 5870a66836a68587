#pragma once

#include <malloc.h>
#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <new>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/immortal.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/layers/top/library_heap.hpp"
#include "heapsmith/layers/utility/ansi_wrapper.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/platform/standard_error.hpp"
#include "heapsmith/preload/cxx_runtime.hpp"
#include "heapsmith/preload/helper_thread.hpp"
#include "heapsmith/preload/old_libc.hpp"
#include "heapsmith/preload/owner.hpp"
#include "heapsmith/preload/plugins.hpp"
#include "heapsmith/preload/reports.hpp"

namespace heapsmith::preload {

/// The one heap of a preloaded library, and its life in the process.
template <class Chosen>
class [[gnu::visibility("hidden")]] Surface {
  static_assert(Heap<Chosen>,
                "HEAPSMITH_PRELOAD needs a heap: malloc(size), a noexcept free(block), and the constants "
                "alignment and thread_safe.");
  static_assert(Chosen::thread_safe,
                "A preloaded heap serves every thread, so it must be thread-safe: add LockedHeap.");
  static_assert(
      !UsesMalloc<Chosen>,
      "A preloaded heap is malloc, so over MallocHeap it would call itself: use NextHeap or MmapHeap.");

  static constexpr bool kHasShortcut = ObjectHeap<Chosen> ? ObjectShortcutHeap<Chosen> : ShortcutHeap<Chosen>;

  static constinit inline Immortal<ANSIWrapper<Chosen>> storage_;
  /// 1 once `start` has found that `malloc`, and `new` and `delete` for objects and arrays, are all this
  /// library's. A call of one of those through the dynamic linker would then only come back here.
  static constinit inline std::atomic<unsigned char> unreplaced_{0};

  static constinit inline bool started_ = false;

  [[gnu::always_inline]] static bool is_unreplaced() noexcept {
    return __builtin_expect(static_cast<long>(processor::equals<1>(unreplaced_)), 1) != 0;
  }

  [[gnu::cold]] static void prepare_fork() noexcept {
    Helper::leave_for_fork();
    Plugins::before_fork();
    before_fork(heap());
    Helper::before_fork();
  }

  static void finish_fork(bool in_child) noexcept {
    Helper::after_fork(in_child);
    after_fork(heap(), in_child);
    Plugins::after_fork();
    if (in_child) {
      StandardError::drop_copy();
    }
  }

  template <Owner::Aligner Called>
  static void* aligned(std::size_t size, std::size_t boundary) noexcept {
    const auto ours = [=] { return heap().malloc_aligned(size, boundary); };
    if (!Owner::known_to_be_us()) {
      return Owner::aligned<Called>(boundary, size, ours);
    }
    // Valgrind takes over `memalign` where it stands, and not all of its kin. A program's own `memalign`
    // may be made of those.
    const bool forwards = Called == Owner::Aligner::other && !is_replaced(global(&::memalign));
    return forwards ? global(&::memalign)(boundary, size) : ours();
  }

  /// One try, with no new-handler.
  [[gnu::always_inline]] static void* attempt_new(std::size_t size) noexcept {
    return Owner::known_to_be_us() ? heap().new_object(size, 0) : new_by_owner(size, 0);
  }

  static void* attempt_new(std::size_t size, std::align_val_t alignment) noexcept {
    const auto boundary = static_cast<std::size_t>(alignment);
    if (!is_power_of_two(boundary)) {
      return global(&::memalign)(boundary, size);
    }
    return Owner::known_to_be_us() ? heap().new_object(size, boundary) : new_by_owner(size, boundary);
  }

  [[gnu::noinline]] static void* new_by_owner(std::size_t size, std::size_t boundary) noexcept {
    if (!Owner::is_other()) {
      return heap().new_object(size, boundary);
    }
    size = std::max({size, boundary, std::size_t{1}});
    return boundary <= kMallocAlignment ? global(&::malloc)(size) : global(&::memalign)(boundary, size);
  }

  [[gnu::noinline]] static void delete_by_owner(void* block) noexcept {
    Owner::is_other() ? global (&::free)(block) : heap().delete_object(block);
  }

  template <class... Boundary>
  [[gnu::noinline, gnu::cold]] static void* new_after_failure(std::size_t size, RuntimeOperator& form,
                                                              Boundary... boundary) {
    return or_throw_bad_alloc(form.call(size, boundary...), [=] { return attempt_new(size, boundary...); });
  }

  [[gnu::noinline]] static void* new_in_full(std::size_t size, RuntimeOperator& form) {
    void* block = attempt_new(size);
    return block != nullptr ? block : new_after_failure(size, form);
  }

  /// Requires that `malloc` is this library's.
  [[gnu::always_inline]] static void* new_as_owner(std::size_t size, RuntimeOperator& form) {
    [[maybe_unused]] Chosen& chosen = heap();
    void* block = nullptr;
    if constexpr (!kHasShortcut) {
      block = heap().new_object(size, 0);
      return block != nullptr ? block : new_after_failure(size, form);
    } else if constexpr (ObjectHeap<Chosen>) {
      block = chosen.new_quickly(size);
    } else {
      block = chosen.malloc_quickly(size);
    }
    return block != nullptr ? block : new_in_full(size, form);
  }

 public:
  static ANSIWrapper<Chosen>& heap() noexcept { return storage_.heap; }

  /// Runs as the library's constructor, perhaps before libc has set `environ`. Under musl, and where
  /// libpthread is a library of its own, other constructors run first; so a later call does nothing.
  [[gnu::cold]] static void start(char** environment) noexcept {
    if (!started_) {
      start_for_c(environment);
      unreplaced_ = !Owner::is_other() && !new_is_replaced<>() && !delete_is_replaced<>() ? 1 : 0;
      RuntimeOperators::start();
    }
  }

  /// In its place, where `new` and `delete` are left to the C++ runtime.
  [[gnu::cold]] static void start_for_c(char** environment) noexcept {
    started_ = true;
    Filters::note_inherited(environment);
    import_from_libc_alone();
    OldLibc::adapt();
    // Not every library sees a filter come, and this is all that the simple heaps ask.
    static_cast<void>(host::mapping_allowance());
    // Before 2.24 that heap registers fork handlers, which must take its locks after ours.
    start_glibc_heap();
    pthread_atfork(prepare_fork, [] { finish_fork(false); }, [] { finish_fork(true); });
    on_start(heap(), environment);
  }

  /// Runs as the library's destructor.
  static void finish() noexcept { heapsmith::on_exit(heap()); }

  static void* calloc(std::size_t count, std::size_t size) noexcept {
    if (!Owner::known_to_be_us()) [[unlikely]] {
      return Owner::zeroed(total_size(count, size), [=] { return heap().calloc(count, size); });
    }
    return heap().calloc(count, size);
  }

  static void* reallocarray(void* block, std::size_t count, std::size_t size) noexcept {
    if (total_size(count, size) == SIZE_MAX) {
      return ansi::fail(ENOMEM);
    }
    return Owner::is_libc() ? heap().realloc(block, count * size) : global(&::realloc)(block, count * size);
  }

  static void* memalign(std::size_t boundary, std::size_t size) noexcept {
    return ansi::memalign(boundary, size, aligned<Owner::Aligner::memalign>);
  }

  static int posix_memalign(void** result, std::size_t boundary, std::size_t size) noexcept {
    return ansi::posix_memalign(result, boundary, size, aligned<Owner::Aligner::posix_memalign>);
  }

  static void* aligned_alloc(std::size_t boundary, std::size_t size) noexcept {
    return ansi::aligned_alloc(boundary, size, aligned<Owner::Aligner::other>);
  }

  static void* valloc(std::size_t size) noexcept { return aligned_alloc(page_size(), size); }

  static Usage usage() noexcept {
    Usage usage;
    add_usage(heap(), usage);
    return usage;
  }

  template <class... Boundary>
  [[gnu::always_inline]] static void* new_block(RuntimeOperator& form, std::size_t size,
                                                Boundary... boundary) {
    if constexpr (kHasShortcut && sizeof...(Boundary) == 0) {
      if (!Owner::known_to_be_us()) [[unlikely]] {
        return new_in_full(size, form);
      }
      return new_as_owner(size, form);
    } else {
      void* block = attempt_new(size, boundary...);
      return block != nullptr ? block : new_after_failure(size, form, boundary...);
    }
  }

  [[gnu::always_inline]] static void* new_array(std::size_t size) {
    return is_unreplaced() ? new_as_owner(size, RuntimeOperators::plain) : ::operator new(size);
  }

  /// A nothrow `new` must call the throwing one if the program has replaced that; the runtime's does.
  template <class... Boundary>
  static void* try_new_block(RuntimeOperator& form, std::size_t size, Boundary... boundary) noexcept {
    void* block = new_is_replaced<Boundary...>() ? nullptr : attempt_new(size, boundary...);
    return block != nullptr ? block : form.call(size, boundary..., &kNothrow);
  }

  [[gnu::always_inline]] static void delete_block(void* block) noexcept {
    Owner::known_to_be_us() ? heap().delete_object(block) : delete_by_owner(block);
  }

  /// For a form of `delete` that the standard defines as a call of `simpler`.
  [[gnu::always_inline]] static void delete_as(void (*simpler)(void*) noexcept, void* block) noexcept {
    is_unreplaced() ? heap().delete_object(block) : simpler(block);
  }
};

}  // namespace heapsmith::preload
