#pragma once

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <utility>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/platform/lock.hpp"
#include "heapsmith/span/backing.hpp"
#include "heapsmith/span/placement.hpp"
#include "heapsmith/span/span.hpp"
#include "heapsmith/span/tracts.hpp"

namespace heapsmith::span {

/// The half of `SpanHeap` that deals with the system: it maps free memory, takes it in from blocks, and gives
/// it back.
template <std::size_t Unit, class Pages>
class Stock {
 public:
  constexpr Stock() noexcept = default;
  ~Stock() { trim(); }

  /// From the ends of the longest spans, which are the least likely to be needed whole.
  std::size_t release(std::size_t bytes) noexcept {
    std::size_t released = 0;
    while (Span* piece = released < bytes && !Backlog::must_stop()
                             ? take_for_release(std::min(bytes - released, kMostReleased))
                             : nullptr) {
      released += piece->length;
      cool(*piece);
    }
    return released;
  }

  /// Gives back all that is free, addresses too. Returns whether there was any.
  bool trim() noexcept {
    const bool released = release(tracts_.warm.bytes()) > 0;
    return unmap_cold(0) || released;
  }

  [[nodiscard]] Usage usage() const noexcept {
    return {live_.value(), tracts_.warm.bytes(), returned_.value()};
  }

  /// The free bytes, warm or cold, that the process's limits leave it.
  [[nodiscard]] std::size_t most_spare() const noexcept { return ~spare_denied_.value(); }

  /// For tests. Requires that no other thread is using the heap.
  [[nodiscard]] const Tracts<Unit>& tracts() const noexcept { return tracts_; }

  /// Whether one more block may have a mapping of its own.
  [[nodiscard]] bool may_map_apart() const noexcept { return tracts_.count() < Pages::most_tracts(); }

  [[nodiscard]] bool is_huge(const void* address) const noexcept { return backing_.map.is_huge(address); }

  [[nodiscard]] bool huge_pages_stall() const noexcept {
    return backing_.stalls.back_off(host::coarse_milliseconds());
  }

  /// Gives back whole pages inside a block, which then read as zero. False if the kernel refuses.
  [[nodiscard]] bool hollow(std::byte* start, std::size_t length) noexcept {
    return backing_.empty(start, length);
  }

  void before_fork() noexcept { lock_.before_fork(); }
  void after_fork(bool /*in_child*/) noexcept { lock_.after_fork(); }

 protected:
  /// The address map has an entry for this much.
  static constexpr std::size_t kGrain = std::min(Unit, 16 * kKiB);
  using Map = SpanMap<kGrain>;
  using Backing = span::Backing<kGrain, Pages>;

  /// Each mapping adds half of what is live, within these bounds, so that mappings are few and spare ones
  /// modest.
  static constexpr std::size_t kLeastMapping = std::max(kHugePageSize, Unit);
  static constexpr std::size_t kMostMapping = 64 * kMiB;
  /// Requires the lock. Frees what a block has past `length`, if there is a record for it.
  void shed(Span& block, std::size_t length, State state) noexcept {
    if (block.length > length && tracts_.reserve()) {
      live_.subtract(block.length - length);
      tracts_.shelve(tracts_.cut(block, length), state);
    }
  }

  /// For when addresses have run out. A block that grows at the frontier would claim the next ones as its
  /// room.
  [[gnu::noinline]] void give_way() noexcept {
    trim();
    if (const Lock::Entry entry(lock_);
        entry && tracts_.frontier() != nullptr && tracts_.frontier()->state == State::growing) {
      tracts_.abandon_frontier();
    }
  }

  [[nodiscard]] std::size_t most_cold() const noexcept {
    return std::min(live_.value() + kColdSlack, most_spare());
  }

  /// Maps at least `length`, and up to `spare` more as the limits allow, which it then adds to `length`.
  std::byte* map(std::byte* wanted, std::size_t& length, std::size_t spare, std::size_t boundary) noexcept {
    std::size_t allowed = Pages::most_spare();
    spare = align_down(std::min(spare, allowed), Unit);
    std::byte* start = spare > 0 ? Pages::map(wanted, length + spare, boundary) : nullptr;
    if (start == nullptr) {
      spare = 0;
      start = Pages::map(wanted, length, Unit);
    }
    // After `mlockall`, new memory is resident, and counts against a limit that the program needs for its
    // own.
    if (start != nullptr && !Pages::advise(start, kPageSize, pages::Advice::discard)) {
      Pages::unmap(start + length, std::exchange(spare, 0));
      allowed = 0;
    }
    if (start != nullptr) {
      spare_denied_.set(~allowed);
      length += spare;
      Backing::keep_small(start, length);
    }
    return start;
  }

