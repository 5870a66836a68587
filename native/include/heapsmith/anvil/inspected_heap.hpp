#pragma once

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <utility>

#include "heapsmith/anvil.hpp"
#include "heapsmith/anvil/controls.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/trace/sampler.hpp"

namespace heapsmith::anvil {

/// `AnvilHeap`, open to inspection once `Controls` has started: its allocations see to requests, sample
/// blocks and watch for a limit.
///
/// A quick `malloc` compares its size with the `inspect::Bell` in place of a constant, and so pays nothing. A
/// sampled block is always a span, so a quick `free` never meets one.
class [[gnu::visibility("hidden")]] InspectedHeap : public AnvilHeap {
  using Super = AnvilHeap;
  using SampleNote = span::Note<Samples::Number, AnvilSlots>;

 public:
  [[nodiscard, gnu::always_inline]] void* malloc_quickly(std::size_t size) noexcept {
    return quickly(size, [=]() __attribute__((always_inline)) { return Super().malloc_quickly(size); });
  }

  [[nodiscard, gnu::always_inline]] void* malloc_zeroed_quickly(std::size_t size) noexcept {
    return processor::is_below(size, record().bell.plain) ? Super::malloc_zeroed_quickly(size) : nullptr;
  }

  [[nodiscard, gnu::always_inline]] void* resize_quickly(void* block, std::size_t size) noexcept {
    return quickly(size,
                   [=]() __attribute__((always_inline)) { return Super().resize_quickly(block, size); });
  }

  /// As `GrowthHeap::grow_within`.
  [[nodiscard, gnu::always_inline]] static bool grow_within(void* block, std::size_t size) noexcept {
    return size > AnvilSlots::Layout::largest_direct && is_plain() && slots().grow_within(block, size);
  }

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    void* block = is_plain() ? nullptr : watched(size, 0, false);
    return block != nullptr ? block : Super::malloc(size);
  }

  [[nodiscard, gnu::always_inline]] void* malloc_zeroed(std::size_t size) noexcept {
    void* block = is_plain() ? nullptr : watched(size, 0, true);
    return block != nullptr ? block : Super::malloc_zeroed(size);
  }

  [[nodiscard, gnu::always_inline]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    void* block = is_plain() ? nullptr : watched(size, boundary, false);
    return block != nullptr ? block : Super::malloc_aligned(size, boundary);
  }

  [[gnu::always_inline]] void free(void* block) noexcept {
    if (!free_quickly(block)) [[unlikely]] {
      Samples::mean() == 0 ? free_slowly(block) : free_watched(block);
    }
  }

  [[nodiscard, gnu::always_inline]] void* resize(void* block, std::size_t size) noexcept {
    return is_plain() && Samples::mean() == 0 ? Super::resize(block, size) : resize_watched(block, size);
  }

  [[nodiscard, gnu::always_inline]] std::size_t usable_size(const void* block) noexcept {
    return Super::usable_size(block);
  }

  [[nodiscard, gnu::always_inline]] bool owns(const void* block) noexcept { return Super::owns(block); }

  void before_fork() noexcept {
    Controls::before_fork();
    Super::before_fork();
  }

  /// A child must not sample the very blocks that its parent and its siblings do.
  void after_fork(bool in_child) noexcept {
    Super::after_fork(in_child);
    Controls::after_fork(in_child);
    mean_ = in_child ? 0 : mean_;
  }

 private:
  /// Up to this class a block may grow from slot to slot, and a slot does not know what was asked for.
  static constexpr std::size_t kLongestShort =
      std::ranges::find_if(AnvilSlots::Layout::shapes, [](const slot::Shape& shape) {
        return shape.size >= 2 * kPageSize;
      })->size;

  [[gnu::always_inline]] static bool is_plain() noexcept {
    return __builtin_expect(static_cast<long>(processor::is_below(Controls::kOpen - 1, record().bell.plain)),
                            1) != 0;
  }

  template <class Attempt>
  [[gnu::always_inline]] static void* quickly(std::size_t size, Attempt attempt) noexcept {
    if (processor::is_below(size, record().bell.plain)) [[likely]] {
      assume_direct(size);
      return attempt();
    }
    if (!processor::is_below(size, record().bell.sampling)) {
      return nullptr;
    }
    assume_direct(size);
    void* block = sampler_.charge(size) ? attempt() : nullptr;
    if (block == nullptr) [[unlikely]] {
      sampler_.take_back(size);
    }
    return block;
  }

  [[gnu::always_inline]] static void assume_direct(std::size_t size) noexcept {
    if (size >= Controls::kOpen) {
      __builtin_unreachable();
    }
  }

