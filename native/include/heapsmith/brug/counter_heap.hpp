#pragma once

#include <algorithm>
#include <array>
#include <concepts>
#include <cstddef>
#include <cstdint>

#include "heapsmith/brug/settings.hpp"
#include "heapsmith/brug/stats.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith::brug {

/// A parent for `CounterHeap`: it has a base and mappings, and lets the caller choose between them, as
/// `SwitchHeap` describes.
template <class H>
concept SwitchingHeap = ResizingHeap<H> && requires(H& heap, void* block, std::size_t size) {
  { heap.is_mapped(block) } -> std::same_as<bool>;
  { heap.size_in_base(block) } -> std::same_as<std::size_t>;
  { heap.resize_in_base(block, size) } -> std::same_as<void*>;
  { heap.move_to_mapping(block, size) } -> std::same_as<void*>;
  { heap.settings() } -> std::convertible_to<const Settings&>;
  { heap.own_stats() } -> std::same_as<Stats&>;
};

/// The allocation counter: up when a small block grows, down when it shrinks.
/// From the threshold the block gets room ahead in the base, and from twice that a mapping.
///
/// Blocks have no header, so each thread remembers the few that it resized last. An entry is a hint:
/// a lost or stale one can cost some time or some room, and never contents.
template <SwitchingHeap Super>
class CounterHeap : public Super {
 public:
  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    if (size > this->settings().switch_point || this->is_mapped(block)) {
      return Super::resize(block, size);
    }
    const std::uint32_t count = count_after(block, size);
    const std::size_t threshold = this->settings().counter_threshold;
    void* moved = nullptr;
    if (count >= threshold && threshold > 0 && size >= entry_for(block).size) [[unlikely]] {
      moved = grow_ahead(block, size, count >= 2 * threshold);
    }
    if (moved == nullptr) {
      moved = this->resize_in_base(block, size);
    }
    entry_for(block).block = nullptr;  // NOLINT(clang-analyzer-unix.Malloc): only the address is used
    entry_for(moved) = {moved, static_cast<std::uint32_t>(size), count};
    return moved;
  }

 private:
  struct Entry {
    const void* block;
    std::uint32_t size;
    std::uint32_t count;
  };

  /// 32 entries: more buffers than a thread usually grows at once, in 512 bytes.
  static constexpr unsigned kEntryBits = 5;
  /// Room of a quarter makes growth linear, and wastes an eighth on average.
  static constexpr std::size_t kRoomShare = 4;
  /// Below this share of the switch point, whole pages would waste too much.
  static constexpr std::size_t kMappingShare = 4;

  static Entry& entry_for(const void* block) noexcept { return entries_[hash_address(block, kEntryBits)]; }

  /// `free` leaves entries behind, to stay fast. A fall below half is most likely a new block at the
  /// old address, and starts a new count.
  static std::uint32_t count_after(const void* block, std::size_t size) noexcept {
    Entry& entry = entry_for(block);
    if (entry.block != block || size < entry.size / 2) {
      entry = {block, 0, 0};
    }
    if (size < entry.size) {
      return entry.count - (entry.count > 0 ? 1 : 0);
    }
    return entry.count + (size > entry.size && entry.count < UINT32_MAX ? 1 : 0);
  }

  /// Null where a plain resize will do as well.
  [[gnu::noinline]] void* grow_ahead(void* block, std::size_t size, bool may_map) noexcept {
    const std::size_t switch_point = this->settings().switch_point;
    const std::size_t usable = this->size_in_base(block);
    if (size <= usable) {
      return size >= usable / 2 ? block : nullptr;
    }
    if (void* moved =
            may_map && size >= switch_point / kMappingShare ? this->move_to_mapping(block, size) : nullptr) {
      return moved;
    }
    const std::size_t roomy = std::min(usable + (usable / kRoomShare), switch_point);
    void* moved = roomy > size ? this->resize_in_base(block, roomy) : nullptr;
    this->own_stats().room_ahead.add(moved != nullptr ? 1 : 0);
    return moved;
  }

  static inline HEAPSMITH_THREAD_LOCAL std::array<Entry, 1U << kEntryBits> entries_{};
};

}  // namespace heapsmith::brug
