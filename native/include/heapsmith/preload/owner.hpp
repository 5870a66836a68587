#pragma once

// The owner is whoever defines the `malloc` that the program gets. Where that is not this library, the owner
// may lack some of the functions that this library exports, and a block from those would reach the owner's
// `free`. So those functions go to the owner's nearest one.

#include <malloc.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdlib>
#include <cstring>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::preload {

class [[gnu::visibility("hidden")]] Owner {
 public:
  /// False as well until `is_other` has looked, so that a fast path needs this one test.
  [[gnu::always_inline]] static bool known_to_be_us() noexcept {
    return __builtin_expect(static_cast<long>(processor::equals<kUs>(state_)), 1) != 0;
  }

  static bool is_other() noexcept {
    if (state_.load(std::memory_order_acquire) == kUnknown) {
      look();
    }
    return state_.load(std::memory_order_acquire) == kOther;
  }

  /// libc has every function, so a call that reaches this library then has come through a handle on it.
  static bool is_libc() noexcept { return !known_to_be_us() && is_other() && is_libc_; }

  /// For `calloc`. An owner that has its own calls this one only to pass a request on.
  template <class Ours>
  [[gnu::noinline]] static void* zeroed(std::size_t size, Ours ours) noexcept {
    const auto theirs = [size] {
      void* block = global(&::malloc)(size);
      return block != nullptr ? std::memset(block, 0, size) : nullptr;
    };
    return is_other() && !has_calloc_ ? once_through(theirs, ours) : ours();
  }

  enum class Aligner : unsigned char { memalign, posix_memalign, other };

  /// The same for the aligned functions; `Called` says which. Requires a power of two from 16 up.
  template <Aligner Called, class Ours>
  [[gnu::noinline]] static void* aligned(std::size_t boundary, std::size_t size, Ours ours) noexcept {
    const bool is_ours = !is_other() || is_libc() || inside_ ||
                         (Called == Aligner::memalign && memalign_ != nullptr) ||
                         (Called == Aligner::posix_memalign && posix_memalign_ != nullptr) ||
                         (memalign_ == nullptr && posix_memalign_ == nullptr && aligned_alloc_ == nullptr &&
                          boundary > kMallocAlignment);
    return is_ours ? ours() : aligned_by_owner(boundary, size);
  }

 private:
  static constexpr unsigned char kUnknown = 0;
  static constexpr unsigned char kUs = 1;
  static constexpr unsigned char kOther = 2;

  using Memalign = void* (*)(std::size_t, std::size_t);
  using PosixMemalign = int (*)(void**, std::size_t, std::size_t);

  /// Apart, so that its variables are not on the stack above this library's own heap.
  [[gnu::noinline]] static void* aligned_by_owner(std::size_t boundary, std::size_t size) noexcept {
    const auto theirs = [&]() -> void* {
      if (memalign_ != nullptr) {
        return memalign_.load()(boundary, size);
      }
      if (void* block = nullptr; posix_memalign_ != nullptr) {
        const int error = posix_memalign_.load()(&block, boundary, size);
        errno = error != 0 ? error : errno;
        return block;
      }
      if (aligned_alloc_ != nullptr) {
        return aligned_alloc_.load()(boundary, size <= kMaxSize ? align_up(size, boundary) : size);
      }
      return global(&::malloc)(std::max(size, boundary));
    };
    inside_ = true;
    void* block = theirs();
    inside_ = false;
    return block;
  }

  /// Gives `theirs()`, which calls the owner; or `ours()` if the owner is what has called this library.
  template <class Theirs, class Ours>
  static void* once_through(Theirs theirs, Ours ours) noexcept {
    if (inside_) {
      return ours();
    }
    inside_ = true;
    void* block = theirs();
    inside_ = false;
    return block;
  }

  [[gnu::noinline, gnu::cold]] static void look() noexcept {
    const bool other = find_ahead("malloc") != nullptr;
    if (other) {
      is_libc_ = find_ahead(libc::kMark) != nullptr;
      has_calloc_ = find_ahead("calloc") != nullptr;
      memalign_ = reinterpret_cast<Memalign>(find_ahead("memalign"));
      posix_memalign_ = reinterpret_cast<PosixMemalign>(find_ahead("posix_memalign"));
      aligned_alloc_ = reinterpret_cast<Memalign>(find_ahead("aligned_alloc"));
    }
    state_ = other ? kOther : kUs;
  }

  static inline HEAPSMITH_THREAD_LOCAL volatile bool inside_ = false;
  static constinit inline std::atomic<unsigned char> state_{kUnknown};
  static constinit inline std::atomic<bool> is_libc_{false};
  static constinit inline std::atomic<bool> has_calloc_{false};
  static constinit inline std::atomic<Memalign> memalign_{nullptr};
  static constinit inline std::atomic<PosixMemalign> posix_memalign_{nullptr};
  static constinit inline std::atomic<Memalign> aligned_alloc_{nullptr};
};

}  // namespace heapsmith::preload
