#pragma once

//   span     a run of whole units of address space: one block, or one free stretch between blocks
//   tract    spans that adjoin; each came from one mapping, or from mappings that continue each other
//   warm     free, perhaps resident, and perhaps holding old data
//   cold     free, not resident, and zero
//   room     the free addresses just above a growing block, which other blocks leave to it
//   shard    some of a heap's spans, behind a lock of their own
//   sparse   of a kind of block that the program leaves much of untouched; those have shards of their own
//   fine     of a unit: shorter than a page. Blocks then share pages, but each has at least 4 KiB. Cold
//            spans, tracts and what shards lend are still the kernel's whole pages, which alone count as kept
//   label    what a layer that cuts a span into smaller blocks keeps in the address map for it

#include <algorithm>
#include <array>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <new>
#include <type_traits>

#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/list.hpp"
#include "heapsmith/core/usage.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/geometry.hpp"

namespace heapsmith::span {

/// `passing` is on its way to or from the system, and belongs to the thread that is moving it.
enum class State : std::uint8_t { warm, cold, passing, fixed, growing, seam };

enum class Side : std::uint8_t { below, above };

/// A part of a block, from 0 to `kWhole`. A page divides by that.
using Share = std::uint16_t;
inline constexpr Share kWhole = 256;

constexpr std::size_t part_of(std::size_t bytes, std::size_t share) noexcept {
  return bytes / kWhole * share;
}

/// The unit of cold memory.
template <std::size_t Unit>
[[gnu::always_inline]] inline std::size_t cold_unit() noexcept {
  return std::max(Unit, page_size());
}

/// A label is for this much.
inline constexpr std::size_t kLabelUnit = 16 * kKiB;

/// glibc maps a longer block by itself, until it has freed one as long.
inline constexpr std::size_t kLeastMapped = 128 * kKiB;

/// glibc maps a longer block afresh each time.
inline constexpr std::size_t kLongestReused = 32 * kMiB;

/// Its shard's lock guards the neighbours and the state. The rest of a block belongs to whoever has the
/// block.
struct Span {
  ListLinks<Span> links;  ///< in a bin, while it is free
  std::byte* start = nullptr;
  std::size_t length = 0;
  Span* below = nullptr;  ///< neighbours in the tract; null at its ends
  Span* above = nullptr;
  State state = State::passing;
  std::uint8_t shard = 0;
  Share untouched : 15 = 0;  ///< of a block, as far as anyone knows
  bool sparse : 1 = false;   ///< of a block: its shard is for such
  std::uint32_t owners = 0;  ///< of a seam
  std::size_t reused = 0;    ///< the leading bytes that were warm when the block got its place
  alignas(8) std::array<std::byte, 64> notes{};

  [[nodiscard]] std::byte* end() const noexcept { return start + length; }
  [[nodiscard]] std::size_t touched() const noexcept { return length - part_of(length, untouched); }
  [[nodiscard]] bool is_free() const noexcept { return state <= State::cold; }

  /// The bytes of the whole pages in it, and before those.
  [[nodiscard]] std::size_t in_pages() const noexcept {
    return align_down(length - std::min(length, before_pages()), page_size());
  }
  [[nodiscard]] std::size_t before_pages() const noexcept { return padding_to(start, page_size()); }
  [[nodiscard]] bool is_whole_pages() const noexcept {
    return ((address_of(start) | length) & (page_size() - 1)) == 0;
  }

  template <Side Where>
  [[nodiscard]] Span* next() const noexcept {
    return Where == Side::below ? below : above;
  }
};

/// What a layer over `Super` remembers of each block. It is all zeroes in a new one. The layer publishes
/// `end` as its `notes_end`, so that the next one's note lies after it.
template <class Fields, class Super>
struct Note {
  static constexpr std::size_t begin = [] {
    if constexpr (requires { Super::notes_end; }) {
      return align_up(Super::notes_end, alignof(Fields));
    }
    return std::size_t{0};
  }();
  static constexpr std::size_t end = begin + sizeof(Fields);
  static_assert(end <= sizeof(Span::notes) && std::is_trivially_copyable_v<Fields>,
                "The layers' notes must be plain data, and fit in a span.");

