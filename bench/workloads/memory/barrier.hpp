#pragma once

#include <pthread.h>

#include <cstddef>

namespace memory {

/// Unlike `std::barrier`, it neither allocates nor spins.
class Barrier {
 public:
  explicit Barrier(std::size_t threads) {
    pthread_barrier_init(&barrier_, nullptr, static_cast<unsigned>(threads));
  }
  Barrier(const Barrier&) = delete;
  Barrier& operator=(const Barrier&) = delete;
  ~Barrier() { pthread_barrier_destroy(&barrier_); }

  void wait() { pthread_barrier_wait(&barrier_); }

 private:
  pthread_barrier_t barrier_{};
};

}  // namespace memory
