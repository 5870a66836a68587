#pragma once

//   span     a run of whole units of address space: one block, or one free stretch between blocks
//   tract    spans that adjoin; each came from one mapping, or from mappings that continue each other
//   warm     free, perhaps resident, and perhaps holding old data
//   cold     free, not resident, and zero
//   room     the free addresses just above a growing block, which other blocks leave to it
//   label    what a layer that cuts a span into smaller blocks keeps in the address map for it

#include <concepts>
#include <cstddef>
#include <cstdint>

#include "heapsmith/core/list.hpp"
#include "heapsmith/core/usage.hpp"
#include "heapsmith/span/density.hpp"

namespace heapsmith::span {

/// `passing` is on its way to or from the system, and belongs to the thread that is moving it.
enum class State : std::uint8_t { warm, cold, passing, fixed, growing };

/// The heap's lock guards the links and the state. The rest of a block belongs to whoever has the block.
struct Span {
  ListLinks<Span> links;  ///< in a bin, while it is free
  std::byte* start = nullptr;
  std::size_t length = 0;
  Span* below = nullptr;  ///< neighbours in the tract; null at its ends
  Span* above = nullptr;
  State state = State::passing;

  bool on_trial = false;      ///< it has a huge page that it has yet to fill
  bool parked = false;        ///< freed, and waiting for its thread to ask again
  bool packed = false;        ///< it grows, but among fixed blocks and with no room
  bool zeroed = false;        ///< it came from `calloc`
  std::size_t size = 0;       ///< what was last asked for
  std::size_t reused = 0;     ///< the leading bytes that were warm when the block got its place
  std::size_t on_credit = 0;  ///< those of them that it got with no evidence that it needs them
  Marks marks;                ///< where its last growth was warm

  [[nodiscard]] std::byte* end() const noexcept { return start + length; }
  [[nodiscard]] bool is_free() const noexcept { return state <= State::cold; }
};

/// How cold memory gets its pages: by a fault for each, in batches, or as huge pages.
enum class Paging : std::uint8_t { plain, batched, huge };

/// What the caller knows of a new block. `filled` is sure to be written all over, as slots are; `unproven` is
/// the first of its kind, and may stay nearly empty.
enum class Filling : std::uint8_t { unknown, zeroed, filled, unproven };

/// Which memory a block may get. `apart` is a mapping of its own.
enum class From : std::uint8_t { warm, anywhere, cold, apart };

/// What becomes of memory that a block gives up.
enum class Fate : std::uint8_t { keep, release };

struct Request {
  std::size_t length;        ///< a multiple of the unit, above 0 and at most `kMaxSize`
  std::size_t boundary = 0;  ///< a power of two up to `kMaxSize`, or 0
  Filling filling = Filling::unknown;
  From from = From::anywhere;
  bool growing = false;
  Paging paging = Paging::plain;
  std::size_t plain_lead = 0;  ///< with huge pages: leading bytes that get small ones, where they are cold
};

/// What every layer from `SpanHeap` up to `BlockHeap` offers. All of it is thread-safe.
///
///   place(request)           a new block, or null
///   extend(span, request)    grows a block where it stands; `from` says what may be above it
///   remap(span, request)     grows a block by `mremap`; on false it is as it was
///   truncate(span, length, fate), give(span, fate)
///   find(block)              the live block that starts there, or null; it takes no lock
///   release(bytes)           gives about that much warm memory back to the system, and says how much
template <class S>
concept Source = requires(S& spans, Span& span, Request request, const void* block, std::size_t bytes) {
  { S::unit } -> std::convertible_to<std::size_t>;
  { spans.place(request) } -> std::same_as<Span*>;
  { spans.extend(span, request) } -> std::same_as<bool>;
  { spans.remap(span, request) } -> std::same_as<bool>;
  spans.truncate(span, bytes, Fate::keep);
  spans.give(span, Fate::keep);
  { spans.find(block) } -> std::same_as<Span*>;
  { spans.release(bytes) } -> std::same_as<std::size_t>;
  { spans.usage() } -> std::same_as<Usage>;
};

}  // namespace heapsmith::span
