#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <mutex>
#include <optional>
#include <span>

#include "heapsmith/brug.h"
#include "heapsmith/core/address_map.hpp"
#include "heapsmith/platform/lock.hpp"

namespace heapsmith::brug {

/// The lives of the objects that get resized. It follows a bounded number at a time, and of those that
/// have been freed it keeps the ones that cost the most time. Thread-safe.
class Monitor {
 public:
  /// 4 MiB of records at most.
  static constexpr std::size_t kMostFollowed = 16384;
  static constexpr std::size_t kMostKept = 256;

  /// Takes a block's record out for the length of a resize, during which its address may be reused.
  [[nodiscard]] brug_object take(const void* block, std::size_t usable) noexcept {
    const std::lock_guard guard(lock_);
    if (const auto object = remove(block)) {
      return *object;
    }
    brug_object object{};
    object.id = ++objects_seen_;
    object.first_size = object.size = object.peak_size = usable;
    object.live = 1;
    return object;
  }

  void put(const void* block, const brug_object& object) noexcept {
    const std::lock_guard guard(lock_);
    if (live_.size() < kMostFollowed && live_.reserve()) {
      live_.set(block, object);
    } else {
      ++unfollowed_;
    }
  }

  void freeing(const void* block) noexcept {
    const std::lock_guard guard(lock_);
    if (auto object = remove(block)) {
      object->live = 0;
      offer(freed_, freed_count_, *object);
    }
  }

  /// Fills `objects` with the costliest, live or freed, in falling order. Gives how many.
  std::size_t costliest(std::span<brug_object> objects) noexcept {
    if (interrupted()) {
      return 0;
    }
    const std::lock_guard guard(lock_);
    std::size_t count = 0;
    live_.for_each([&](void*, const brug_object& object) { offer(objects, count, object); });
    for (const brug_object& object : std::span(freed_).first(freed_count_)) {
      offer(objects, count, object);
    }
    std::ranges::sort_heap(objects.first(count), costs_more);
    return count;
  }

  /// Resizes that were not recorded because too many objects were being followed.
  [[nodiscard]] std::uint64_t unfollowed() noexcept {
    return lock_.around([this] { return unfollowed_; });
  }

  void clear() noexcept {
    const std::lock_guard guard(lock_);
    live_.clear();
    freed_count_ = unfollowed_ = 0;
  }

  /// True in a signal handler that has interrupted the monitor, and must then leave it alone.
  [[nodiscard]] bool interrupted() const noexcept { return lock_.interrupted(); }

  void before_fork() noexcept { lock_.before_fork(); }
  void after_fork() noexcept { lock_.after_fork(); }

 private:
  static bool costs_more(const brug_object& one, const brug_object& other) noexcept {
    return one.nanoseconds > other.nanoseconds;
  }

  /// `best` is a heap with its cheapest on top.
  static void offer(std::span<brug_object> best, std::size_t& count, const brug_object& object) noexcept {
    if (count == best.size()) {
      if (count == 0 || !costs_more(object, best.front())) {
        return;
      }
      std::ranges::pop_heap(best, costs_more);
      --count;
    }
    best[count++] = object;
    std::ranges::push_heap(best.first(count), costs_more);
  }

  std::optional<brug_object> remove(const void* block) noexcept {
    const brug_object* found = live_.find(block);
    if (found == nullptr) {
      return std::nullopt;
    }
    const brug_object object = *found;
    live_.erase(block);
    return object;
  }

  Lock lock_;
  AddressMap<brug_object> live_;
  std::uint64_t objects_seen_ = 0;
  std::uint64_t unfollowed_ = 0;
  std::size_t freed_count_ = 0;
  std::array<brug_object, kMostKept> freed_{};
};

}  // namespace heapsmith::brug
