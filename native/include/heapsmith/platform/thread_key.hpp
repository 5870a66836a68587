#pragma once

#include <pthread.h>

#include <atomic>
#include <optional>

namespace heapsmith {

/// A key for `pthread_setspecific` that is made on first use, by any thread, and never deleted.
class ThreadKey {
 public:
  constexpr explicit ThreadKey(void (*at_thread_end)(void*)) noexcept : at_thread_end_(at_thread_end) {}

  /// Nothing if the process has used up its keys.
  [[nodiscard]] std::optional<pthread_key_t> get() noexcept {
    if (pthread_key_t made = 0; key_plus_one_ == 0 && pthread_key_create(&made, at_thread_end_) == 0) {
      if (unsigned unset = 0; !key_plus_one_.compare_exchange_strong(unset, made + 1)) {
        pthread_key_delete(made);
      }
    }
    const unsigned found = key_plus_one_;
    return found != 0 ? std::optional(found - 1) : std::nullopt;
  }

 private:
  void (*at_thread_end_)(void*);
  std::atomic<unsigned> key_plus_one_{0};
};

}  // namespace heapsmith
