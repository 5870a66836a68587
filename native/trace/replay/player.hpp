#pragma once

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <new>
#include <span>

#include "heapsmith/driver.h"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/trace/format.hpp"
#include "script.hpp"

namespace heapsmith::trace {

struct Slot {
  void* block;
  std::uint64_t size : 63;
  std::uint64_t locked : 1;
};

/// The process's own allocator, through the function that the program called.
struct ProcessHeap {
  static void* allocate(const Event& call) noexcept {
    const std::size_t boundary = std::max(std::size_t{1} << call.alignment_bits, sizeof(void*));
    void* block = nullptr;
    switch (call.kind) {
      case Kind::calloc:
        return std::calloc(1, call.size);
      case Kind::memalign:
        return posix_memalign(&block, boundary, call.size) == 0 ? block : nullptr;
      case Kind::new_object:
        return ::operator new(call.size, std::nothrow);
      case Kind::new_aligned:
        return ::operator new(call.size, std::align_val_t{boundary}, std::nothrow);
      default:
        return std::malloc(call.size);
    }
  }

  static void* resize(const Slot& slot, std::size_t size) noexcept { return std::realloc(slot.block, size); }
  static void free(Kind kind, void* block) noexcept {
    kind == Kind::free ? std::free(block) : ::operator delete(block);
  }
  static std::byte* lock(void* block) noexcept { return static_cast<std::byte*>(block); }
  static void unlock(void* /*block*/) noexcept {}
  static bool make_room(std::size_t /*size*/) noexcept { return false; }
};

/// A driver, with what it lacks made up from what it has.
struct DrivenHeap {
  heapsmith_driver driver;
  std::uint64_t hook_calls = 0;
  std::uint64_t hook_nanoseconds = 0;

  [[nodiscard]] void* allocate(const Event& call) const noexcept {
    const std::size_t boundary = std::size_t{1} << call.alignment_bits;
    if (boundary > kMallocAlignment) {
      return driver.malloc_aligned != nullptr ? driver.malloc_aligned(driver.heap, call.size, boundary)
                                              : driver.malloc(driver.heap, call.size + boundary);
    }
    if (call.kind == Kind::calloc && driver.malloc_zeroed != nullptr) {
      return driver.malloc_zeroed(driver.heap, call.size);
    }
    void* block = driver.malloc(driver.heap, call.size);
    if (call.kind == Kind::calloc && block != nullptr) {
      std::memset(lock(block), 0, call.size);
      unlock(block);
    }
    return block;
  }

  [[nodiscard]] void* resize(const Slot& slot, std::size_t size) const noexcept {
    if (driver.resize != nullptr) {
      return driver.resize(driver.heap, slot.block, size);
    }
    void* block = driver.malloc(driver.heap, size);
    if (block != nullptr) {
      std::memcpy(lock(block), lock(slot.block), std::min<std::size_t>(size, slot.size));
      unlock(block);
      unlock(slot.block);
      driver.free(driver.heap, slot.block);
    }
    return block;
  }

  void free(Kind /*kind*/, void* block) const noexcept { driver.free(driver.heap, block); }

  std::byte* lock(void* block) const noexcept {
    return static_cast<std::byte*>(driver.lock != nullptr ? driver.lock(driver.heap, block) : block);
  }

  void unlock(void* block) const noexcept {
    if (driver.unlock != nullptr) {
      driver.unlock(driver.heap, block);
    }
  }

  bool make_room(std::size_t size) noexcept {
    const std::uint64_t start = host::nanoseconds();
    const bool again = driver.out_of_memory != nullptr && driver.out_of_memory(driver.heap, size) != 0;
    hook_calls += driver.out_of_memory != nullptr ? 1 : 0;
    hook_nanoseconds += host::nanoseconds() - start;
    return again;
  }
};

/// Makes the calls of a script, whose addresses number the slots.
template <class H>
class Player {
 public:
  Player(H& heap, std::span<Slot> slots) noexcept : heap_(heap), slots_(slots) {}

  /// False for want of memory. `around(call)` must make the call; the writing to new memory comes after that.
  template <class Around>
  [[gnu::always_inline]] bool play(Event event, Around around) noexcept {
    Slot& slot = slots_[slot_of(event)];
    if (frees(event.kind)) {
      around([&] { heap_.free(event.kind, slot.block); });
      slot = {};
    } else if (event.kind >= Kind::lock) {
      slot.locked = event.kind == Kind::lock ? 1 : 0;
      event.kind == Kind::lock ? static_cast<void>(heap_.lock(slot.block)) : heap_.unlock(slot.block);
    } else {
      event.size = std::max<std::uint64_t>(event.size, 1);
      void* block = nullptr;
      around([&] {
        block = attempt(event, slot);
        block = block == nullptr && heap_.make_room(event.size) ? attempt(event, slot) : block;
      });
      if (block == nullptr) [[unlikely]] {
        return false;
      }
      write_to(block, slot.size, event.size);
      slot = {block, event.size, 0};
    }
    return true;
  }

 private:
  [[gnu::always_inline]] void* attempt(const Event& call, const Slot& slot) noexcept {
    return call.kind == Kind::realloc ? heap_.resize(slot, call.size) : heap_.allocate(call);
  }

  /// A byte in each new page, as a program that uses its blocks must.
  [[gnu::always_inline]] void write_to(void* block, std::size_t from, std::size_t size) noexcept {
    volatile std::byte* bytes = heap_.lock(block);
    for (std::size_t offset = from; offset < size; offset += kPageSize) {
      bytes[offset] = std::byte{1};
    }
    bytes[size - 1] = std::byte{1};
    heap_.unlock(block);
  }

  H& heap_;
  std::span<Slot> slots_;
};

}  // namespace heapsmith::trace
