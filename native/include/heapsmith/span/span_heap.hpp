#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <utility>

#include "heapsmith/core/lock.hpp"
#include "heapsmith/span/backing.hpp"
#include "heapsmith/span/placement.hpp"
#include "heapsmith/span/span.hpp"
#include "heapsmith/span/system_pages.hpp"
#include "heapsmith/span/tracts.hpp"

namespace heapsmith {

/// The span heap: where pages come from. It splits, merges and remaps runs of whole `Unit`s, and knows which
/// are warm, cold or huge. It keeps all that is freed, and gives no huge pages unasked: layers above decide
/// those.
///
/// System calls on blocks are made with its lock free. A signal handler that has interrupted it gets nothing,
/// and what that frees is lost. The destructor unmaps what is free; live blocks stay mapped.
template <std::size_t Unit = kPageSize, class Pages = span::SystemPages>
class SpanHeap {
  static_assert(is_power_of_two(Unit) && Unit >= kPageSize, "A span's unit is a power of two from 4 KiB up.");
  using Span = span::Span;
  using State = span::State;
  using Request = span::Request;

 public:
  static constexpr std::size_t unit = Unit;

  constexpr SpanHeap() noexcept = default;
  ~SpanHeap() { trim(); }

  [[nodiscard]] Span* place(Request request) noexcept {
    if (request.from == span::From::apart) {
      return place_apart(request);
    }
    Span* block = nullptr;
    bool gave_way = false;
    while (try_place(request, block) && block == nullptr && request.from != span::From::warm) {
      if (!map_more(request)) {
        // What is there may do without huge pages; and failing that, once all free neighbours are one.
        if (std::exchange(request.paging, span::Paging::plain) != span::Paging::plain) {
          continue;
        }
        // Only once: a second trim would find what has just been mapped, or what other threads have freed.
        if (std::exchange(gave_way, true)) {
          break;
        }
        give_way();
      }
    }
    return block;
  }

  [[nodiscard]] bool extend(Span& block, const Request& request) noexcept {
    Fresh fresh;
    {
      const Lock::Entry entry(lock_);
      Span* above = entry && tracts_.reserve() ? block.above : nullptr;
      const std::size_t warm = above != nullptr && above->state == State::warm ? above->length : 0;
      const Span* next = warm > 0 ? above->above : above;
      const bool cold = next != nullptr && next->state == State::cold && request.from != span::From::warm;
      const std::size_t more = request.length - block.length;
      if (warm + (cold ? next->length : 0) < more ||
          (request.from == span::From::cold && warm > kHugePageSize)) {
        return false;
      }
      live_.add(take({above, 0}, more, request.paging, fresh).length);
      tracts_.absorb_above(block);
      block.state = State::growing;
    }
    finish(block, request, fresh);
    return true;
  }

  [[nodiscard, gnu::noinline]] bool remap(Span& block, const Request& request) noexcept {
    typename Map::Spares spares;
    const std::size_t old_length = block.length;
    if (!spares || !detach(block, request)) {
      return false;
    }
    const std::size_t held = block.length;
    backing_.prepare_remap(block.start, held, request.paging == span::Paging::huge);
    std::size_t length = held;
    std::byte* start = held < request.length ? stretch(block, request, length) : block.start;
    const bool grown = start != nullptr;
    start = grown ? start : block.start;
    const std::size_t wanted = grown ? request.length : old_length;
    const std::size_t used = std::clamp(natural_length(start, held, wanted, request.paging), held, length);
    backing_.finish_remap(start, held, used, length, request.paging);
    backing_.map.make(start, &spares)->span.store(&block, std::memory_order_release);
    const Lock::Entry entry(lock_);
    block.start = start;
    block.length = length;
    live_.add(length);
    shed(block, used, State::cold);
    shed(block, wanted, State::warm);
    return grown;
  }

  void truncate(Span& block, std::size_t length, span::Fate fate) noexcept {
    Span* tail = nullptr;
    if (const Lock::Entry entry(lock_); entry && tracts_.reserve()) {
      tail = &tracts_.cut(block, length);
      block.state = State::fixed;
    }
    if (tail != nullptr) {
      retire(*tail, fate);
    }
  }

  void give(Span& block, span::Fate fate) noexcept {
    backing_.map.find(block.start)->span.store(freed(), std::memory_order_relaxed);
    retire(block, fate);
  }