  [[gnu::noinline]] bool map_more(const Request& request, bool with_spare) noexcept {
    std::byte* wanted = nullptr;
    std::size_t length = align_up(cold_reach(request), Unit);
    if (const Lock::Entry entry(lock_); const Span* last = tracts_.frontier()) {
      wanted = last->end();
      // A block that grows at the frontier has room in what is added.
      length +=
          last->state == State::growing || tracts_.room_in(*last) > 0 ? std::min(length, kMostMapping) : 0;
    }
    wanted = wanted != nullptr ? wanted : Pages::open_ground();
    wanted += padding_to(wanted, Unit);
    const std::size_t roomy = std::max({length, kLeastMapping, std::min(live_.value() / 2, kMostMapping)});
    const std::size_t spare = roomy - length + padding_to(wanted + roomy, kHugePageSize);
    std::byte* start = map(wanted, length, with_spare ? spare : 0, Unit);
    if (const Lock::Entry entry(lock_); start != nullptr && tracts_.reserve()) {
      tracts_.shelve(tracts_.add(start, length, wanted), State::cold);
      return true;
    }
    Pages::unmap(start, start != nullptr ? length : 0);
    return false;
  }

  void retire(Span& block, Fate fate) noexcept {
    if (const Lock::Entry entry(lock_); !entry) [[unlikely]] {
      return;
    } else {  // NOLINT(readability-else-after-return): the entry must last
      live_.subtract(block.length);
      block.state = State::passing;
      if (fate == Fate::keep) [[likely]] {
        tracts_.shelve(block, State::warm);
        return;
      }
    }
    cool(block);
  }

  void unmap(Span& span) noexcept {
    std::byte* const start = span.start;
    const std::size_t length = span.length;
    {
      const Lock::Entry entry(lock_);
      tracts_.erase(span);
    }
    backing_.unmap(start, length);
  }

  Backing backing_;
  alignas(64) Lock lock_;
  Gauge live_;
  Gauge returned_;
  Gauge spare_denied_;  ///< the complement of `most_spare`, so that a new heap is all zeroes
  Tracts<Unit> tracts_;

 private:
  /// Cold addresses that are kept beyond the live bytes. They cost commit charge and page tables only.
  static constexpr std::size_t kColdSlack = 128 * kMiB;
  /// In one call. Other threads' page faults may have to wait for it, and nobody can reuse what it has.
  static constexpr std::size_t kMostReleased = 4 * kMiB;
  /// Unmapping less is not worth a hole in a mapping.
  static constexpr std::size_t kLeastUnmapped = 128 * kKiB;

  Span* take_for_release(std::size_t bytes) noexcept {
    const Lock::Entry entry(lock_);
    Span* span = entry ? tracts_.warm.longest() : nullptr;
    if (span == nullptr) {
      return nullptr;
    }
    if (!tracts_.reserve()) {
      return &tracts_.carve(*span, 0, span->length);
    }
    // A huge page goes whole where it can, and one that a block above still uses goes last.
    const std::size_t shared = is_huge(span->end() - 1) ? address_of(span->end()) % kHugePageSize : 0;
    const std::size_t end = span->length - (span->length >= shared + kHugePageSize ? shared : 0);
    std::size_t kept = align_down(end - std::min(end, bytes), Unit);
    kept -= is_huge(span->start + kept) ? std::min(kept, address_of(span->start + kept) % kHugePageSize) : 0;
    return &tracts_.carve(*span, kept, end - kept);
  }

  /// Makes a passing span cold, and unmaps what is then not worth keeping.
  [[gnu::noinline]] void cool(Span& span) noexcept {
    bool emptied = backing_.empty(span.start, span.length);
    // Locked pages go only by being unmapped, and too many holes would use up the process's mappings.
    if (!emptied && tracts_.count() >= Pages::most_tracts() / 2) {
      std::memset(span.start, 0, span.length);
      emptied = true;
    }
    Span* doomed = &span;
    {
      const Lock::Entry entry(lock_);
      returned_.add(span.length);
      if (emptied) {
        Span& cold = tracts_.shelve(span, State::cold);
        const bool alone = cold.below == nullptr && cold.above == nullptr && &cold != tracts_.frontier();
        doomed = alone ? &tracts_.carve(cold, 0, cold.length) : nullptr;
      }
    }
    if (doomed != nullptr) {
      unmap(*doomed);
    }
    unmap_cold(most_cold());
  }

  /// Unmaps the longest cold spans until at most `kept` bytes are left, or a hole would cost too much.
  bool unmap_cold(std::size_t kept) noexcept {
    bool any = false;
    while (tracts_.cold.bytes() > kept) {
      Span* span = nullptr;
      if (const Lock::Entry entry(lock_); entry) {
        const bool may_split = tracts_.count() < Pages::most_tracts() / 2;
        span = tracts_.cold.best_of_longest([&](const Span& each) {
          const bool at_end = each.below == nullptr || each.above == nullptr;
          return at_end || (may_split && each.length >= kLeastUnmapped) ? each.length : 0;
        });
        span = span != nullptr ? &tracts_.carve(*span, 0, span->length) : nullptr;
      }
      if (span == nullptr) {
        break;
      }
      unmap(*span);
      any = true;
    }
    return any;
  }
};

}  // namespace heapsmith::span
