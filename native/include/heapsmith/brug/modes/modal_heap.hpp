#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/brug/modes/monitor.hpp"
#include "heapsmith/brug/modes/routing_heap.hpp"
#include "heapsmith/brug/settings.hpp"
#include "heapsmith/brug/stats.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith::brug {

/// Modes, scopes and the monitor over the plain Brug heap `Plain`. Until one of them is first used,
/// `malloc` and `free` run as many instructions as without this layer: the tests that they make anyway
/// read their operands from here, and waking the layer makes those tests fail.
template <Heap Plain>
class ModalHeap : public RoutingHeap<Plain> {
 public:
  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    if (processor::is_below(size, plain_below_)) [[likely]] {
      void* block = this->try_base(size);
      // Unless it is null; or the layer woke during the call, and the block needs its record.
      if (processor::has_any(block, any_bits_)) [[likely]] {
        if (block == nullptr) {
          __builtin_unreachable();  // which spares the caller its own test
        }
        return block;
      }
      return malloc_in_full(size, block);
    }
    // What auto does with most requests.
    if (size < this->policy().table().anvil_below() && current_mode() == Mode::automatic &&
        --calls_by_table_ >= 0) [[likely]] {
      if (void* block = this->anvil().malloc_quickly(size)) [[likely]] {
        return block;
      }
      return malloc_from(size, Mode::anvil);
    }
    return malloc_by_table(size);
  }

  [[gnu::always_inline]] void free(void* block) noexcept {
    if (processor::has_any(block, page_bits_)) [[likely]] {
      this->free_to_base(block);
    } else if (!processor::equals<1>(frees_quickly_) || !this->anvil().free_quickly(block)) {
      free_slowly(block);
    }
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return allocate(current_mode(), size,
                    [size](auto& heap) { return heapsmith::malloc_zeroed(heap, size); });
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return allocate(current_mode(), size, [=]<class H>(H& heap) -> void* {
      if constexpr (AligningHeap<H>) {
        return heap.malloc_aligned(size, boundary);
      } else {
        return boundary < kPageSize ? heap.malloc(size) : nullptr;
      }
    });
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return this->routed_size(block, owner(block));
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return awake() ? resize_by_table(block, size) : noted(Plain::resize(block, size));
  }

  bool trim() noexcept {
    Libraries& libraries = this->policy().libraries;
    const bool released = libraries.has(Mode::glibc) && libraries[Mode::glibc].trim();
    return static_cast<int>(Plain::trim()) + static_cast<int>(this->anvil().trim()) > 0 || released;
  }

  Waiting tidy(Tidying what) noexcept {
    const Waiting waiting = heapsmith::tidy(static_cast<Plain&>(*this), what);
    return waiting.with(this->anvil().tidy(what));
  }

  void add_usage(Usage& usage) noexcept {
    Plain::add_usage(usage);
    this->policy().libraries.add_usage(usage);
  }

  /// Whether a live block is not simply the base's.
  [[nodiscard]] bool holds(const void* block) noexcept { return owner(block) != Mode::plain; }

  void before_fork() noexcept {
    monitor_.before_fork();
    this->anvil().before_fork();
    Plain::before_fork();
  }

  void after_fork(bool in_child) noexcept {
    Plain::after_fork(in_child);
    this->anvil().after_fork(in_child);
    monitor_.after_fork();
  }

  /// Requires that no other thread is using the heap.
  void configure(const Settings& settings) noexcept {
    Plain::configure(settings);
    this->anvil().configure(settings);
    plain_below_ = awake() ? 0 : settings.switch_point + 1;
  }

  /// Must succeed before `mode` is used anywhere below. See `Policy::prepare`.
  [[nodiscard]] bool prepare(Mode mode, Message& error) noexcept {
    const bool ready = this->policy().prepare(mode, error) && wake(error);
    note_quick_frees();
    return ready;
  }

  [[nodiscard]] bool set_mode(Mode mode, Message& error) noexcept {
    const bool ready = mode == Mode::plain || prepare(mode, error);
    if (ready) {
      mode_ = mode;
    }
    return ready;
  }

  [[nodiscard]] Mode mode() const noexcept { return mode_; }

  [[nodiscard]] void* malloc_in(Mode mode, std::size_t size) noexcept {
    return allocate(mode, size, [size](auto& heap) { return heap.malloc(size); });
  }

  [[nodiscard, gnu::noinline]] void* resize_in(Mode mode, void* block, std::size_t size) noexcept {
    const Mode from = this->routed_owner(block);
    const std::size_t usable =
        from == Mode::plain ? this->size_in_base(block) : this->routed_size(block, from);
    const auto resize = [&] {
      return this->policy().decide(mode, size, size - std::min(size, usable), [&](Mode to) {
        return this->routed_resize(block, from, usable, size, to);
      });
    };
    return is_watching() ? monitored(block, from, usable, size, resize) : resize();
  }

  [[nodiscard]] Mode owner(const void* block) noexcept {
    if (awake()) {
      return this->routed_owner(block);
    }
    return this->is_mapped(block) ? Mode::mremap : Mode::plain;
  }

  /// Turning it on starts afresh; turning it off keeps what it has.
  [[nodiscard]] bool set_monitoring(bool on, Message& error) noexcept {
    if (on && !wake(error)) {
      return false;
    }
    if (on && !monitoring_) {
      monitor_.clear();
    }
    monitoring_ = on;
    note_quick_frees();
    return true;
  }

  [[nodiscard]] Monitor& monitor() noexcept { return monitor_; }

 private:
  [[nodiscard]] bool awake() const noexcept { return any_bits_.load(std::memory_order_acquire) == 0; }
  [[nodiscard]] Mode current_mode() const noexcept {
    return thread_scope.value_or(mode_.load(std::memory_order_acquire));
  }

  [[nodiscard]] bool is_watching() const noexcept {
    return monitoring_.load(std::memory_order_relaxed) && !monitor_.interrupted();
  }

  /// For good: there may be blocks of other allocators from now on.
  bool wake(Message& error) noexcept {
    if (!this->prepare_routing()) {
      error << "out of memory";
      return false;
    }
    any_bits_ = 0;
    page_bits_ = 0;
    plain_below_ = 0;
    return true;
  }

  /// Another thread may turn the monitor on meanwhile, and whichever stores last must have seen that.
  void note_quick_frees() noexcept {
    bool monitored = false;
    do {
      monitored = monitoring_;
      frees_quickly_ = this->anvil().started() && !monitored ? 1 : 0;
    } while (monitored != monitoring_);
  }

  /// For a block that plain Brug made while this layer slept, or was waking.
  void* noted(void* block) noexcept { return awake() ? this->from_plain(block) : block; }

  template <class Allocate>
  [[gnu::always_inline]] void* allocate(Mode mode, std::size_t size, Allocate allocate) noexcept {
    if (mode == Mode::plain) {
      return noted(allocate(static_cast<Plain&>(*this)));
    }
    this->age_now_and_then(size);
    return this->policy().decide(mode, size, size,
                                 [=, this](Mode from) { return this->allocate_from(from, allocate); });
  }

  /// The allocator for a request with nothing to measure or age; otherwise `plain`.
  [[gnu::always_inline]] Mode look_up(std::size_t size) noexcept {
    if (size >= Tuner<>::kLarge || --calls_by_table_ < 0) [[unlikely]] {
      return Mode::plain;
    }
    return this->policy().look_up(current_mode(), size);
  }

  [[gnu::noinline]] void* malloc_by_table(std::size_t size) noexcept {
    const Mode allocator = look_up(size);
    if (allocator == Mode::anvil) [[likely]] {
      if (void* block = this->anvil().malloc_quickly(size)) [[likely]] {
        return block;
      }
    }
    return malloc_from(size, allocator);
  }

  [[gnu::noinline]] void* malloc_from(std::size_t size, Mode allocator) noexcept {
    return allocator == Mode::plain
               ? malloc_in_full(size, nullptr)
               : this->allocate_from(allocator, [size](auto& heap) { return heap.malloc(size); });
  }

  [[gnu::noinline]] void* malloc_in_full(std::size_t size, void* from_base) noexcept {
    if (from_base != nullptr) {
      return noted(from_base);
    }
    renew_calls(size);
    return malloc_in(current_mode(), size);
  }

  [[gnu::noinline]] void* resize_by_table(void* block, std::size_t size) noexcept {
    if (look_up(size) == Mode::anvil && !monitoring_.load(std::memory_order_relaxed)) {
      if (size > kPageSize && AnvilMode::slots().grow_within(block, size)) {
        return block;
      }
      if (void* moved = this->anvil().owns(block) ? this->anvil().resize(block, size) : nullptr) [[likely]] {
        return moved;
      }
    }
    renew_calls(size);
    return resize_in(current_mode(), block, size);
  }

  void renew_calls(std::size_t size) noexcept {
    if (calls_by_table_ < 0) {
      // A template or a profile may have started Anvil since.
      if (frees_quickly_ == 0 && this->anvil().started() && !monitoring_ && awake()) [[unlikely]] {
        note_quick_frees();
      }
      calls_by_table_ = this->policy().skip(current_mode(), Plain::kAgeingPeriod) ? this->age_now(size) : 0;
    }
  }

  /// A block off a page boundary comes here only once the layer is awake.
  [[gnu::noinline]] void free_slowly(void* block) noexcept {
    if (!monitoring_.load(std::memory_order_relaxed) && !is_aligned(block, kPageSize)) [[likely]] {
      this->free_unmapped(block);
    } else {
      free_in_full(block);
    }
  }

  [[gnu::noinline]] void free_in_full(void* block) noexcept {
    if (is_watching()) [[unlikely]] {
      monitor_.freeing(block);
    }
    this->routed_free(block, owner(block));
  }

  template <class Resize>
  [[gnu::noinline]] void* monitored(void* block, Mode from, std::size_t usable, std::size_t size,
                                    Resize resize) noexcept {
    brug_object object = monitor_.take(block, usable);
    const ThreadStats before = thread_stats;
    const std::uint64_t start = host::nanoseconds();
    void* moved = resize();
    if (moved != nullptr) {
      object.nanoseconds += host::nanoseconds() - start;
      ++object.reallocations;
      object.remaps += thread_stats.remaps - before.remaps;
      // Another allocator does not say how it moved a block, and is taken to have copied it.
      const std::uint64_t copied = thread_stats.bytes_copied - before.bytes_copied;
      object.bytes_copied +=
          copied == 0 && moved != block && from != Mode::mremap ? std::min(usable, size) : copied;
      object.size = size;
      object.peak_size = std::max(object.peak_size, size);
    }
    object.allocator = name_of(this->routed_owner(moved != nullptr ? moved : block));
    monitor_.put(moved != nullptr ? moved : block, object);
    return moved;
  }

  /// This thread's requests until it next ages the cache, and asks the tuner whether to measure.
  static inline HEAPSMITH_THREAD_LOCAL int calls_by_table_ = 0;
  std::atomic<std::size_t> plain_below_{Settings().switch_point + 1};
  std::atomic<std::uintptr_t> any_bits_{UINTPTR_MAX};
  std::atomic<std::uintptr_t> page_bits_{kPageSize - 1};
  std::atomic<Mode> mode_{Mode::plain};
  std::atomic<bool> monitoring_{false};
  /// 1 where Anvil has started, and the monitor is off.
  std::atomic<unsigned char> frees_quickly_{0};
  Monitor monitor_;
};

}  // namespace heapsmith::brug
