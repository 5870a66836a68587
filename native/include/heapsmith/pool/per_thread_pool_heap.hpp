#pragma once

#include <pthread.h>

#include <algorithm>
#include <cstddef>
#include <new>
#include <utility>

#include "heapsmith/core/errno_guard.hpp"
#include "heapsmith/core/immortal.hpp"
#include "heapsmith/core/lock.hpp"
#include "heapsmith/core/thread_local.hpp"
#include "heapsmith/core/usage.hpp"
#include "heapsmith/pool/thread_pools.hpp"

namespace heapsmith {

/// Linked pools for each thread, for sizes up to 1 KiB. All objects of this type are one heap, which lasts
/// as long as the process; code that holds it must not be unloaded.
///
/// A page has one owner, which alone touches it and needs no lock. Another thread posts what it frees to
/// the owner's inbox. The pages of a thread that ends become orphans, which the lock guards, until some
/// thread needs one.
class PerThreadPoolHeap {
  using Pools = pool::ThreadPools;
  using Page = Pools::Page;
  using Lists = Pools::Lists;

 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = true;
  static constexpr bool interchangeable = true;
  static constexpr std::size_t largest = kLargestClass<Pools::Classes>;

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    return size <= largest ? take(size <= sizeof(void*) ? sizeof(void*) : align_up(size, alignment))
                           : nullptr;
  }

  /// A boundary below 16 can spare 8 bytes.
  [[nodiscard, gnu::always_inline]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return std::max(size, boundary) <= largest
               ? take(align_up(std::max<std::size_t>(size, 1), std::max(boundary, sizeof(void*))))
               : nullptr;
  }

