#pragma once

#include <malloc.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <cstddef>

#include "heapsmith/anvil.hpp"
#include "heapsmith/anvil/inspected_heap.hpp"
#include "heapsmith/layers/general/lea_heap.hpp"
#include "heapsmith/layers/object/aligned_heap.hpp"
#include "heapsmith/layers/top/next_heap.hpp"
#include "heapsmith/layers/utility/debug_heap.hpp"
#include "heapsmith/layers/utility/locked_heap.hpp"
#include "heapsmith/layers/utility/metered_heap.hpp"
#include "heapsmith/platform/loaded_objects.hpp"
#include "heapsmith/preload/helper.hpp"

namespace heapsmith::anvil {

/// Anvil as a program's `malloc`: its settings, the blocks of the allocator that it replaces, and the
/// checking heap. All of those lie behind the quick paths. While it checks, no thread gets a cache, so those
/// paths always fail.
class ProcessHeap {
 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = true;
  static constexpr bool counts_all_kept = true;

  [[nodiscard, gnu::always_inline]] void* malloc_quickly(std::size_t size) noexcept {
    return anvil_.malloc_quickly(size);
  }

  [[nodiscard, gnu::always_inline]] bool free_quickly(void* block) noexcept {
    return anvil_.free_quickly(block);
  }

  [[nodiscard, gnu::always_inline]] void* malloc_zeroed_quickly(std::size_t size) noexcept {
    return anvil_.malloc_zeroed_quickly(size);
  }

  [[nodiscard, gnu::always_inline]] void* resize_quickly(void* block, std::size_t size) noexcept {
    return anvil_.resize_quickly(block, size);
  }

  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    return allocate(size, [=](auto& heap) { return heap.malloc(size); });
  }

  [[nodiscard, gnu::always_inline]] void* malloc_zeroed(std::size_t size) noexcept {
    return allocate(size, [=](auto& heap) { return heap.malloc_zeroed(size); });
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return allocate(size, [=](auto& heap) { return heap.malloc_aligned(size, boundary); });
  }

  void free(void* block) noexcept {
    with_owner(block, [=](auto& heap) { heap.free(block); });
  }

  [[nodiscard, gnu::always_inline]] std::size_t usable_size(const void* block) noexcept {
    return with_owner(block, [=](auto& heap) { return heap.usable_size(block); });
  }

  [[nodiscard, gnu::always_inline]] void* resize(void* block, std::size_t size) noexcept {
    if (InspectedHeap::grow_within(block, size)) {
      return block;
    }
    return with_owner(block, [=](auto& heap) { return heap.resize(block, size); });
  }

  /// Whether a live block is not the replaced allocator's.
  [[nodiscard]] bool holds(const void* block) noexcept { return anvil_.owns(block) || is_checked(block); }

  bool trim() noexcept {
    const bool released = settings_.check && checked_.trim();
    return static_cast<int>(anvil_.trim()) + static_cast<int>(next_.trim()) > 0 || released;
  }

  void add_usage(Usage& usage) noexcept {
    anvil_.add_usage(usage);
    checked_.add_usage(usage);
  }

  void before_fork() noexcept {
    checked_.before_fork();
    anvil_.before_fork();
  }

  void after_fork(bool in_child) noexcept {
    anvil_.after_fork(in_child);
    checked_.after_fork(in_child);
  }

  void on_start(char** environment) noexcept {
    next_.on_start(environment);
    settings_ = start(environment);
    if (settings_.check) {
      anvil_.trim();
    }
    if (settings_.check || settings_.background == Background::off) {
      Helper::note_turned_off();
    } else {
      preload::employ_helper(tidy, settings_.warm_ms);
    }
    if (preload::is_ours(FirstObjects::where(is_this_library))) {
      Samples::hide_own_frames();
    }
    Controls::start(settings_, {Helper::describe(), Helper::set_period});
    if (settings_.background == Background::on) {
      Filters::trust_inherited();
    }
    if (settings_.stats || settings_.check) {
      StandardError::remember();
    }
  }

  [[gnu::cold]] void on_exit() noexcept {
    anvil_.on_exit();
    if (settings_.check) {
      checked_.with([](auto& heap) { heap.check(); });
    }
    if (settings_.stats) {
      Usage usage;
      add_usage(usage);
      Message line;
      line << "anvil: " << program_invocation_short_name << "[" << static_cast<std::uint64_t>(getpid())
           << "]: live_bytes=" << usage.live << " kept_bytes=" << usage.kept
           << " returned_bytes=" << usage.returned
           << " peak_bytes=" << std::max(usage.live, AnvilHeap::slots().peak_bytes())
           << " remaps=" << AnvilHeap::slots().stats().remaps.value();
      line.send();
    }
  }

