#pragma once

#include <pthread.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <utility>

#include "heapsmith/core/free_mark.hpp"
#include "heapsmith/core/immortal.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/core/size_classes.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"
#include "heapsmith/platform/errno_guard.hpp"
#include "heapsmith/platform/thread_key.hpp"
#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith {

/// A short list of freed blocks for each size class and each thread, which takes no lock, in front of the
/// thread-safe heap `Shared`. `Peek(block)` gives a live block's usable size with no lock, or a size outside
/// the classes to leave a block to `Shared`. A block in a list has a free mark, so a second free aborts.
///
/// All objects of this type are one heap, which lasts as long as the process.
template <SizeClasses Classes, std::size_t (*Peek)(const void*) noexcept, SizingHeap Shared>
class ThreadListsHeap : public FactsOf<Shared> {
  static_assert(Shared::thread_safe, "Every thread's lists reach the same parent: add LockedHeap.");
  static_assert(Classes::size_of(0) >= free_mark::kSmallestBlock, "A listed block holds a link and a mark.");

 public:
  static constexpr bool thread_safe = true;
  static constexpr bool interchangeable = true;
  static constexpr bool shares_parent = true;

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    void* block = size <= kLargest ? take(own_->lists[Classes::at_least(size)]) : nullptr;
    return block != nullptr ? block : malloc_on_miss(size);
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    if (size > kLargest) {
      return pass([=] { return heapsmith::malloc_zeroed(shared(), size); });
    }
    void* block = malloc(size);
    return block != nullptr ? std::memset(block, 0, unbounded(size)) : nullptr;
  }

  [[gnu::always_inline]] void free(void* block) noexcept {
    if (const std::size_t size = listed_size(block); size > 0) [[likely]] {
      if (List& list = own_->lists[Classes::at_most(size)]; list.room > 0) [[likely]] {
        std::memcpy(block, static_cast<const void*>(&list.first), sizeof list.first);
        free_mark::set(block);
        list = {block, list.room - 1};
        return;
      }
    }
    free_on_miss(block);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    const std::size_t size = listed_size(block);
    return size > 0 ? size : shared().usable_size(block);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return listed_size(block) > 0 ? resize_by_copy(*this, block, size)
                                  : pass([=] { return heapsmith::resize(shared(), block, size); });
  }

  /// Other threads keep their lists.
  bool trim() noexcept {
    const bool emptied = empty(*own_);
    return heapsmith::trim(shared()) || emptied;
  }

  /// The blocks in other threads' lists count as live, as those of glibc's do.
  void add_usage(Usage& usage) noexcept {
    empty(*own_);
    heapsmith::add_usage(shared(), usage);
  }

  void before_fork() noexcept { heapsmith::before_fork(shared()); }
  void after_fork(bool in_child) noexcept { heapsmith::after_fork(shared(), in_child); }
  void on_start(char** environment) noexcept { heapsmith::on_start(shared(), environment); }
  void on_exit() noexcept { heapsmith::on_exit(shared()); }

 private:
  static constexpr std::size_t kLargest = kLargestClass<Classes>;
  /// A random mix of calls then misses one time in 32.
  static constexpr std::size_t kListLength = 31;
  /// A thread gets lists after this many requests, so that one with a few objects costs no more than those.
  static constexpr std::uint8_t kRequestsBeforeLists = 16;
  static constexpr std::uint8_t kEnded = UINT8_MAX;

  struct List {
    void* first = nullptr;
    std::size_t room = 0;
  };

  struct Lists {
    std::array<List, Classes::count> lists{};
  };

  static Shared& shared() noexcept { return storage_.heap; }

  /// 0 for a block that no list takes. Aborts on a small one that is free.
  [[gnu::always_inline]] static std::size_t listed_size(const void* block) noexcept {
    const std::size_t size = is_aligned(block, Shared::alignment) ? Peek(block) : 0;
    if (size - Classes::size_of(0) > kLargest - Classes::size_of(0)) [[unlikely]] {
      return 0;
    }
    if (free_mark::is_set(block)) [[unlikely]] {
      abort_on_double_free(block, size);
    }
    return size;
  }

  [[gnu::always_inline]] static void* take(List& list) noexcept {
    void* block = list.first;
    if (block != nullptr) [[likely]] {
      std::memcpy(static_cast<void*>(&list.first), block, sizeof list.first);
      ++list.room;
      free_mark::clear(block);
    }
    return block;
  }

  [[gnu::noinline]] static bool empty(Lists& own) noexcept {
    bool any = false;
    for (List& list : own.lists) {
      for (void* block = take(list); block != nullptr; block = take(list)) {
        shared().free(block);
        any = true;
      }
    }
    return any;
  }

  /// Gives `allocate()`. If that fails, this thread's lists give way first.
  template <class Allocate>
  [[gnu::always_inline]] static void* pass(Allocate allocate) noexcept {
    void* block = allocate();
    return block == nullptr && empty(*own_) ? again(allocate) : block;
  }

  template <class Allocate>
  [[gnu::noinline, gnu::cold]] static void* again(Allocate allocate) noexcept {
    return allocate();
  }

  [[gnu::noinline]] static void* malloc_on_miss(std::size_t size) noexcept {
    if (own_ == &no_lists_) [[unlikely]] {
      count_request_without_lists();
    }
    return pass(
        [=] { return shared().malloc(size <= kLargest ? Classes::size_of(Classes::at_least(size)) : size); });
  }

  [[gnu::noinline]] static void free_on_miss(void* block) noexcept { shared().free(block); }

  /// Only requests count: libc frees a few blocks after the destructors have run, and lists that those calls
  /// began would never end.
  [[gnu::noinline]] static void count_request_without_lists() noexcept {
    requests_ += requests_ != kEnded ? 1 : 0;
    if (requests_ != kRequestsBeforeLists) {
      return;
    }
    const ErrnoGuard keep_errno;
    requests_ = 0;
    if (!key_.prepare()) {
      return;
    }
    if (void* memory = shared().malloc(sizeof(Lists))) {
      auto* own = new (memory) Lists;
      own->lists.fill({nullptr, kListLength});
      own_ = own;
      // This may allocate, and so comes after `own_` is set.
      if (!key_.set(own)) {
        end_thread(own);
      }
    }
  }

  static void end_thread(void* own) noexcept {
    own_ = &no_lists_;
    requests_ = kEnded;
    empty(*static_cast<Lists*>(own));
    shared().free(own);
  }

  static constinit inline Immortal<Shared> storage_;
  /// Always empty and always full, so that a thread with no lists needs no test of its own.
  static constinit inline Lists no_lists_{};
  static constinit inline ThreadKey key_{end_thread};
  static inline HEAPSMITH_THREAD_LOCAL Lists* own_ = &no_lists_;
  static inline HEAPSMITH_THREAD_LOCAL std::uint8_t requests_ = 0;
};

}  // namespace heapsmith
