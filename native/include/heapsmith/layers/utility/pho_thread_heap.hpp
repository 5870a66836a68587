#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <new>
#include <utility>

#include "heapsmith/layers/utility/thread_slots.hpp"
#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// Private heaps with ownership, after Berger and others' Hoard paper: a thread allocates from its own
/// heap, and a block goes back to the heap that made it, which a 16-byte header names. Another thread's
/// frees are batched, so the two do not fight over the owner's lock.
template <Heap Inner, std::size_t Slots = kDefaultThreadSlots>
class PHOThreadHeap : public FactsOf<Inner> {
  static_assert(Inner::alignment >= alignof(void*),
                "PHOThreadHeap needs blocks that are aligned for a pointer.");

 public:
  static constexpr std::size_t alignment = std::min(Inner::alignment, kMallocAlignment);
  static constexpr bool thread_safe = true;

  constexpr PHOThreadHeap() noexcept = default;
  ~PHOThreadHeap() { deliver_all(); }

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    return place(slots_.own_index(), size, [](Inner& heap, std::size_t gross) { return heap.malloc(gross); });
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return place(slots_.own_index(), size, heapsmith::malloc_zeroed<Inner>);
  }

  void free(void* block) noexcept {
    auto& header = header_before<Header>(block);
    if (header.owner == slots_.own_index()) [[likely]] {
      slots_.with(header.owner, [&](Inner& heap) { heap.free(&header); });
    } else {
      send_home(header);
    }
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return header_before<Header>(block).size;
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    auto& header = header_before<Header>(block);
    void* moved = place(header.owner, size, [&](Inner& heap, std::size_t gross) {
      return heapsmith::resize(heap, &header, gross);
    });
    return moved != nullptr ? moved : resize_by_copy(*this, block, size);
  }

  bool trim() noexcept {
    deliver_all();
    return slots_.trim();
  }

  void add_usage(Usage& usage) noexcept { slots_.add_usage(usage); }
  void before_fork() noexcept { slots_.before_fork(); }
  void after_fork(bool in_child) noexcept { slots_.after_fork(in_child); }
  void on_start(char** environment) noexcept { slots_.on_start(environment); }

  void on_exit() noexcept {
    deliver_all();
    slots_.on_exit();
  }

 private:
  /// The most that waits for each owner: a few hundred small blocks for each taking of its lock.
  static constexpr std::size_t kBatchBytes = 32 * kKiB;

  struct Header {
    std::size_t size;
    union {
      std::size_t owner;
      Header* next_sent;
    };
  };

  struct alignas(kThreadSpacing) Mailbox {
    std::atomic<Header*> sent{nullptr};
    std::atomic<std::size_t> bytes{0};
  };

  template <class Allocate>
  void* place(std::size_t owner, std::size_t size, Allocate allocate) noexcept {
    if (size > kMaxSize) {
      return nullptr;
    }
    const std::size_t gross = sizeof(Header) + std::max<std::size_t>(size, 1);
    void* memory = slots_.with(owner, [&](Inner& heap) { return allocate(heap, gross); });
    return memory != nullptr ? new (memory) Header{size, {owner}} + 1 : nullptr;
  }

  /// Whoever fills a batch delivers it, so an owner that is idle or has ended holds nothing up.
  [[gnu::noinline]] void send_home(Header& header) noexcept {
    const std::size_t owner = header.owner;
    const std::size_t bytes = sizeof(Header) + header.size;
    Mailbox& mailbox = mailboxes_[owner];
    Header* next = mailbox.sent.load(std::memory_order_relaxed);
    do {
      header.next_sent = next;
    } while (!mailbox.sent.compare_exchange_weak(next, &header));
    if (mailbox.bytes.fetch_add(bytes) + bytes >= kBatchBytes) {
      deliver(owner);
    }
  }

  void deliver(std::size_t owner) noexcept {
    slots_.with(owner, [&mailbox = mailboxes_[owner]](Inner& heap) {
      mailbox.bytes = 0;
      for (Header* header = mailbox.sent.exchange(nullptr); header != nullptr;) {
        heap.free(std::exchange(header, header->next_sent));
      }
    });
  }

  void deliver_all() noexcept {
    for (std::size_t owner = 0; owner < Slots; ++owner) {
      deliver(owner);
    }
  }

  ThreadSlots<Inner, Slots> slots_;
  std::array<Mailbox, Slots> mailboxes_{};
};

}  // namespace heapsmith
