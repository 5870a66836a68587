#pragma once

#include <array>
#include <atomic>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <mutex>
#include <new>
#include <utility>

#include "heapsmith/core/borrowing.hpp"
#include "heapsmith/core/plan.hpp"
#include "heapsmith/core/shard_choice.hpp"
#include "heapsmith/platform/lock.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/tally.hpp"

namespace heapsmith {

/// What every shard has: one part of a heap's books, behind a lock that mostly one thread takes.
class alignas(kThreadSpacing) ShardBase {
 public:
  Borrowing borrowing;  ///< guarded by the lock

  /// From 0, in the order in which the heap's shards were made.
  [[nodiscard]] std::size_t number() const noexcept { return number_; }

  /// Whether it is one of the second set, which a heap may have for blocks that it keeps apart.
  [[nodiscard]] bool is_second() const noexcept { return is_second_; }

  [[nodiscard, gnu::always_inline]] Lock::Entry enter() noexcept { return Lock::Entry(lock_, scope()); }

  /// It never waits, so the holder of another shard may call it.
  [[nodiscard]] Lock::Entry try_to_enter() noexcept { return {lock_, scope(), std::try_to_lock}; }

  [[nodiscard]] bool is_interrupted() const noexcept { return lock_.interrupted(); }

 private:
  template <std::derived_from<ShardBase> Shard>
  friend class Shards;

  [[nodiscard]] Lock::Scope scope() const noexcept {
    return tally::kOn && last_user_.load(std::memory_order_relaxed) != __builtin_thread_pointer()
               ? Lock::Scope::other_shard
               : Lock::Scope::own_shard;
  }

  Lock lock_;
  std::atomic<const void*> last_user_{nullptr};
  std::uint8_t number_ = 0;
  bool is_second_ = false;
};

/// The shards of one heap. All but the first are mapped when a thread first needs them. Thread-safe.
template <std::derived_from<ShardBase> Shard>
class Shards {
 public:
  constexpr Shards() noexcept = default;
  Shards(const Shards&) = delete;
  Shards& operator=(const Shards&) = delete;

  ~Shards() {
    for (std::size_t number = 1; number < count(); ++number) {
      later_[number]->~Shard();
      pages::unmap_table(later_[number], length());
    }
  }

  [[nodiscard]] std::size_t count() const noexcept {
    return later_count_.load(std::memory_order_acquire) + 1;
  }

  /// Requires `number < count()`.
  [[nodiscard]] Shard& operator[](std::size_t number) noexcept {
    return number == 0 ? first_ : *later_[number];
  }

  [[nodiscard]] const Shard& operator[](std::size_t number) const noexcept {
    return number == 0 ? first_ : *later_[number];
  }

  /// The one that the calling thread allocates from.
  [[nodiscard, gnu::always_inline]] Shard& own(bool second = false) noexcept {
    const unsigned choice = ShardChoice::use() + (second ? kMostShards : 0);
    const std::size_t place = chosen_[choice].load(std::memory_order_acquire);
    Shard& shard = place != 0 ? (*this)[place - 1] : make(choice);
    if (shard.last_user_.load(std::memory_order_relaxed) != __builtin_thread_pointer()) [[unlikely]] {
      shard.last_user_.store(__builtin_thread_pointer(), std::memory_order_relaxed);
      if (shard.lock_.is_held()) {
        ShardChoice::note_clash();
      }
    }
    return shard;
  }

  /// The sum of `of(shard)`.
  template <class Of>
  [[nodiscard]] std::size_t total(Of of) const noexcept {
    std::size_t sum = 0;
    for (std::size_t number = count(); number-- > 0;) {
      sum += of((*this)[number]);
    }
    return sum;
  }

  /// Whether the caller is a signal handler that has interrupted any of them.
  [[nodiscard]] bool is_interrupted() const noexcept {
    return total([](const Shard& shard) { return shard.is_interrupted() ? 1U : 0U; }) > 0;
  }

  [[nodiscard]] Plan::Shards describe() const noexcept {
    return {address_of(&first_), address_of(&later_), address_of(&later_count_), sizeof(Shard)};
  }

  void before_fork() noexcept {
    making_.before_fork();
    for (std::size_t number = 0; number < count(); ++number) {
      (*this)[number].lock_.before_fork();
    }
  }

  void after_fork() noexcept {
    for (std::size_t number = count(); number-- > 0;) {
      (*this)[number].lock_.after_fork();
    }
    making_.after_fork();
  }

 private:
  static constexpr std::size_t length() noexcept { return align_up(sizeof(Shard), kPageSize); }

  /// The first stands in where no other can be made, as in a fork handler: a new one would not be locked.
  [[gnu::noinline]] Shard& make(unsigned choice) noexcept {
    if (making_.is_held_here()) {
      return first_;
    }
    const Lock::Entry entry(making_);
    if (const std::size_t place = chosen_[choice].load(std::memory_order_relaxed); place != 0) {
      return (*this)[place - 1];
    }
    std::size_t number = 0;
    if (count() == kMostShards) {
      number = choice % kMostShards;
    } else if (choice >= kMostShards || std::exchange(first_is_chosen_, true)) {
      std::byte* memory = pages::map_table(length());
      if (memory == nullptr) {
        return first_;
      }
      number = count();
      later_[number] = new (memory) Shard;
      later_[number]->number_ = static_cast<std::uint8_t>(number);
      later_[number]->is_second_ = choice >= kMostShards;
      later_count_.store(number, std::memory_order_release);
    }
    chosen_[choice].store(static_cast<std::uint16_t>(number + 1), std::memory_order_release);
    return (*this)[number];
  }

  Lock making_;
  bool first_is_chosen_ = false;
  std::atomic<std::size_t> later_count_{0};
  std::array<std::atomic<std::uint16_t>, 2 * kMostShards> chosen_{};  ///< a number plus 1, for each choice
  std::array<Shard*, kMostShards> later_{};
  Shard first_;
};

}  // namespace heapsmith
