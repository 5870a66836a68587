#pragma once

// The optional facts that a heap may publish as `static constexpr bool` members, with their defaults.
// Outer layers assert them, so that a composition that cannot work does not compile.

#include <cstddef>

#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// Memory that is freed to it gets used again. Where not, a cache above it keeps its blocks on `trim`.
template <class H>
concept ReusesFreed = !requires { H::reuses_freed; } || H::reuses_freed;

/// A block from one object of this type may be freed to another.
template <class H>
concept Interchangeable = requires { requires H::interchangeable; };

/// It calls the program's `malloc`, and so cannot be that `malloc`.
template <class H>
concept UsesMalloc = requires { requires H::uses_malloc; };

/// It throws where the contract says null.
template <class H>
concept Throws = requires { requires H::throws; };

/// Its `free` also frees every block that was allocated after that one.
template <class H>
concept FreesLaterBlocks = requires { requires H::frees_later_blocks; };

/// It rests on a heap that other heaps may rest on too.
template <class H>
concept SharesParent = requires { requires H::shares_parent; };

/// Its objects share state that no lock guards, so a lock around each does not make them thread-safe.
template <class H>
concept SharesUnguarded = requires { requires H::shares_unguarded; };

/// A base for a heap that holds an `H` rather than deriving from it.
template <class H>
struct FactsOf {
  static constexpr std::size_t alignment = H::alignment;
  static constexpr bool thread_safe = H::thread_safe;
  static constexpr bool reuses_freed = ReusesFreed<H>;
  static constexpr bool uses_malloc = UsesMalloc<H>;
  static constexpr bool shares_parent = SharesParent<H>;
  static constexpr bool shares_unguarded = SharesUnguarded<H>;
  static constexpr bool throws = Throws<H>;
  static constexpr bool frees_later_blocks = FreesLaterBlocks<H>;
};

/// Holds, or stops the compiler with the reason why `H` cannot be another heap's parent.
template <class H>
constexpr bool require_plain_parent() {
  static_assert(!Throws<H>, "Layers expect null from their parent, so ThrowExceptionHeap must be outermost.");
  static_assert(
      !FreesLaterBlocks<H>,
      "Freeing to an ObstackHeap frees every later block too, so it cannot be this layer's parent.");
  return true;
}  /// The same for a layer that keeps links in freed blocks.
template <class H>
constexpr bool require_room_for_links() {
  static_assert(H::alignment >= alignof(void*), "A free list needs blocks that are aligned for a pointer.");
  return true;
}

/// The same for a layer that lays out blocks within its parent's.
template <class H>
constexpr bool require_malloc_alignment() {
  static_assert(H::alignment >= kMallocAlignment,
                "This layer needs a parent with 16-byte alignment; SizeHeap gives that to any heap.");
  return true;
}

}  // namespace heapsmith