 private:
  /// It must also know an aligned block by its own address.
  class CheckedHeap : public MeteredHeap<AlignedHeap<DebugHeap<LeaHeap>>> {
   public:
    [[nodiscard]] bool has(const void* block) noexcept {
      return DebugHeap::owns(static_cast<const std::byte*>(block) - padding_in(block));
    }
  };

  /// The helper thread's work. A program that sleeps sees to no request itself.
  static Waiting tidy(Tidying what) noexcept {
    if (BareThread::is_caller() && Controls::is_rung()) {
      Controls::attend();
    }
    return AnvilHeap().tidy(what);
  }

  /// The replaced allocator serves a signal handler that has interrupted Anvil.
  template <class Allocate>
  [[gnu::always_inline]] void* allocate(std::size_t size, Allocate allocate) noexcept {
    if (settings_.check) [[unlikely]] {
      return rarely(allocate, checked_);
    }
    void* block = allocate(anvil_);
    return block != nullptr || size > kMaxSize ? block : rarely(allocate, next_);
  }

  /// Out of line, so that the usual path does not pay for its stack frame.
  template <class Allocate, class Other>
  [[gnu::noinline, gnu::cold]] static void* rarely(Allocate allocate, Other& heap) noexcept {
    return allocate(heap);
  }

  template <class Action>
  [[gnu::always_inline]] auto with_owner(const void* block, Action action) noexcept
      -> decltype(action(std::declval<InspectedHeap&>())) {
    if (anvil_.owns(block)) [[likely]] {
      return action(anvil_);
    }
    if (is_checked(block)) {
      return action(checked_);
    }
    vouch_for_stranger(block);
    return action(next_);
  }

  [[gnu::noinline]] bool is_checked(const void* block) noexcept {
    return settings_.check && checked_.with([=](CheckedHeap& heap) { return heap.has(block); });
  }

  /// Aborts on a pointer that cannot be the replaced allocator's: one in Anvil's memory, or any if that has
  /// no blocks.
  [[gnu::noinline]] void vouch_for_stranger(const void* block) noexcept {
    if (!next_has_blocks_.load(std::memory_order_relaxed)) {
      next_has_blocks_ = next_.may_have_blocks();
    }
    if (AnvilHeap::slots().knows(block) || !next_has_blocks_.load(std::memory_order_relaxed)) {
      abort_on_invalid_free(block);
    }
  }

  Settings settings_;
  std::atomic<bool> next_has_blocks_{false};
  [[no_unique_address]] InspectedHeap anvil_;
  [[no_unique_address]] NextHeap next_;
  LockedHeap<CheckedHeap> checked_;
};

static_assert(WideShortcutHeap<ProcessHeap>);

}  // namespace heapsmith::anvil

// clang-format off
/// Those of anvil.h, for a `HeapsmithSurface` of that heap.
#define HEAPSMITH_DEFINE_ANVIL_FUNCTIONS()                                                                            \
  size_t anvil_live_bytes() { return HeapsmithSurface::usage().live; }                                                \
  size_t anvil_kept_bytes() { return HeapsmithSurface::usage().kept; }                                                \
  size_t anvil_returned_bytes() { return HeapsmithSurface::usage().returned; }                                        \
  int anvil_owns(const void* block) { return HeapsmithSurface::heap().holds(block) ? 1 : 0; }                         \
  int anvil_trim() { return HeapsmithSurface::heap().trim() ? 1 : 0; }                                                \
  int anvil_get_stats(anvil_stats* stats, size_t size) { return heapsmith::anvil::get_stats(stats, size); }           \
  int anvil_write_stats(int file) { return heapsmith::anvil::write_stats(file); }                                     \
  int anvil_write_snapshot(int file) { return heapsmith::anvil::write_snapshot(file); }                               \
  int anvil_set(const char* key, const char* value) {                                                                 \
    return key != nullptr && value != nullptr ? heapsmith::anvil::Controls::set(key, value) : EINVAL;                 \
  }                                                                                                                   \
  HEAPSMITH_PUBLISH_ANVIL_RECORD()
// clang-format on