  [[nodiscard, gnu::always_inline]] Span* find(const void* block) const noexcept {
    const auto* entry = is_aligned(block, Unit) ? backing_.map.find(block) : nullptr;
    Span* found = entry != nullptr ? entry->span.load(std::memory_order_acquire) : nullptr;
    return found != freed() ? found : nullptr;
  }

  /// Whether the unit of `address` is this heap's, and has had a label, the start of a block or a huge page.
  /// That covers the pointers of a second free.
  [[nodiscard, gnu::always_inline]] bool knows(const void* address) const noexcept {
    const auto* entry = backing_.map.find(address);
    return entry != nullptr && (entry->span.load(std::memory_order_relaxed) != nullptr || is_huge(address));
  }

  /// Sets the label of every address of a block; null takes it off. False for want of memory.
  [[nodiscard]] bool set_label(const void* block, void* label) noexcept {
    const Span& span = *find(block);
    for (std::size_t offset = 0; offset < span.length; offset += kGrain) {
      auto* entry =
          label != nullptr ? backing_.map.make(span.start + offset) : backing_.map.find(span.start + offset);
      if (entry == nullptr) {
        return false;
      }
      entry->label.store(label, std::memory_order_release);
      if (offset > 0) {
        entry->span.store(freed(), std::memory_order_relaxed);
      }
    }
    return true;
  }

  /// For any address, with no lock.
  [[nodiscard, gnu::always_inline]] void* label_of(const void* address) const noexcept {
    const auto* entry = backing_.map.find(address);
    return entry != nullptr ? entry->label.load(std::memory_order_acquire) : nullptr;
  }

  [[nodiscard]] bool is_huge(const void* address) const noexcept { return backing_.map.is_huge(address); }

  [[nodiscard]] bool huge_pages_stall() const noexcept {
    return backing_.stalls.back_off(host::coarse_milliseconds());
  }

  /// Gives back whole pages inside a block, which then read as zero. False if the kernel refuses.
  [[nodiscard]] bool hollow(std::byte* start, std::size_t length) noexcept {
    return backing_.empty(start, length);
  }

