#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdlib>
#include <cstring>

#include "heapsmith/brug/modes/owner_map.hpp"
#include "heapsmith/brug/modes/policy.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/span/density.hpp"

namespace heapsmith::brug {

/// Several allocators beside the plain Brug heap `Super`. It adds operations that take the allocator,
/// for a layer that decides; a block always goes back to the one that made it. They require `prepare`.
template <Heap Super>
class RoutingHeap : public Super {
 public:
  [[nodiscard]] Policy& policy() noexcept { return policy_; }

 protected:
  [[nodiscard]] AnvilMode& anvil() noexcept { return policy_.libraries.anvil; }
  [[nodiscard]] bool prepare_routing() noexcept { return owners_.prepare(); }

  [[nodiscard]] Mode routed_owner(const void* block) noexcept {
    if (this->is_mapped(block)) {
      return Mode::mremap;
    }
    return anvil().claims(block) ? Mode::anvil : owners_.owner(block);
  }

  /// `allocate(heap)` asks one heap. Plain Brug stands in for an allocator that fails.
  template <class Allocate>
  [[gnu::always_inline]] void* allocate_from(Mode allocator, Allocate allocate) noexcept {
    return is_library(allocator) ? recorded(allocate(policy_.libraries[allocator]), allocator, allocate)
                                 : allocate_from_brug(allocator, allocate);
  }

  /// Requires a block that is not on a page boundary, and so is not one of Brug's mappings.
  [[gnu::always_inline]] void free_unmapped(void* block) noexcept {
    if (anvil().claims(block)) {
      anvil().free(block);
    } else if (const Mode owner = owners_.owner(block); owner != Mode::plain) {
      policy_.libraries[owner].free(block);
    } else {
      this->free_to_base(block);
    }
  }

  void* from_plain(void* block) noexcept {
    if (block != nullptr) {
      static_cast<void>(owners_.record(block, Mode::plain));
    }
    return block;
  }

  void routed_free(void* block, Mode owner) noexcept {
    if (is_library(owner)) {
      policy_.libraries[owner].free(block);
    } else if (owner == Mode::anvil) {
      anvil().free(block);
    } else {
      Super::free(block);
    }
  }

  [[nodiscard]] std::size_t routed_size(const void* block, Mode owner) noexcept {
    if (owner == Mode::anvil) {
      return anvil().usable_size(block);
    }
    return is_library(owner) ? policy_.libraries[owner].usable_size(block) : Super::usable_size(block);
  }

  /// Resizes a block of `usable` bytes, which is 0 where the base cannot tell, into `allocator` if it can.
  [[nodiscard]] void* routed_resize(void* block, Mode owner, std::size_t usable, std::size_t size,
                                    Mode allocator) noexcept {
    const bool size_unknown = usable == 0 && owner == Mode::plain;
    if (owner == allocator || (allocator == Mode::plain && owner == Mode::mremap) || size_unknown) {
      void* moved = resize_within(block, owner, size, allocator);
      if (moved != nullptr || size_unknown) {
        return moved;
      }
    }
    const std::size_t kept = std::min(usable, size);
    void* moved = nullptr;
    if (allocator == Mode::mremap && size > usable) {
      // Where no more mappings can be had, a copy on every call would make growth quadratic.
      moved = this->mappings().malloc_growing(size, block, kept);
      if (moved == nullptr) {
        return resize_within(block, owner, size, owner);
      }
    } else {
      if (allocator == Mode::mremap && size > usable / 2) {
        return block;
      }
      moved = allocate_from(allocator, [size](auto& heap) { return heap.malloc(size); });
      if (moved == nullptr) {
        return size <= usable ? block : nullptr;
      }
      // A change of allocator must not make a sparse block resident.
      kept > kPageSize ? span::copy_sparingly(moved, block, kept, kept)
                       : static_cast<void>(std::memcpy(moved, block, kept));
      this->own_stats().count_move(kept);
      if (owner == Mode::mremap && size < usable) {
        // In place, so that a large shrink gives its memory back rather than cache it.
        block = this->mappings().resize(block, size);
      }
    }
    routed_free(block, owner);
    return moved;
  }

 private:
  template <class Allocate>
  [[gnu::always_inline]] void* recorded(void* block, Mode allocator, Allocate allocate) noexcept {
    if (block != nullptr && owners_.owner(block) == allocator) [[likely]] {
      return block;
    }
    return record_or_fall_back(block, allocator, allocate);
  }

  template <class Allocate>
  [[gnu::noinline]] void* record_or_fall_back(void* block, Mode allocator, Allocate allocate) noexcept {
    if (block != nullptr) {
      if (owners_.record(block, allocator)) {
        return block;
      }
      policy_.libraries[allocator].free(block);
    }
    return allocate_from_brug(allocator, allocate);
  }

  template <class Allocate>
  [[gnu::noinline]] void* allocate_from_brug(Mode allocator, Allocate allocate) noexcept {
    void* block = allocator == Mode::anvil ? allocate(anvil()) : nullptr;
    block = allocator == Mode::mremap ? allocate(this->mappings()) : block;
    return block != nullptr ? block : from_plain(allocate(static_cast<Super&>(*this)));
  }

  void* resize_within(void* block, Mode owner, std::size_t size, Mode allocator) noexcept {
    if (owner == Mode::anvil) {
      return anvil().resize(block, size);
    }
    if (!is_library(owner)) {
      return owner == Mode::mremap && allocator == owner ? this->mappings().resize(block, size)
                                                         : from_plain(Super::resize(block, size));
    }
    void* moved = policy_.libraries[owner].resize(block, size);
    return moved == nullptr || owners_.record(moved, owner) ? moved : rescue(moved, owner, size);
  }

  /// The old block is gone, and there is no memory to record the new one's owner. The base needs no record.
  [[gnu::noinline, gnu::cold]] void* rescue(void* block, Mode owner, std::size_t size) noexcept {
    void* target = from_plain(Super::malloc(size));
    if (target == nullptr) {
      give_up();
    }
    std::memcpy(target, block, size);
    routed_free(block, owner);
    return target;
  }

  [[noreturn, gnu::noinline]] static void give_up() noexcept {
    (ShortMessage() << "brug: out of memory in the middle of a realloc").send();
    std::abort();
  }

  OwnerMap owners_;
  Policy policy_;
};

}  // namespace heapsmith::brug
