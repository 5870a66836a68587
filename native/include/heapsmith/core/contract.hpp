#pragma once

// The heap contract.
//
//   block    memory that a heap has handed out and not yet taken back
//   layer    a heap that derives from another heap, its parent (`Super`)
//   fact     a constant that a heap publishes and that outer layers assert
//   ability  an optional operation; generic code asks its concept first
//   hook     an optional notification; it always passes through a layer
//
// How abilities pass through layers: an ability has to agree with `malloc` and `free`, so it counts
// only where it is declared in the same class as they are, or further out. A layer that redefines
// them thereby hides its parent's abilities, and passes one on by declaring it again. Operations are
// therefore ordinary members: not static, not templates, not overloaded.

#include <concepts>
#include <cstddef>

#include "heapsmith/core/facts.hpp"

namespace heapsmith {

/// `malloc(size)` takes any size, 0 included, and gives a distinct block or null.
/// `free(block)` requires a block of this heap, never null, and leaves `errno` alone.
/// `alignment` holds for every block at least that large. `thread_safe` covers every operation.
template <class H>
concept Heap = requires(H& heap, std::size_t size, void* block) {
  { heap.malloc(size) } -> std::same_as<void*>;
  { heap.free(block) } noexcept;
  { H::alignment } -> std::convertible_to<std::size_t>;
  { H::thread_safe } -> std::convertible_to<bool>;
};

namespace detail {

template <class Function, class Class>
Class* declarer(Function Class::*);

/// The member `Outer` is declared in the same class as the member `Inner`, or in one derived from it.
template <class Outer, class Inner>
concept DeclaredOutside = std::convertible_to<decltype(declarer(Outer{})), decltype(declarer(Inner{}))>;

/// A layer that leaves `free` alone cannot have changed the addresses, so questions about blocks hold.
template <class H, class Member>
concept AgreesWithFree = DeclaredOutside<Member, decltype(&H::free)>;

template <class H, class Member>
concept AgreesWithBoth = AgreesWithFree<H, Member> && DeclaredOutside<Member, decltype(&H::malloc)>;

}  // namespace detail

/// `usable_size(block)` gives the bytes that the caller may use, at least as many as were asked for.
template <class H>
concept SizingHeap = Heap<H> && requires(H& heap, const void* block) {
  { heap.usable_size(block) } -> std::same_as<std::size_t>;
} && detail::AgreesWithFree<H, decltype(&H::usable_size)>;

/// `owns(block)` tells exactly whether a live block, of any heap, came from this one.
template <class H>
concept OwningHeap = Heap<H> && requires(H& heap, const void* block) {
  { heap.owns(block) } -> std::same_as<bool>;
} && detail::AgreesWithFree<H, decltype(&H::owns)>;

/// `resize(block, size)` requires a size above 0. It gives the block, perhaps moved, with its contents
/// kept as far as they fit; or null, and the old block is intact. A heap that does not know sizes may
/// give null wherever it would have had to copy.
template <class H>
concept ResizingHeap = Heap<H> && requires(H& heap, void* block, std::size_t size) {
  { heap.resize(block, size) } -> std::same_as<void*>;
} && detail::AgreesWithBoth<H, decltype(&H::resize)>;

/// `malloc_aligned(size, boundary)` requires a power of two, and is otherwise like `malloc`.
template <class H>
concept AligningHeap = Heap<H> && requires(H& heap, std::size_t size) {
  { heap.malloc_aligned(size, size) } -> std::same_as<void*>;
} && detail::AgreesWithBoth<H, decltype(&H::malloc_aligned)>;

/// `malloc_zeroed(size)` is `malloc` with the first `size` bytes zero, for heaps that can save work.
template <class H>
concept ZeroingHeap = Heap<H> && requires(H& heap, std::size_t size) {
  { heap.malloc_zeroed(size) } -> std::same_as<void*>;
} && detail::AgreesWithBoth<H, decltype(&H::malloc_zeroed)>;

/// `new_object(size, boundary)` and `delete_object(block)` are `malloc` and `free` for C++'s `new` and
/// `delete`, in a heap that tells those apart. `boundary` is a power of two, or 0 where none was given.
/// Either kind of block may be freed in either way.
template <class H>
concept ObjectHeap = Heap<H> && requires(H& heap, std::size_t size, void* block) {
  { heap.new_object(size, size) } -> std::same_as<void*>;
  heap.delete_object(block);
} && detail::AgreesWithBoth<H, decltype(&H::new_object)>;

/// `malloc_quickly(size)` and `free_quickly(pointer)` are the few instructions that serve most calls, for an
/// outer layer that puts its own work behind them. They give null or false, with nothing done, where the call
/// needs `malloc` or `free`. The pointer may be anything, null included.
template <class H>
concept ShortcutHeap = Heap<H> && requires(H& heap, std::size_t size, void* block) {
  { heap.malloc_quickly(size) } -> std::same_as<void*>;
  { heap.free_quickly(block) } -> std::same_as<bool>;
} && detail::AgreesWithBoth<H, decltype(&H::malloc_quickly)>;

/// The same for `malloc_zeroed` and `resize`. `resize_quickly` takes any pointer and any size.
template <class H>
concept WideShortcutHeap = ShortcutHeap<H> && requires(H& heap, std::size_t size, void* block) {
  { heap.malloc_zeroed_quickly(size) } -> std::same_as<void*>;
  { heap.resize_quickly(block, size) } -> std::same_as<void*>;
} && detail::AgreesWithBoth<H, decltype(&H::resize_quickly)>;

/// `new_quickly(size)` is to `new_object(size, 0)` what `malloc_quickly` is to `malloc`.
template <class H>
concept ObjectShortcutHeap = ObjectHeap<H> && requires(H& heap, std::size_t size) {
  { heap.new_quickly(size) } -> std::same_as<void*>;
} && detail::DeclaredOutside<decltype(&H::new_quickly), decltype(&H::new_object)>;

/// `clear()` frees every block at once.
template <class H>
concept ClearingHeap =
    Heap<H> && requires(H& heap) { heap.clear(); } && detail::AgreesWithBoth<H, decltype(&H::clear)>;

/// A base for layers that redefine `malloc` or `free`. The concepts already ignore the parent's
/// abilities in such a layer; this also makes a direct call to one of them a compile error.
template <Heap Super>
class Layer : public Super {
  static_assert(require_plain_parent<Super>());

 public:
  /// Most layers keep records of their own blocks. One that does not says so.
  static constexpr bool interchangeable = false;

  using Super::Super;
  constexpr Layer() = default;
  /// A copy would hand out the same memory again.
  Layer(const Layer&) = delete;
  Layer& operator=(const Layer&) = delete;

  void usable_size() = delete;
  void owns() = delete;
  void resize() = delete;
  void malloc_aligned() = delete;
  void malloc_zeroed() = delete;
  void clear() = delete;
  void new_object() = delete;
  void delete_object() = delete;
  void malloc_quickly() = delete;
  void free_quickly() = delete;
  void new_quickly() = delete;
  void malloc_zeroed_quickly() = delete;
  void resize_quickly() = delete;

  // The further ways in which `ANSIWrapper` and the Seg heaps hand out blocks or take them in.
  void calloc() = delete;
  void realloc() = delete;
  void memalign() = delete;
  void aligned_alloc() = delete;
  void posix_memalign() = delete;
  void valloc() = delete;
  void pvalloc() = delete;
  void take() = delete;
  void keep() = delete;

 protected:
  [[nodiscard]] Super& parent() noexcept { return *this; }
};

}  // namespace heapsmith
