#pragma once

// The other ways in which a program gets memory: its allocator's own functions, and mappings. Each goes on to
// the function that it stands in front of, and is recorded unless an allocator is the caller.

#include <sys/mman.h>

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <new>

#include "heapsmith/preload/base_functions.hpp"
#include "heapsmith/preload/symbols.hpp"
#include "recorder.hpp"

namespace heapsmith::trace {

/// The loaded libraries that define `malloc`, this one included.
class [[gnu::visibility("hidden")]] Allocators {
 public:
  static bool contain(const void* code) noexcept {
    if (!listed_.load(std::memory_order_acquire)) {
      return FirstObjects::any(
          [&](const LoadedObject& object) { return object.contains(code) && object.defines("malloc"); });
    }
    return std::ranges::any_of(std::span(objects_).first(count_),
                               [&](const LoadedObject& object) { return object.contains(code); });
  }

  /// Makes `contain` quick. Requires that this is the only call.
  static void list() noexcept {
    FirstObjects::any([](const LoadedObject& object) {
      if (object.defines("malloc")) {
        objects_[count_++] = object;
      }
      return count_ == objects_.size();
    });
    listed_.store(true, std::memory_order_release);
  }

 private:
  static constinit inline std::array<LoadedObject, 8> objects_{};
  static constinit inline std::size_t count_ = 0;
  static constinit inline std::atomic<bool> listed_{false};
};

/// A function of jemalloc, tcmalloc or mimalloc. Heapsmith's other libraries have them only to pass calls on.
template <class Signature>
class [[gnu::visibility("hidden")]] BaseFunction {
 public:
  constexpr explicit BaseFunction(const char* name) noexcept : name_(name), next_(name) {}

  /// Null where there is no such allocator.
  Signature* get() noexcept {
    if (!looked_.load(std::memory_order_acquire)) [[unlikely]] {
      exists_ = FirstObjects::find(
                    name_, [](const LoadedObject& object) { return !preload::is_ours(object); }) != nullptr;
      looked_ = true;
    }
    return exists_.load(std::memory_order_relaxed) ? next_.get() : nullptr;
  }

 private:
  const char* name_;
  preload::Wrapped<Signature> next_;
  std::atomic<bool> looked_{false};
  std::atomic<bool> exists_{false};
};

struct Request {
  std::size_t size;
  std::size_t boundary = 1;
  bool zeroed = false;
  bool throws = false;
};

template <class Surface>
class [[gnu::visibility("hidden")]] OtherCalls {
  using Own = preload::BaseFunctions<Surface>;

  static Recorder& recorder() noexcept { return Surface::heap().recorder(); }

 public:
  using Maker = void*(std::size_t, std::size_t, std::size_t);

  /// A function that frees, resizes or sizes a block. `Ours` does the same through `malloc` and its kin.
  template <typename Own::Function* Ours, bool InPlace>
  static std::uintptr_t on_block(typename Own::Function* theirs, const void* caller, void* block,
                                 std::size_t first, std::size_t second, std::size_t third) noexcept {
    if (theirs == nullptr || (block != nullptr && Surface::heap().holds(block))) {
      return Ours(block, first, second, third);
    }
    const auto call = [=] { return theirs(block, first, second, third); };
    if ((Ours == &Own::size && !InPlace) || Allocators::contain(caller)) {
      return call();
    }
    if (Ours == &Own::free || (Ours == &Own::resize && first == 0 && block != nullptr)) {
      if (block != nullptr && Recorder::may_follow(block)) {
        recorder().freeing(Kind::free, block);
      }
      return call();
    }
    if constexpr (InPlace) {
      const std::size_t size = call();
      return size >= first && recorder().resizing(block, size, [=] { return block; }) == nullptr ? 0 : size;
    }
    const std::size_t size = Ours == &Own::resize_array ? total_size(first, second) : first;
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    const auto resize = [=] { return reinterpret_cast<void*>(call()); };
    return address_of(block != nullptr ? recorder().resizing(block, size, resize)
                                       : Surface::heap().made(Kind::malloc, resize(), size));
  }

  static void* make(Maker* theirs, const void* caller, Request request, std::size_t first, std::size_t second,
                    std::size_t third) {
    if (theirs == nullptr) {
      void* block = request.throws ? ::operator new(request.size)
                                   : preload::global(&::memalign)(request.boundary, request.size);
      return block != nullptr && request.zeroed ? std::memset(block, 0, request.size) : block;
    }
    void* block = theirs(first, second, third);
    if (Allocators::contain(caller)) {
      return block;
    }
    const Kind plain = request.zeroed ? Kind::calloc : Kind::malloc;
    return request.boundary > kMallocAlignment
               ? Surface::heap().made(Kind::memalign, block, request.size, request.boundary)
               : Surface::heap().made(plain, block, request.size);
  }

  static void* mmap(const void* caller, void* wanted, std::size_t length, int protection, int flags, int file,
                    off_t offset) noexcept {
    static constinit preload::Wrapped<void*(void*, std::size_t, int, int, int, off_t)> next{"mmap"};
    void* start = next.get()(wanted, length, protection, flags, file, offset);
    if (start != MAP_FAILED && !Allocators::contain(caller)) {
      recorder().changed(protection == PROT_NONE ? Change::reserve : Change::map, start, length);
    }
    return start;
  }

  /// It is written first, because another thread may get the addresses at once.
  static int munmap(const void* caller, void* start, std::size_t length) noexcept {
    static constinit preload::Wrapped<int(void*, std::size_t)> next{"munmap"};
    if (!Allocators::contain(caller) && is_aligned(start, kPageSize) && length <= kMaxSize) {
      recorder().changed(Change::unmap, start, length);
    }
    return next.get()(start, length);
  }

  static void* mremap(const void* caller, void* start, std::size_t length, std::size_t new_length, int flags,
                      void* wanted) noexcept {
    static constinit preload::Wrapped<void*(void*, std::size_t, std::size_t, int, ...)> next{"mremap"};
    void* moved = next.get()(start, length, new_length, flags, wanted);
    if (moved != MAP_FAILED && !Allocators::contain(caller)) {
      recorder().changed(Change::unmap, start, (flags & kernel::kKeepOldMapping) == 0 ? length : 0);
      recorder().changed(Change::map, moved, new_length);
    }
    return moved;
  }

  /// Only the pages that it adds or takes away in whole count.
  static void* sbrk(const void* caller, std::intptr_t change) noexcept {
    static constinit preload::Wrapped<void*(std::intptr_t)> next{"sbrk"};
    auto* before = static_cast<std::byte*>(next.get()(change));
    if (before != MAP_FAILED && !Allocators::contain(caller)) {
      const auto page_from = [](std::byte* place) { return place + padding_to(place, kPageSize); };
      const auto [start, end] = std::minmax({page_from(before), page_from(before + change)});
      if (start != end) {
        recorder().changed(change > 0 ? Change::map : Change::unmap, start,
                           static_cast<std::size_t>(end - start));
      }
    }
    return before;
  }

  static int mprotect(const void* caller, void* start, std::size_t length, int protection) noexcept {
    static constinit preload::Wrapped<int(void*, std::size_t, int)> next{"mprotect"};
    const int result = next.get()(start, length, protection);
    if (result == 0 && !Allocators::contain(caller)) {
      recorder().changed(protection == PROT_NONE ? Change::close : Change::open, start, length);
    }
    return result;
  }
};

}  // namespace heapsmith::trace