  /// From the ends of the longest spans, which are the least likely to be needed whole.
  std::size_t release(std::size_t bytes) noexcept {
    std::size_t released = 0;
    while (Span* piece =
               released < bytes ? take_for_release(std::min(bytes - released, kMostReleased)) : nullptr) {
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
  [[nodiscard]] const span::Tracts<Unit>& tracts() const noexcept { return tracts_; }

  /// Whether one more block may have a mapping of its own.
  [[nodiscard]] bool may_map_apart() const noexcept { return tracts_.count() < Pages::most_tracts(); }

  void before_fork() noexcept { lock_.before_fork(); }
  void after_fork(bool /*in_child*/) noexcept { lock_.after_fork(); }

 private:
  /// The address map has an entry for this much.
  static constexpr std::size_t kGrain = std::min(Unit, 16 * kKiB);
  using Map = span::SpanMap<kGrain>;
  using Backing = span::Backing<kGrain, Pages>;

  /// Each mapping adds half of what is live, within these bounds, so that mappings are few and spare ones
  /// modest.
  static constexpr std::size_t kLeastMapping = std::max(kHugePageSize, Unit);
  static constexpr std::size_t kMostMapping = 64 * kMiB;
  /// Past this, one more `mremap` is nothing beside the cost of filling the pages.
  static constexpr std::size_t kMostRoom = 256 * kMiB;
  /// Cold addresses that are kept beyond the live bytes. They cost commit charge and page tables only.
  static constexpr std::size_t kColdSlack = 128 * kMiB;
  /// In one call. Other threads' page faults may have to wait for it, and nobody can reuse what it has.
  static constexpr std::size_t kMostReleased = 4 * kMiB;
  /// Unmapping less is not worth a hole in a mapping.
  static constexpr std::size_t kLeastUnmapped = 128 * kKiB;

  /// The cold part of a block that is being placed or extended.
  struct Fresh {
    std::byte* start = nullptr;
    std::size_t length = 0;
  };

  /// Stands in the map where no block starts now, in memory that this heap has handed out.
  static Span* freed() noexcept {
    return reinterpret_cast<Span*>(alignof(Span));  // NOLINT(performance-no-int-to-ptr)
  }

  /// The length at which a span whose cold part runs from `warm` to `length` had better stop.
  static std::size_t natural_length(std::byte* start, std::size_t warm, std::size_t length,
                                    span::Paging paging) noexcept {
    return align_up(
        static_cast<std::size_t>(Backing::natural_end(start + warm, start + length, paging) - start), Unit);
  }

  /// Requires the lock and records. Takes `length` bytes, and with cold ones perhaps more.
  Span& take(span::Place place, std::size_t length, span::Paging paging, Fresh& fresh) noexcept {
    Span* warm = nullptr;
    if (place.span->state == State::warm) {
      warm = &tracts_.carve(*place.span, place.offset, std::min(length, place.span->length - place.offset));
      length -= warm->length;
      if (length == 0) [[likely]] {
        return *warm;
      }
      place = {warm->above, 0};
    }
    length = natural_length(place.span->start + place.offset, 0, length, paging);
    Span& cold =
        tracts_.carve(*place.span, place.offset, std::min(length, place.span->length - place.offset));
    fresh = {cold.start, cold.length};
    if (warm != nullptr) {
      tracts_.absorb_above(*warm);
    }
    return warm != nullptr ? *warm : cold;
  }

  /// Gives the cold part its pages, and only then lets others have what the block does not need.
  void finish(Span& block, const Request& request, Fresh fresh) noexcept {
    if (fresh.length > 0) {
      backing_.fill(fresh.start, fresh.length, request.paging, request.plain_lead);
    }
    if (block.length > request.length) {
      const Lock::Entry entry(lock_);
      shed(block, request.length, State::warm);
    }
  }

  /// Requires the lock. Frees what a block has past `length`, if there is a record for it.
  void shed(Span& block, std::size_t length, State state) noexcept {
    if (block.length > length && tracts_.reserve()) {
      live_.subtract(block.length - length);
      tracts_.shelve(tracts_.cut(block, length), state);
    }
  }

  /// Puts a new block in the map. Null, with the block gone, if that has no memory.
  Span* open(Span& block, const Request& request, Fresh fresh) noexcept {
    finish(block, request, fresh);
    block.reused = fresh.length > 0 ? static_cast<std::size_t>(fresh.start - block.start) : block.length;
    block.on_credit = 0;
    block.marks = {};
    auto* entry = backing_.map.make(block.start);
    if (entry == nullptr) [[unlikely]] {
      retire(block, span::Fate::keep);
      return nullptr;
    }
    entry->span.store(&block, std::memory_order_release);
    return &block;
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

  /// False where mapping more would not help.
  bool try_place(Request& request, Span*& placed) noexcept {
    Fresh fresh;
    {
      const Lock::Entry entry(lock_);
      if (!entry || !tracts_.reserve()) {
        return false;
      }
      const span::Place place = choose(request);
      if (place.span == nullptr) {
        return true;
      }
      placed = &take(place, request.length, request.paging, fresh);
      placed->state = request.growing ? State::growing : State::fixed;
      live_.add(placed->length);
    }
    placed = open(*placed, request, fresh);
    return placed != nullptr;
  }

  span::Place choose(Request& request) noexcept {
    span::Place place = request.from != span::From::cold ? place_in_warm(tracts_, request) : span::Place{};
    if (place.span != nullptr || request.from == span::From::warm) [[likely]] {
      return place;
    }
    if (request.from == span::From::anywhere && request.plain_lead == 0) {
      place = place_across(tracts_, request);
    }
    place = place.span != nullptr ? place : place_in_cold(tracts_, request);
    // Gaps too short for a huge page are used once they outweigh the rest.
    if (place.span == nullptr && request.paging == span::Paging::huge && tracts_.cold.bytes() > most_cold()) {
      Request plain = request;
      plain.paging = span::Paging::plain;
      place = place_in_cold(tracts_, plain);
      request.paging = place.span != nullptr ? plain.paging : request.paging;
    }
    return place;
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

  [[gnu::noinline]] bool map_more(const Request& request) noexcept {
    std::byte* wanted = nullptr;
    std::size_t length = align_up(span::cold_reach(request), Unit);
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
    std::byte* start = map(wanted, length, spare, Unit);
    if (const Lock::Entry entry(lock_); start != nullptr && tracts_.reserve()) {
      tracts_.shelve(tracts_.add(start, length, wanted), State::cold);
      return true;
    }
    Pages::unmap(start, start != nullptr ? length : 0);
    return false;
  }

  [[gnu::noinline]] Span* place_apart(const Request& request) noexcept {
    if (lock_.interrupted() || !may_map_apart()) {
      return nullptr;
    }
    const bool huge = request.paging == span::Paging::huge;
    std::size_t length = request.length;
    const std::size_t roomy = length + std::min(length, kMostRoom);
    std::byte* start = map(nullptr, length, (huge ? align_up(roomy, kHugePageSize) : roomy) - length,
                           huge ? kLeastMapping : Unit);
    Span* block = nullptr;
    if (const Lock::Entry entry(lock_); start != nullptr && tracts_.reserve()) {
      block = &tracts_.add(start, length, nullptr);
      block->state = State::growing;
      live_.add(length);
      shed(*block, natural_length(start, 0, request.length, request.paging), State::cold);
    }
    if (block == nullptr) {
      Pages::unmap(start, start != nullptr ? length : 0);
      return nullptr;
    }
    return open(*block, request, {start, block->length});
  }

  /// Makes a block, with the warm span above it, a tract that is neither live nor free. Cold room that would
  /// be left alone is unmapped, so that the kernel can grow the block into it.
  bool detach(Span& block, const Request& request) noexcept {
    Span* room = nullptr;
    {
      const Lock::Entry entry(lock_);
      if (!entry ||
          (tracts_.count() >= Pages::most_tracts() && (block.below != nullptr || block.above != nullptr))) {
        return false;
      }
      live_.subtract(block.length);
      const std::size_t most_warm = request.from == span::From::cold ? kHugePageSize : request.length;
      if (Span* above = block.above;
          above != nullptr && above->state == State::warm && above->length <= most_warm) {
        static_cast<void>(tracts_.carve(*above, 0, above->length));
        tracts_.absorb_above(block);
      }
      if (Span* above = block.above;
          above != nullptr && above->state == State::cold && above->above == nullptr) {
        room = &tracts_.carve(*above, 0, above->length);
      }
      tracts_.isolate(block);
      block.state = State::growing;
    }
    if (room != nullptr) {
      unmap(*room);
    }
    return true;
  }

  /// With room ahead if it can be had, and otherwise in no more addresses than glibc needs.
  std::byte* stretch(const Span& block, const Request& request, std::size_t& length) noexcept {
    // A wild request is likely to be refused, and a refused aligned move can lose its target.
    const bool wild = request.length > kGiB && request.length / 8 > block.length;
    const std::size_t room = std::min({request.length, kMostRoom, most_spare() / 2});
    length = align_down(request.length + room, Unit);
    length += room >= kHugePageSize / 2 ? padding_to(block.start + length, kHugePageSize) : 0;
    std::byte* start = wild ? nullptr : Pages::remap(block.start, block.length, length, kHugePageSize);
    if (start == nullptr) {
      length = request.length;
      start = remap_plainly(block, length);
    }
    length = start != nullptr ? length : block.length;
    return start;
  }

  /// The kernel aligns a move to a page only. A block that lands off its unit is shifted within its new
  /// place.
  static std::byte* remap_plainly(const Span& block, std::size_t length) noexcept {
    constexpr std::size_t kSlack = Unit - kPageSize;
    std::byte* start = Pages::remap(block.start, block.length, length + kSlack, kPageSize);
    if (start == nullptr || kSlack == 0) {
      return start;
    }
    const std::size_t shift = padding_to(start, Unit);
    if (shift > 0) {
      std::memmove(start + shift, start, block.length);
    }
    Pages::unmap(start, shift);
    Pages::unmap(start + shift + length, kSlack - shift);
    return start + shift;
  }

  void retire(Span& block, span::Fate fate) noexcept {
    if (const Lock::Entry entry(lock_); !entry) [[unlikely]] {
      return;
    } else {  // NOLINT(readability-else-after-return): the entry must last
      live_.subtract(block.length);
      block.state = State::passing;
      if (fate == span::Fate::keep) [[likely]] {
        tracts_.shelve(block, State::warm);
        return;
      }
    }
    cool(block);
  }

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
    const bool emptied = backing_.empty(span.start, span.length);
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

  void unmap(Span& span) noexcept {
    const Fresh range{span.start, span.length};
    {
      const Lock::Entry entry(lock_);
      tracts_.erase(span);
    }
    backing_.unmap(range.start, range.length);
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

  Backing backing_;
  alignas(64) Lock lock_;
  span::Gauge live_;
  span::Gauge returned_;
  span::Gauge spare_denied_;  ///< the complement of `most_spare`, so that a new heap is all zeroes
  span::Tracts<Unit> tracts_;
};

}  // namespace heapsmith
