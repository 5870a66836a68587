#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "heapsmith/core/borrowing.hpp"
#include "heapsmith/core/gauge.hpp"
#include "heapsmith/platform/clocks.hpp"
#include "heapsmith/slot/cache_budget.hpp"
#include "heapsmith/slot/caches.hpp"
#include "heapsmith/slot/stacks.hpp"

namespace heapsmith::slot {

/// `Stacks`, and how large each is. One grows while it keeps running empty or full, and shrinks when it
/// stops. A miss takes about 100 ns, so much memory is worth holding only for a thread that is *busy*: that
/// misses often enough to lose a few thousandths of its time.
///
/// The stacks' entries lie just after it.
template <class Slots>
class ThreadCache : public Stacks<Slots> {
  using Super = Stacks<Slots>;
  using Layout = typename Slots::Layout;

 public:
  static constinit inline CacheBudget budget;

  static constexpr std::size_t home_bytes() noexcept {
    return align_up(sizeof(ThreadCache) + Super::memory_bytes(), kPageSize);
  }

  /// One that must never grow.
  constexpr ThreadCache() noexcept : Super(nullptr) {}

  /// Requires `home_bytes` at its own address.
  explicit ThreadCache(std::uint64_t now_ms) noexcept : Super(reinterpret_cast<void**>(this + 1)) {
    swept_at_ms_.set(now_ms);
  }

  /// For an empty stack: a slot with its mark, or null.
  [[nodiscard, gnu::always_inline]] void* refill(Slots& slots, std::size_t size_class) noexcept {
    note_miss(slots, size_class);
    const std::size_t batch = batch_for(size_class, true);
    until_chores_ -=
        static_cast<std::ptrdiff_t>(std::max<std::size_t>(batch, 1) * Layout::shapes[size_class].size);
    if (void* slot = nullptr; batch <= 1) {
      return slots.take(size_class, {&slot, 1}) > 0 ? slot : nullptr;
    }
    this->fill(slots, size_class, batch);
    return this->pop_marked(size_class);
  }

  /// For a full stack: makes room for `slot`, which has its mark, or gives it back.
  [[gnu::always_inline]] void overflow(Slots& slots, std::size_t size_class, void* slot) noexcept {
    note_miss(slots, size_class);
    if (const std::size_t count = this->count(size_class); count > 0 && count == this->capacity(size_class)) {
      give_oldest(slots, size_class, batch_for(size_class, false));
    }
    if (!this->push(size_class, slot)) {
      until_chores_ -= Layout::shapes[size_class].size;
      busy_ ? slots.give_for_reuse(size_class, {&slot, 1}) : slots.give({&slot, 1});
    }
  }

  /// Straight to its page. Requires that it has its mark.
  void give_back(Slots& slots, std::size_t size_class, void* slot) noexcept {
    until_chores_ -= Layout::shapes[size_class].size;
    slots.give({&slot, 1});
  }

  /// True now and then: after a sweep, and once enough has gone back to the pages to be worth a look at them.
  [[nodiscard, gnu::always_inline]] bool chores_are_due() noexcept {
    if (until_chores_ > 0) [[likely]] {
      return false;
    }
    until_chores_ = kMuchGiven;
    return true;
  }

  /// Whether it has been busy, and found the budget spent, since the last call.
  [[nodiscard]] bool was_denied() noexcept { return std::exchange(denied_, false); }

  bool empty_into(Slots& slots) noexcept {
    const bool any = Super::empty_into(slots);
    budget.lower(grant_, 0);
    return any;
  }

  void begin_reclaim() noexcept {
    Super::begin_reclaim();
    budget.lower(grant_, 0);
    swept_at_ms_.set(host::coarse_milliseconds());
    misses_ = 0;
    busy_ = false;
  }

  [[nodiscard]] std::size_t grant() const noexcept { return grant_; }

  /// Any thread may ask. A busy thread sweeps every few milliseconds.
  [[nodiscard]] std::uint64_t swept_at_ms() const noexcept { return swept_at_ms_.value(); }

  Custody<ThreadCache> custody;

 private:
  /// The most in one stack of a thread that is not busy.
  static constexpr std::size_t kStackBytes = 32 * kKiB;
  /// A sweep reads every stack, which costs about as much as one miss.
  static constexpr unsigned kMissesInSweep = 1024;
  static constexpr std::uint64_t kBusyWithinMs = 2 * kTickMs;
  /// Little enough that many threads cannot between them hide much from the retention policy.
  static constexpr std::ptrdiff_t kMuchGiven = 256 * kKiB;
  /// Five misses of one kind in a row come by chance one time in sixteen.
  static constexpr unsigned kWays = 0b11111;
  /// Until then slots come and go singly, and one that a thread frees goes back to its own page.
  static constexpr std::uint8_t kMissesBeforeGrowth = 2;

