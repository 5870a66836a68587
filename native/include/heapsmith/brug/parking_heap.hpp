#pragma once

#include <array>
#include <atomic>
#include <concepts>
#include <cstddef>
#include <cstdint>

#include "heapsmith/brug/settings.hpp"
#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/core/thread_number.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::brug {

/// A parent for `ParkingHeap`: each block is a span, and `give(span, fate)` frees one that is not on trial.
template <class H>
concept ParkableHeap = SizingHeap<H> && requires(H& heap, const void* block, span::Span& span) {
  { heap.span_of(block) } -> std::same_as<span::Span&>;
  { heap.settings() } -> std::convertible_to<const Settings&>;
  heap.give(span, span::Fate::release);
  heap.age();
};

/// Lets a thread that frees and allocates the same scratch buffer over and over do so without the parent's
/// lock. The block is parked in a slot, and stays on the parent's books as live.
template <ParkableHeap Super>
class ParkingHeap : public Layer<Super> {
  using Span = span::Span;
  using Fate = span::Fate;

 public:
  constexpr ParkingHeap() noexcept = default;
  ~ParkingHeap() { unpark_all(); }

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    if (size <= last_freed_length_ && last_freed_length_ - size < Super::alignment) {
      Span* block = slot().exchange(nullptr);
      if (block != nullptr && block->length == last_freed_length_) {
        block->size = size;
        block->parked = false;
        return block->start;
      }
      unpark(block, Fate::keep);
    }
    return Super::malloc(size);
  }

  void free(void* start) noexcept {
    Span& block = live_span_of(start);
    const bool repeats = block.length == last_freed_length_;
    last_freed_length_ = block.length;
    if (!repeats || block.state != span::State::fixed || block.on_trial ||
        block.length > this->settings().most_parked() / kSlots) {
      Super::free(start);
      return;
    }
    block.parked = true;
    block.marks = {};
    unpark(slot().exchange(&block), Fate::keep);
    if (const std::uint32_t bit = 1U << (thread_number() % kSlots); (used_slots_ & bit) == 0) [[unlikely]] {
      note_first_use(bit);
    }
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return heapsmith::malloc_zeroed(this->parent(), size);
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept
    requires AligningHeap<Super>
  {
    return Super::malloc_aligned(size, boundary);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return heapsmith::resize(this->parent(), block, size);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }

  [[nodiscard]] bool owns(const void* block) noexcept
    requires OwningHeap<Super>
  {
    return Super::owns(block);
  }

  bool trim() noexcept {
    const bool had_parked = unpark_all();
    return heapsmith::trim(this->parent()) || had_parked;
  }

  void age() noexcept {
    if (sweep_is_due()) {
      unpark_all();
    }
    Super::age();
  }

  Waiting tidy(Tidying what) noexcept {
    if (what == Tidying::all || sweep_is_due()) {
      unpark_all();
    }
    Waiting waiting = heapsmith::tidy(this->parent(), what);
    waiting.bytes += used_bytes_ > Backlog::kWorthReporting ? used_bytes_.load() : 0;
    return waiting;
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(this->parent(), in_child);
    if (in_child) {
      unpark_all();
    }
  }

 private:
  /// Threads beyond this many share slots, which is only slower.
  static constexpr unsigned kSlots = 32;

  struct alignas(kThreadSpacing) Slot {
    std::atomic<Span*> block{nullptr};
  };

  std::atomic<Span*>& slot() noexcept { return slots_[thread_number() % kSlots].block; }

  [[gnu::noinline]] void note_first_use(std::uint32_t bit) noexcept {
    if (used_slots_.fetch_or(bit) == 0) {
      sweep_at_ms_ = host::coarse_milliseconds() + this->settings().cache_age_ms;
    }
    used_bytes_ += last_freed_length_;
    if (used_bytes_ > Backlog::kWorthReporting) {
      Backlog::report();
    }
  }

  [[nodiscard]] bool sweep_is_due() const noexcept {
    return used_slots_ != 0 && host::coarse_milliseconds() >= sweep_at_ms_;
  }

  Span& live_span_of(const void* start) noexcept {
    Span& block = this->span_of(start);
    if (block.parked) [[unlikely]] {
      abort_on_double_free(start, block.size);
    }
    return block;
  }

  void unpark(Span* block, Fate fate) noexcept {
    if (block != nullptr) {
      block->parked = false;
      this->give(*block, fate);
    }
  }

  /// A block that is in constant use is lost too, once in each ageing period, and soon replaced.
  bool unpark_all() noexcept {
    used_bytes_ = 0;
    used_slots_ = 0;
    bool any = false;
    for (Slot& each : slots_) {
      Span* block = each.block.load() != nullptr ? each.block.exchange(nullptr) : nullptr;
      any = any || block != nullptr;
      unpark(block, Fate::release);
    }
    return any;
  }

  static inline HEAPSMITH_THREAD_LOCAL std::size_t last_freed_length_ = 0;
  std::atomic<std::uint64_t> sweep_at_ms_{0};
  /// Since the last sweep: a bit for each slot that has had a block, and the bytes of its first.
  std::atomic<std::uint32_t> used_slots_{0};
  std::atomic<std::size_t> used_bytes_{0};
  std::array<Slot, kSlots> slots_{};
};

}  // namespace heapsmith::brug
