#pragma once

#include <algorithm>
#include <concepts>
#include <cstddef>
#include <cstring>

#include "heapsmith/brug/settings.hpp"
#include "heapsmith/brug/stats.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith::brug {

/// A parent for `SwitchHeap`. `malloc_growing(size, source, used)` gives a block that is expected to grow,
/// with a copy of `used` bytes; `knows(address)` holds where a block of its own has been, and no other heap's
/// can be; and `age()` lets idle memory expire. It may have `yield_to_base`, as `YieldingHeap` does.
template <class H>
concept MappingHeap =
    OwningHeap<H> && SizingHeap<H> && ResizingHeap<H> && requires(H& heap, void* block, std::size_t size) {
      { heap.malloc_growing(size, block, size) } -> std::same_as<void*>;
      { heap.knows(block) } -> std::same_as<bool>;
      { heap.settings() } -> std::convertible_to<const Settings&>;
      { heap.own_stats() } -> std::same_as<Stats&>;
      { heap.trim() } -> std::same_as<bool>;
      heap.age();
    };

/// The decision maker: blocks up to the switch point go to `Base`, larger ones to the mapped heap
/// `Super`. Each stands in when the other fails, and the cache gives way before a request does.
template <class Base, MappingHeap Super>
  requires SizingHeap<Base> && ResizingHeap<Base> && AligningHeap<Base>