  [[nodiscard]] static Fields& of(Span& block) noexcept {
    return *std::launder(reinterpret_cast<Fields*>(block.notes.data() + begin));
  }
};

/// How cold memory gets its pages: by a fault for each, in batches, or as huge pages.
enum class Paging : std::uint8_t { plain, batched, huge };

/// What the caller knows of a new block. `filled` is sure to be written all over, as slots are; `unproven` is
/// the first of its kind, and may stay nearly empty; `grown` takes the place of a shorter block; `aligned` is
/// `unknown`, but from another call.
enum class Filling : std::uint8_t { unknown, zeroed, filled, unproven, grown, aligned };

/// Which memory a block may get. `apart` is a mapping of its own.
enum class From : std::uint8_t { warm, anywhere, cold, apart };

/// What becomes of memory that a block gives up.
enum class Fate : std::uint8_t { keep, release };

struct Request {
  std::size_t length;        ///< a multiple of the unit, from a page to `kMaxSize`
  std::size_t boundary = 0;  ///< a power of two up to `kMaxSize`, or 0
  Filling filling = Filling::unknown;
  From from = From::anywhere;
  bool growing = false;
  Paging paging = Paging::plain;
  std::uint32_t plain_lead = 0;  ///< with huge pages: leading bytes that get small ones, where they are cold
  std::uint32_t ahead = kHugePageSize;  ///< the most that its paging may make resident past the block
  Share untouched = 0;                  ///< what is expected of the whole block
  bool sparse = false;
  bool grown = false;  ///< it is likely to grow again, even if it is to have no room
  std::uint32_t piece =
      0;  ///< the size of the blocks into which it will be cut; or if `grown`, of the copy in it
  std::uint32_t padding = 0;  ///< at its end, which the program has not asked for
};

/// What every layer from `SpanHeap` up to `BlockHeap` offers. All of it is thread-safe.
///
///   place(request)           a new block, or null
///   extend(span, request)    grows a block where it stands; `from` says what may be above it
///   remap(span, request)     grows a block of whole pages by `mremap`; on false it is as it was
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

/// A source that knows the best paging which memory that will be filled can have, as a `HugePageHeap` does.
template <class S>
concept PagingSource = Source<S> && requires(S& spans) {
  { spans.dense_paging() } -> std::same_as<Paging>;
  { spans.are_filled_at(kPageSize) } -> std::same_as<bool>;
  spans.note_growth(kPageSize, kWhole);
  { spans.allowance() } -> std::same_as<std::size_t>;
};

/// A source that knows whether a limit is near, and keeps an `Account`, as a `RetainingHeap` does.
template <class S>
concept LimitedSource = Source<S> && requires(S& spans) {
  { spans.is_pressed() } -> std::same_as<bool>;
  { spans.allowance() } -> std::same_as<std::size_t>;
};

/// A source that knows how many addresses it may hold beyond its blocks.
template <class S>
concept SparingSource = Source<S> && requires(S& spans) {
  { spans.most_spare() } -> std::same_as<std::size_t>;
};

/// A source that can give huge pages to part of a live block.
template <class S>
concept PromotingSource = Source<S> && requires(S& spans) { spans.make_huge(nullptr, kHugePageSize); };

/// The bytes that are thought to be resident.
struct Weight {
  std::size_t touched = 0;  ///< in blocks
  std::size_t kept = 0;
  std::size_t unproven = 0;  ///< besides, in blocks of which nothing is known
};

/// Room in each shard for the layer that decides when its warm memory goes back.
struct Watch {
  Gauge ceiling;        ///< it may keep this much before that layer looks at the whole heap
  Gauge tick;           ///< of the last such look
  Gauge least_kept;     ///< in this period
  Gauge placed;         ///< the bytes of its blocks in this period, and some from the last
  Gauge last_length;    ///< of the sparse block that was placed last
  Gauge sparse_blocks;  ///< that have been placed
  Gauge stray;          ///< what sparse blocks of changing lengths may have left resident
  Gauge faults;         ///< of the thread that placed them, when that was last found to be much
  Gauge has_strays;
  Gauge cuts_stray;  ///< the last block that was cut went back to the system when it was freed

  /// Few programs that do any work on their blocks get through their memory this many times in a period.
  static constexpr std::size_t kCycles = 16;

  /// Whether the shard would at once miss any memory that it gave up.
  [[nodiscard]] bool is_cycling(const Usage& own) const noexcept {
    return placed.value() / kCycles > own.live + own.kept;
  }
};

/// A source whose spans lie in shards. `usage` reads them all, so a layer asks about one on its steady path.
///
///   usage_of(shard)              its live and kept bytes
///   weight_of(shard)             how much of those is resident
///   release_from(shard, bytes)   as `release`, but rather less than more
///   release_tops(shard, least, left)   releases the warm spans of `least` or more that no block follows,
///                                but for the first `left` bytes of each
///   bytes_taken()                all the cold memory that has ever become live or warm
template <class S>
concept ShardedSource = Source<S> && requires(S& spans, std::size_t number) {
  { spans.shard_count() } -> std::same_as<std::size_t>;
  { spans.usage_of(number) } -> std::same_as<Usage>;
  { spans.weight_of(number) } -> std::same_as<Weight>;
  { spans.watch_of(number) } -> std::same_as<Watch&>;
  { spans.release_from(number, number) } -> std::same_as<std::size_t>;
  spans.release_tops(number, number, number);
  { spans.bytes_taken() } -> std::same_as<std::size_t>;
};

/// Any other source, as one with a single shard.
template <Source S>
class OneShard : public S {
 public:
  static constexpr std::size_t shard_count() noexcept { return 1; }
  [[nodiscard]] Usage usage_of(std::size_t /*shard*/) noexcept { return this->usage(); }
  [[nodiscard]] Weight weight_of(std::size_t /*shard*/) noexcept {
    return {this->usage().live, this->usage().kept};
  }
  std::size_t release_from(std::size_t /*shard*/, std::size_t bytes) noexcept { return this->release(bytes); }
  void release_tops(std::size_t /*shard*/, std::size_t /*least*/, std::size_t left) noexcept {
    this->release(this->usage().kept - std::min(this->usage().kept, left));
  }

  [[nodiscard]] std::size_t bytes_taken() noexcept {
    const Usage now = this->usage();
    return now.live + now.kept + now.returned;
  }

  [[nodiscard]] Watch& watch_of(std::size_t /*shard*/) noexcept { return watch_; }

 private:
  Watch watch_;
};

template <Source S>
using Sharded = std::conditional_t<ShardedSource<S>, S, OneShard<S>>;

}  // namespace heapsmith::span