  /// For a thread that is not busy, and for one that is.
  static constexpr auto kMostCapacity = [] {
    std::array<std::array<std::uint8_t, Layout::classes>, 2> most{};
    for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
      most[1][size_class] =
          std::min(CacheBudget::kMostForOne / Layout::shapes[size_class].size, Super::most_slots(size_class));
      most[0][size_class] =
          std::min(kStackBytes / Layout::shapes[size_class].size, Super::most_slots(size_class));
    }
    return most;
  }();

  [[nodiscard]] std::size_t most_capacity(std::size_t size_class) const noexcept {
    return kMostCapacity[busy_ ? 1 : 0][size_class];
  }

  /// Half of a stack, so that it can go either way. But all of it, once it has only been going one way.
  [[gnu::always_inline]] std::size_t batch_for(std::size_t size_class, bool refill) noexcept {
    std::uint8_t& recent = recent_ways_[size_class];
    recent = static_cast<std::uint8_t>((recent << 1U) | (refill ? 1U : 0U));
    const bool one_way = busy_ && (recent & kWays) == (refill ? kWays : 0);
    return one_way ? this->capacity(size_class) : (this->capacity(size_class) + 1) / 2;
  }

  void give_oldest(Slots& slots, std::size_t size_class, std::size_t count) noexcept {
    until_chores_ -= static_cast<std::ptrdiff_t>(count * Layout::shapes[size_class].size);
    this->flush(slots, size_class, count, busy_);
  }

  [[gnu::always_inline]] void note_miss(Slots& slots, std::size_t size_class) noexcept {
    if (++misses_ == kMissesInSweep) [[unlikely]] {
      sweep(slots);
    }
    if (std::uint8_t& recent = recent_misses_[size_class]; recent < kMissesBeforeGrowth) {
      ++recent;
    } else if (this->capacity(size_class) < most_capacity(size_class)) [[unlikely]] {
      grow(size_class, shared_room(slots));
    }
  }

  /// Full stacks may hold the heap's allowance, and what no helper would be called for. Workers get none of
  /// the latter.
  static std::size_t shared_room(Slots& slots) noexcept {
    if constexpr (requires { slots.account(); }) {
      return slots.allowance() + (slots.account().is_worker() ? 0 : Backlog::kWorthReporting);
    }
    return SIZE_MAX;
  }

  [[gnu::noinline]] void grow(std::size_t size_class, std::size_t shared) noexcept {
    const std::size_t size = Layout::shapes[size_class].size;
    const std::size_t old = this->capacity(size_class);
    const std::size_t capacity =
        std::min(size <= kKiB ? (4 * old) + 15 : (2 * old) + 1, most_capacity(size_class));
    const std::size_t room = this->room_bytes() + ((capacity - old) * size);
    if (room <= CacheBudget::kMostForOne && budget.raise(grant_, room, busy_, shared)) {
      this->resize(size_class, capacity);
    } else {
      denied_ = busy_ && room <= CacheBudget::kMostForOne;
      least_refused_ = std::min(least_refused_, capacity * size);
    }
  }

  /// Halves the stacks that have not missed since the last sweep, that only a busy thread may have, or that
  /// keep far smaller ones from growing. One that was in use without missing grows again.
  [[gnu::noinline]] void sweep(Slots& slots) noexcept {
    const std::uint64_t now_ms = host::coarse_milliseconds();
    busy_ = now_ms <= swept_at_ms() + kBusyWithinMs;
    swept_at_ms_.set(now_ms);
    misses_ = 0;
    for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
      const std::size_t capacity = this->capacity(size_class);
      if ((std::exchange(recent_misses_[size_class], 0) == 0 && capacity > 0) ||
          capacity > most_capacity(size_class) ||
          capacity * Layout::shapes[size_class].size / 2 > least_refused_) {
        this->flush(slots, size_class, (this->count(size_class) + 1) / 2, false);
        this->resize(size_class, capacity / 2);
      }
    }
    least_refused_ = SIZE_MAX;
    budget.lower(grant_, this->room_bytes());
    until_chores_ = 0;
  }

  unsigned misses_ = 0;
  bool busy_ = false;
  bool denied_ = false;
  std::ptrdiff_t until_chores_ = kMuchGiven;
  std::size_t grant_ = 0;
  std::size_t least_refused_ = SIZE_MAX;  ///< the bytes of the smallest stack that could not be had
  Gauge swept_at_ms_;
  std::array<std::uint8_t, Layout::classes> recent_misses_{};
  std::array<std::uint8_t, Layout::classes> recent_ways_{};  ///< a bit for each miss: 1 for a refill
};

}  // namespace heapsmith::slot