class SwitchHeap : public Layer<Super> {
 public:
  static constexpr std::size_t alignment = std::min(Base::alignment, Super::alignment);
  static constexpr bool thread_safe = Base::thread_safe && Super::thread_safe;
  static constexpr bool uses_malloc = UsesMalloc<Base>;

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    void* block = goes_straight_to_base(size) ? base_.malloc(size) : nullptr;
    return block != nullptr ? block : malloc_slowly(size);
  }

  void free(void* block) noexcept {
    if (is_aligned(block, Super::alignment)) [[unlikely]] {
      free_page_aligned(block);
    } else {
      base_.free(block);
    }
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    void* block = goes_straight_to_base(size) ? heapsmith::malloc_zeroed(base_, size) : nullptr;
    return block != nullptr ? block : malloc_zeroed_slowly(size);
  }

  /// A boundary past that of a huge page would leave long gaps in the mappings.
  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return route(
        size, [&] { return base_.malloc_aligned(size, boundary); },
        [&] {
          if constexpr (AligningHeap<Super>) {
            return boundary <= kHugePageSize ? Super::malloc_aligned(size, boundary) : nullptr;
          } else {
            return boundary < Super::alignment ? Super::malloc(size) : nullptr;
          }
        });
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return is_mapped(block) ? Super::usable_size(block) : base_.usable_size(block);
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    if (is_mapped(block)) {
      return size >= this->settings().switch_point / kReturnShare ? resize_mapped(block, size)
                                                                  : return_to_base(block, size);
    }
    void* moved = size > this->settings().switch_point ? move_to_mapping(block, size) : nullptr;
    return moved != nullptr ? moved : resize_in_base(block, size);
  }

  bool trim() noexcept {
    const bool released = Super::trim();
    return heapsmith::trim(base_) || released;
  }

  void add_usage(Usage& usage) noexcept {
    heapsmith::add_usage(this->parent(), usage);
    heapsmith::add_usage(base_, usage);
  }

  void on_start(char** environment) noexcept { heapsmith::on_start(base_, environment); }

  void before_fork() noexcept {
    heapsmith::before_fork(base_);
    heapsmith::before_fork(this->parent());
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(this->parent(), in_child);
    heapsmith::after_fork(base_, in_child);
  }

  [[nodiscard]] Base& base() noexcept { return base_; }

  [[nodiscard]] bool is_mapped(const void* block) noexcept { return Super::owns(block); }

  /// The usable size of a block of the base, or 0 where the base cannot be trusted to tell.
  [[nodiscard]] std::size_t size_in_base(const void* block) noexcept {
    if constexpr (requires { base_.knows_sizes(); }) {
      if (!base_.knows_sizes()) {
        return 0;
      }
    }
    return base_.usable_size(block);
  }

  [[nodiscard]] void* resize_in_base(void* block, std::size_t size) noexcept {
    refuse_if_freed(block);
    void* moved = base_.resize(block, size);
    return moved == nullptr && size <= kMaxSize && Super::trim() ? base_.resize(block, size) : moved;
  }

  /// Moves a growing block out of the base. Null if it stays, as one does that is already large.
  [[nodiscard, gnu::noinline]] void* move_to_mapping(void* block, std::size_t size) noexcept {
    refuse_if_freed(block);
    const std::size_t used = size_in_base(block);
    if (used == 0 || used >= size || used > this->settings().switch_point + kHugePageSize) {
      return nullptr;
    }
    void* moved = Super::malloc_growing(size, block, used);
    if (moved != nullptr) {
      base_.free(block);
    }
    return moved;
  }

 protected:
  /// Small allocations between looks at the cache's age: often enough for a quiet program.
  static constexpr int kAgeingPeriod = 255;

  [[nodiscard]] Super& mappings() noexcept { return *this; }

  /// The fast halves of `malloc` and `free`, for a layer that has made their tests itself.
  [[nodiscard]] void* try_base(std::size_t size) noexcept {
    return ageing_is_due() ? nullptr : base_.malloc(size);
  }

  /// Counts a request. Once true it stays so, until `age_now_and_then`.
  static bool ageing_is_due() noexcept {
    return __builtin_expect(static_cast<long>(--until_ageing_ < 0), 0) != 0;
  }

  void free_to_base(void* block) noexcept { base_.free(block); }

  /// For a layer that counts requests itself. Gives how many may pass before it calls again.
  int age_now(std::size_t size) noexcept {
    age_after(size);
    return until_ageing_;
  }

  void age_now_and_then(std::size_t size) noexcept {
    if (until_ageing_-- <= 0) [[unlikely]] {
      age_after(size);
    }
  }

 private:
  /// A block goes back to the base below this share of the switch point: far enough not to bounce.
  static constexpr std::size_t kReturnShare = 8;
  /// Tiny requests may end every period of a program that makes large ones in between.
  static constexpr std::size_t kLeastSample = 512;

  /// The request that ends a period stands for all in it, so that the fast path need not add up sizes.
  [[gnu::noinline]] void age_after(std::size_t size) noexcept {
    until_ageing_ = kAgeingPeriod;
    Super::age();
    if constexpr (requires { Super::yield_to_base(size); }) {
      if (size <= this->settings().switch_point &&
          Super::yield_to_base(std::max(size, kLeastSample) * (kAgeingPeriod + 1))) {
        until_ageing_ = static_cast<int>(std::min<std::size_t>(kAgeingPeriod, Super::kStep / (size + 1)));
      }
    }
  }

  /// For a block that is not mapped. If it was, the base would take its neighbour's last bytes for a header.
  void refuse_if_freed(const void* block) noexcept {
    if (is_aligned(block, Super::alignment) && this->knows(block)) [[unlikely]] {
      abort_on_invalid_free(block);
    }
  }

  bool goes_straight_to_base(std::size_t size) noexcept {
    return size <= this->settings().switch_point && !ageing_is_due();
  }

  template <class FromBase, class FromMapping>
  void* route(std::size_t size, FromBase from_base, FromMapping from_mapping) noexcept {
    age_now_and_then(size);
    const bool large = size > this->settings().switch_point;
    void* block = large ? from_mapping() : nullptr;
    if (block == nullptr) {
      block = from_base();
    }
    if (block == nullptr && size <= kMaxSize && Super::trim()) {
      block = from_base();
    }
    return block != nullptr || large ? block : from_mapping();
  }

  [[gnu::noinline]] void* malloc_slowly(std::size_t size) noexcept {
    return route(size, [&] { return base_.malloc(size); }, [&] { return Super::malloc(size); });
  }

  [[gnu::noinline]] void* malloc_zeroed_slowly(std::size_t size) noexcept {
    return route(
        size, [&] { return heapsmith::malloc_zeroed(base_, size); },
        [&] { return heapsmith::malloc_zeroed(this->parent(), size); });
  }

  [[gnu::noinline]] void free_page_aligned(void* block) noexcept {
    if (!is_mapped(block)) {
      refuse_if_freed(block);
      base_.free(block);
      return;
    }
    const std::size_t size = Super::usable_size(block);
    if constexpr (requires { base_.learn_of_freed(size); }) {
      base_.learn_of_freed(size);
    }
    // So that the parent knows how things stood before the base grew.
    if (size >= kHugePageSize) {
      until_ageing_ = 0;
    }
    Super::free(block);
  }

  void* resize_mapped(void* block, std::size_t size) noexcept {
    void* moved = Super::resize(block, size);
    if (moved == nullptr && size <= kMaxSize && Super::trim()) [[unlikely]] {
      moved = Super::resize(block, size);
    }
    return moved != nullptr ? moved : move_block(*this, block, base_.malloc(size), size);
  }

  [[gnu::noinline]] void* return_to_base(void* block, std::size_t size) noexcept {
    // Resizing first lets a large shrink give its memory back rather than cache it.
    void* kept = resize_mapped(block, size);
    void* target = kept != nullptr && is_mapped(kept) ? base_.malloc(size) : nullptr;
    if (target == nullptr) {
      return kept;
    }
    this->own_stats().count_move(size);
    return move_block(*this, kept, target, size);
  }

  static inline HEAPSMITH_THREAD_LOCAL int until_ageing_ = 0;
  Base base_;
};

}  // namespace heapsmith::brug