  /// What comes before each allocation that is neither plain nor quick. Gives whether to sample it.
  [[gnu::always_inline]] static bool prepare(std::size_t size) noexcept {
    if (Controls::is_rung()) [[unlikely]] {
      Controls::attend();
    }
    if (Dumps::are_armed()) {
      Dumps::look(size);
    }
    return (mean_ != Samples::mean() || !sampler_.skips(size)) && draws(size);
  }

  /// With no samples wanted it only moves the sampler on, which keeps the quick path open.
  [[gnu::noinline]] static bool draws(std::size_t size) noexcept {
    if (const std::size_t mean = Samples::mean(); std::exchange(mean_, mean) != mean) {
      sampler_ = {};
    }
    const auto seed = [] { return host::nanoseconds() * address_of(&sampler_); };
    return sampler_.takes(size, mean_ != 0 ? mean_ : kMiB, seed) && mean_ != 0;
  }

  /// A sampled block; or null, and then the caller makes an ordinary one.
  [[gnu::noinline]] static void* watched(std::size_t size, std::size_t boundary, bool zeroed) noexcept {
    return prepare(size) ? make_sampled(size, boundary, zeroed) : nullptr;
  }

  [[gnu::noinline]] static void* make_sampled(std::size_t size, std::size_t boundary, bool zeroed) noexcept {
    void* block = make_span(size, boundary, zeroed);
    return block != nullptr ? sample(block, size) : nullptr;
  }

  [[gnu::noinline]] static void* make_span(std::size_t size, std::size_t boundary, bool zeroed) noexcept {
    if (boundary != 0) {
      return slots().malloc_large_aligned(size, boundary);
    }
    return zeroed ? slots().malloc_large_zeroed(size) : slots().malloc_large(size);
  }

  [[gnu::noinline]] static void* sample(void* block, std::size_t size) noexcept {
    number_of(block) = Samples::add(block, size);
    return block;
  }

  /// Requires a span.
  static Samples::Number& number_of(const void* block) noexcept {
    return SampleNote::of(slots().span_of(block));
  }

  static bool is_span(const void* block) noexcept {
    return AnvilSlots::index.class_of(block) == 0 && slots().class_of(block) == 0;
  }

  [[gnu::noinline]] static void free_watched(void* block) noexcept {
    if (const Samples::Number number = is_span(block) ? number_of(block) : 0; number != 0) {
      Samples::remove(number, block);
    }
    free_slowly(block);
  }

  /// To or from a short size, a resize is a free and a new block. A long block keeps its sample, and only
  /// what it adds has a chance of a new one; or each small step of a long buffer would be sampled. The rule
  /// must not depend on whether the block is a span, since a sample makes it one.
  [[gnu::noinline]] static void* resize_watched(void* block, std::size_t size) noexcept {
    const bool was_span = is_span(block);
    const std::size_t old_size = was_span ? slots().asked_size(block) : Super().usable_size(block);
    const bool stays_long = std::min(old_size, size) > kLongestShort;
    const bool drawn = stays_long ? size > old_size && prepare(size - old_size - 1) : prepare(size);
    const bool has_sample = was_span && number_of(block) != 0;
    if (drawn || (has_sample && stays_long && sampler_.keeps(old_size, size, Samples::mean()))) {
      return was_span ? resize_sampled(block, size, drawn) : move_to_span(block, size);
    }
    if (has_sample) {
      Samples::remove(std::exchange(number_of(block), 0), block);
    }
    return resize_plainly(block, size);
  }

  [[gnu::noinline]] static void* resize_plainly(void* block, std::size_t size) noexcept {
    return Super().resize(block, size);
  }

  [[gnu::noinline]] static void* resize_sampled(void* block, std::size_t size, bool anew) noexcept {
    const Samples::Number number = number_of(block);
    void* moved = pass([=] { return slots().resize(block, size); });
    if (moved == nullptr) {
      return nullptr;
    }
    if (!anew) {
      Samples::move(number_of(moved) = number, block, moved, size);
      return moved;
    }
    if (number != 0) {
      Samples::remove(number, block);
    }
    return sample(moved, size);
  }

  [[gnu::noinline]] static void* move_to_span(void* slot, std::size_t size) noexcept {
    void* block = make_span(size, 0, false);
    if (block == nullptr) {
      return resize_plainly(slot, size);
    }
    std::memcpy(block, slot, std::min(size, Super().usable_size(slot)));
    Super().free(slot);
    return sample(block, size);
  }

  static inline HEAPSMITH_THREAD_LOCAL trace::Sampler sampler_{};
  static inline HEAPSMITH_THREAD_LOCAL std::size_t mean_ = 0;  ///< by which its gap was drawn
};

}  // namespace heapsmith::anvil
