#pragma once

#include <pthread.h>

#include <atomic>

#include "heapsmith/platform/libc_functions.hpp"

namespace heapsmith {

/// A call at the end of a thread, by a key that is made on first use, by any thread, and never deleted. A
/// thread that `predates_threads` gets none, since it ends with the process.
class ThreadKey {
 public:
  constexpr explicit ThreadKey(void (*at_thread_end)(void*)) noexcept : at_thread_end_(at_thread_end) {}

  /// False if the process has used up its keys.
  [[nodiscard]] bool prepare() noexcept {
    if (key_plus_one_ != 0 || libc::predates_threads()) {
      return true;
    }
    auto* create = HEAPSMITH_LIBC(pthread_key_create);
    if (pthread_key_t made = 0; create != nullptr && create(&made, at_thread_end_) == 0) {
      if (unsigned unset = 0; !key_plus_one_.compare_exchange_strong(unset, made + 1)) {
        HEAPSMITH_LIBC(pthread_key_delete)(made);
      }
    }
    return key_plus_one_ != 0;
  }

  /// Requires `prepare`. It may allocate, and is false if that fails.
  bool set(void* value) noexcept {
    const unsigned found = key_plus_one_;
    return found == 0 || HEAPSMITH_LIBC(pthread_setspecific)(found - 1, value) == 0;
  }

 private:
  void (*at_thread_end_)(void*);
  std::atomic<unsigned> key_plus_one_{0};
};

}  // namespace heapsmith
