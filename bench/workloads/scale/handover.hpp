#pragma once

// Producers and consumers, in pairs of threads that each have a queue of their own.

#include <sched.h>

#include <array>
#include <atomic>

#include "job.hpp"
#include "limit.hpp"

namespace scale {

/// Carries batches of blocks from one thread to one other. A side that must wait yields and does not sleep:
/// waking it would cost the other side more than a batch of calls.
class Queue {
 public:
  using Batch = std::span<unsigned char*>;

  /// Enough for each side to have a batch in hand and another waiting.
  static constexpr std::size_t kPlaces = 4;

  /// Waits for a free place.
  void await_room() const {
    while (pushed_.load(std::memory_order_relaxed) - popped_.load(std::memory_order_acquire) == kPlaces) {
      sched_yield();
    }
  }

  /// Needs a free place.
  void push(Batch batch) {
    const std::size_t pushed = pushed_.load(std::memory_order_relaxed);
    places_[pushed % kPlaces] = batch;
    pushed_.store(pushed + 1, std::memory_order_release);
  }

  /// Waits for a batch, which keeps its place until `pop`.
  [[nodiscard]] Batch front() const {
    const std::size_t popped = popped_.load(std::memory_order_relaxed);
    while (pushed_.load(std::memory_order_acquire) == popped) {
      sched_yield();
    }
    return places_[popped % kPlaces];
  }

  void pop() { popped_.store(popped_.load(std::memory_order_relaxed) + 1, std::memory_order_release); }

 private:
  alignas(kApart) std::atomic<std::size_t> pushed_ = 0;
  std::array<Batch, kPlaces> places_{};
  alignas(kApart) std::atomic<std::size_t> popped_ = 0;
};

/// Even threads produce for the next. One that has no partner does both parts in turn.
class Handover {
 public:
  Handover(const Job& job, std::size_t thread)
      : ledger_(thread),
        size_(job.size),
        produces_(thread % 2 == 0),
        alone_(produces_ && thread + 1 == job.threads),
        queue_(queues[thread / 2]) {
    if (produces_) {
      const std::size_t batch = std::clamp<std::size_t>(kBatchBytes / size_, 1, kLongestBatch);
      const std::size_t fitting = job.fitting(Queue::kPlaces * batch) / Queue::kPlaces;
      batch_ = std::max<std::size_t>(fitting, 1);
      ring_ = general::make_table<unsigned char*>(Queue::kPlaces * batch_);
    }
  }

  void warm_up(std::size_t calls) { run(std::max(calls, 2 * ring_.size())); }

  std::size_t run(std::size_t calls) {
    if (alone_) {
      return repeat(calls, [&] {
        ledger_.make_all(ring_, size_);
        ledger_.drop_all(ring_);
        return 2 * ring_.size();
      });
    }
    return produces_ ? produce(calls) : consume();
  }

  [[nodiscard]] Checksum finish() const { return ledger_.balance(); }

 private:
  /// A batch is as long as memory allows, so that the queue's own cost is small.
  static constexpr std::size_t kLongestBatch = 512;
  static constexpr std::size_t kBatchBytes = 16 * kMiB;

  /// An empty batch ends the phase.
  std::size_t produce(std::size_t calls) {
    const std::size_t made = repeat(calls, [&] {
      const Queue::Batch batch = ring_.subspan(sent_++ % Queue::kPlaces * batch_, batch_);
      queue_.await_room();
      ledger_.make_all(batch, size_);
      queue_.push(batch);
      return batch.size();
    });
    queue_.await_room();
    queue_.push({});
    return made;
  }

  std::size_t consume() {
    std::size_t made = 0;
    for (Queue::Batch batch = queue_.front(); !batch.empty(); batch = queue_.front()) {
      ledger_.drop_all(batch);
      queue_.pop();
      made += batch.size();
    }
    queue_.pop();
    return made;
  }

  static inline std::array<Queue, kMostThreads / 2> queues;

  Ledger ledger_;
  std::size_t size_;
  bool produces_;
  bool alone_;
  Queue& queue_;
  std::size_t batch_ = 0;
  std::size_t sent_ = 0;
  Queue::Batch ring_;
};

}  // namespace scale
