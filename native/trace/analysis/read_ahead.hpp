#pragma once

#include <algorithm>
#include <array>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <span>
#include <thread>
#include <vector>

#include "../format/source.hpp"

namespace heapsmith::trace {

/// Reads up to `events` of a trace on a thread of its own, and passes over the notes.
class ReadAhead {
 public:
  ReadAhead(Source& source, std::uint64_t events)
      : thread_([this, &source, events] { run(source, events); }) {}
  ReadAhead(const ReadAhead&) = delete;
  ReadAhead& operator=(const ReadAhead&) = delete;

  ~ReadAhead() {
    change([this] { is_over_ = true; });
    thread_.join();
  }

  /// Empty at the end. They last until the next call.
  std::span<const Event> next() {
    std::unique_lock lock(mutex_);
    used_ = given_;
    // Waking a thread costs as much as a batch, so it gets several at a time.
    if (filled_ - used_ == kBatches / 2 || filled_ == used_) {
      changed_.notify_one();
    }
    changed_.wait(lock, [this] { return filled_ > given_ || is_over_; });
    if (error_) {
      std::rethrow_exception(error_);
    }
    const std::size_t place = given_ % kBatches;
    return filled_ > given_++ ? std::span(&events_[place * kBatch], counts_[place]) : std::span<Event>();
  }

 private:
  static constexpr std::size_t kBatch = 4096;
  static constexpr std::size_t kBatches = 8;

  template <class Action>
  void change(Action action) {
    const std::lock_guard lock(mutex_);
    action();
    changed_.notify_one();
  }

  bool wait_for_room() {
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [this] { return filled_ - used_ < kBatches || is_over_; });
    return !is_over_;
  }

  [[gnu::noinline, gnu::flatten]] static std::size_t fill(Source& source, std::span<Event> batch) {
    std::size_t count = 0;
    while (count < batch.size() && source.next(batch[count])) {
      ++count;
    }
    return count;
  }

  void run(Source& source, std::uint64_t events) {
    try {
      for (std::size_t place = 0, count = kBatch; count == kBatch && wait_for_room(); events -= count) {
        count = fill(source, {&events_[place * kBatch], std::min<std::uint64_t>(kBatch, events)});
        counts_[std::exchange(place, (place + 1) % kBatches)] = count;
        change([this] { ++filled_; });
      }
      change([this] { is_over_ = true; });
    } catch (const std::exception&) {
      change([this] {
        error_ = std::current_exception();
        is_over_ = true;
      });
    }
  }

  std::vector<Event> events_ = std::vector<Event>(kBatch * kBatches);
  std::array<std::size_t, kBatches> counts_{};
  std::mutex mutex_;
  std::condition_variable changed_;
  // In batches.
  std::uint64_t filled_ = 0;
  std::uint64_t given_ = 0;
  std::uint64_t used_ = 0;
  bool is_over_ = false;
  std::exception_ptr error_;
  std::thread thread_;
};

}  // namespace heapsmith::trace