  [[gnu::always_inline]] void free(void* block) noexcept { give(block); }
  [[nodiscard, gnu::always_inline]] bool owns(const void* block) noexcept {
    return shared().pages.owns(block);
  }
  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Page::of(block).slot_size; }

  /// Takes in what other threads have freed for this one. Taking a new page does that too.
  void collect() noexcept {
    if (own_ != nullptr && !own_->inbox.empty()) [[unlikely]] {
      collect_own();
    }
  }

  /// Of the threads' current pages, only the caller's can go.
  bool trim() noexcept {
    collect();
    return locked([] {
      if (own_ != nullptr) {
        std::ranges::for_each(own_->lists, [](Lists& lists) { release(lists.put_down()); });
      }
      return shared().pages.trim();
    });
  }

  /// In whole pages.
  void add_usage(Usage& usage) noexcept {
    usage.live += locked([] { return shared().pages.used_bytes(); });
  }

  // The pools of the threads that a fork leaves behind may be half changed, so the child never reads them.
  void before_fork() noexcept { shared().lock.before_fork(); }
  void after_fork(bool /*in_child*/) noexcept { shared().lock.after_fork(); }

  /// Calls `action(PageHeap<>&)` under the lock.
  template <class Action>
  auto with_pages(Action action) noexcept {
    return locked([&] { return action(shared().pages); });
  }

 private:
  /// A pool with this many pages wastes little if its last is resident and empty.
  static constexpr std::size_t kDensePages = 8;

  struct Shared {
    PageHeap<> pages;
    Lock lock;
    Pools* idle = nullptr;
    pthread_key_t key = 0;
    bool has_key = false;
    Pools orphans{give_under_lock};
  };

  /// A template, since `Shared` cannot be initialised until this class is complete.
  template <class State>
  static constinit inline Immortal<State> storage_;

  static Shared& shared() noexcept { return storage_<Shared>.heap; }

  template <class Action>
  static auto locked(Action action) noexcept -> decltype(action()) {
    return shared().lock.around(action);
  }

  [[gnu::always_inline]] static void* take(std::size_t slot_size) noexcept {
    void* slot = own_ != nullptr ? own_->of(slot_size).take() : nullptr;
    return slot != nullptr ? slot : take_further(slot_size);
  }

  [[gnu::always_inline]] static void give(void* slot) noexcept {
    Page& page = Page::of(slot);
    if (page.owner.load(std::memory_order_relaxed) != own_) [[unlikely]] {
      give_to_other(page, slot);
    } else if (Lists::give(page, slot)) [[unlikely]] {
      settle(page);
    }
  }

  [[gnu::noinline]] static void collect_own() noexcept {
    own_->inbox.collect(false, [](void* slot) { give(slot); });
  }

  [[gnu::noinline]] static void* take_further(std::size_t slot_size) noexcept {
    if (own_ == nullptr && (ended_ || !begin_thread())) {
      return locked([=] { return take_as_orphan(slot_size); });
    }
    if (!own_->inbox.empty()) {
      collect_own();
    }
    Lists& lists = own_->of(slot_size);
    void* slot = lists.take();
    slot = slot != nullptr ? slot : lists.take_further();
    while (slot == nullptr) {
      Page* page = locked([&] { return page_for(*own_, slot_size); });
      if (page == nullptr) {
        break;
      }
      slot = lists.start(*page);
    }
    return slot;
  }

  [[gnu::noinline]] static void settle(Page& page) noexcept {
    if (own_->of(page.slot_size).settle(page)) {
      locked([&] { release(&page); });
    }
  }

  [[gnu::noinline]] static void give_to_other(Page& page, void* slot) noexcept {
    for (bool done = false; !done;) {
      auto* owner = static_cast<Pools*>(page.owner.load(std::memory_order_acquire));
      done = owner->give_now != nullptr ? owner->give_now(page, slot) : owner->inbox.post(slot);
    }
  }

  static bool give_under_lock(Page& page, void* slot) noexcept {
    return locked([&] { return give_to_orphan(page, slot); });
  }

  static bool begin_thread() noexcept {
    own_ = locked([] { return idle_pools(); });
    // This may allocate, and so comes after `own_` is set.
    const ErrnoGuard keep_errno;
    if (Pools* pools = own_; pools != nullptr && pthread_setspecific(shared().key, pools) != 0) {
      end_thread(pools);
    }
    return own_ != nullptr;
  }

  /// The owner changes before the inbox closes, so a thread whose post is refused finds the new one.
  static void end_thread(void* /*pools*/) noexcept {
    Pools& pools = *std::exchange(own_, nullptr);
    ended_ = true;
    locked([&] { std::ranges::for_each(pools.lists, make_orphans); });
    pools.inbox.collect(true, [](void* slot) { give(slot); });
    locked([&] { pools.next_idle = std::exchange(shared().idle, &pools); });
  }

  // The rest require the lock.

  static void release(Page* page) noexcept {
    if (page != nullptr) {
      shared().pages.free(page->memory());
    }
  }

  static Pools* idle_pools() noexcept {
    Shared& all = shared();
    all.has_key = all.has_key || pthread_key_create(&all.key, end_thread) == 0;
    if (Pools* pools = all.idle) {
      all.idle = pools->next_idle;
      pools->inbox.open();
      return pools;
    }
    void* memory = all.has_key ? pages::map(align_up(sizeof(Pools), kPageSize)) : nullptr;
    return memory != nullptr ? new (memory) Pools : nullptr;
  }

  static Page* page_for(Pools& pools, std::size_t slot_size) noexcept {
    Page* page = shared().orphans.of(slot_size).take_roomy();
    if (page == nullptr) {
      void* memory = shared().pages.take(pools.of(slot_size).pages() >= kDensePages);
      page = memory != nullptr ? &Page::create(memory, slot_size) : nullptr;
    }
    if (page != nullptr) {
      page->owner.store(&pools, std::memory_order_release);
    }
    return page;
  }

  static void make_orphans(Lists& lists) noexcept {
    release(lists.put_down());
    while (Page* page = lists.take_any()) {
      shared().orphans.of(page->slot_size).insert(*page);
      page->owner.store(&shared().orphans, std::memory_order_release);
    }
  }

  /// For a thread that is ending. No orphan stays current, so that any can be adopted.
  static void* take_as_orphan(std::size_t slot_size) noexcept {
    Lists& lists = shared().orphans.of(slot_size);
    void* slot = lists.take_further();
    if (Page* page = slot == nullptr ? page_for(shared().orphans, slot_size) : nullptr) {
      slot = lists.start(*page);
    }
    release(lists.put_down());
    return slot;
  }

  /// False if some thread has adopted the page meanwhile. The one that frees does not: it may never
  /// allocate that size, and would keep the page from those that do.
  static bool give_to_orphan(Page& page, void* slot) noexcept {
    const bool orphan = page.owner.load(std::memory_order_relaxed) == &shared().orphans;
    if (orphan && Lists::give(page, slot) && shared().orphans.of(page.slot_size).settle(page)) {
      release(&page);
    }
    return orphan;
  }

  static inline HEAPSMITH_THREAD_LOCAL Pools* own_ = nullptr;
  static inline HEAPSMITH_THREAD_LOCAL bool ended_ = false;
};

}  // namespace heapsmith
