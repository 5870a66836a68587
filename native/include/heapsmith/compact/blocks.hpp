#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "heapsmith/compact/arena.hpp"
#include "heapsmith/compact/handle_table.hpp"
#include "heapsmith/jeff.h"
#include "heapsmith/platform/align.hpp"

namespace heapsmith::compact {

/// Where the parts of a heap lie in its buffer.
struct Layout {
  std::byte* buffer;
  std::size_t capacity;
  Units* heads;
  std::byte* base;
  std::size_t bytes;  ///< from the base to the end of the handles
  unsigned shift;
};

/// How a block is recorded, in two words: one in the handle table, and a header just before its aligned
/// bytes.
///
/// From the low bit up, a header has the arena's two flags, `kPadded`, `kWeak`, the count of locks, and a
/// name: the index of the handle, under a serial number of the allocation. A handle is that name under a
/// tag of the heap. The last bytes of a padded block say how much padding it has. Where a length does not
/// fit in the table's word, the block has one more unit, which holds it.
template <class Word>
class Blocks {
 public:
  Blocks(const Layout& layout, const jeff_options& options) noexcept
      : options_(options),
        arena_(layout.base, layout.bytes, layout.shift, layout.heads, options.variant == JEFF_NO_COMPACTION),
        table_(layout.base + layout.bytes, position_bits(layout), index_mask(layout)),
        tag_(((seed(layout, options) >> kNameBits) | 1U) << kNameBits),
        serial_(static_cast<Word>(seed(layout, options) >> 16U) * (Word{index_mask(layout)} + 1)),
        index_mask_(index_mask(layout)),
        buffer_(layout.buffer),
        capacity_(layout.capacity) {}

 protected:
  static constexpr bool kSmall = sizeof(Word) == 4;
  static constexpr Word kPadded = 4;
  static constexpr Word kWeak = 8;
  static constexpr Word kOneLock = 16;
  static constexpr unsigned kNameShift = kSmall ? 7 : 14;
  static constexpr Word kLocks = (Word{1} << kNameShift) - kOneLock;
  static constexpr unsigned kNameBits = (8 * sizeof(Word)) - kNameShift;

  struct Block {
    Index index;
    Units position;
    Units units;
    Word header;

    [[nodiscard]] bool has(Word bits) const noexcept { return (header & bits) != 0; }
    [[nodiscard]] Units end() const noexcept { return position + units; }
  };

  [[nodiscard]] bool is_long(std::size_t units) const noexcept { return kSmall && units >= table_.longest(); }

  /// `kMostUnits` for what can never fit.
  [[nodiscard]] Units units_for(std::size_t size) const noexcept {
    const std::size_t units = arena_.units_in(std::min(size, capacity_) + sizeof(Word));
    return static_cast<Units>(std::min<std::size_t>(units + (is_long(units) ? 1 : 0), kMostUnits));
  }

  [[nodiscard]] std::size_t header_bytes(Units units) const noexcept {
    return sizeof(Word) + (is_long(units) ? arena_.bytes_in(1) : 0);
  }
  [[nodiscard]] std::size_t room_in(Units units) const noexcept {
    return arena_.bytes_in(units) - header_bytes(units);
  }
  [[nodiscard]] std::byte* bytes_of(const Block& block) const noexcept {
    return arena_.at(block.position) + header_bytes(block.units);
  }

  [[nodiscard]] jeff_handle handle_of(const Block& block) const noexcept {
    return tag_ | (block.header >> kNameShift);
  }
  [[nodiscard]] Index index_in(std::uint64_t name) const noexcept {
    return static_cast<Index>(name) & index_mask_;
  }

  [[nodiscard, gnu::always_inline]] Block block_of(Index index) const noexcept {
    const Units position = table_.position(index);
    const auto length = static_cast<Units>(table_.length(index));
    const std::byte* start = arena_.at(position);
    return {index, position, is_long(length) ? load<Units>(start + sizeof(Word)) : length, load<Word>(start)};
  }

  [[nodiscard, gnu::always_inline]] Block block_at(Units position) const noexcept {
    return block_of(index_in(load<Word>(arena_.at(position)) >> kNameShift));
  }

  /// False if the handle names no live block of this heap.
  [[nodiscard, gnu::always_inline]] bool look_up(jeff_handle handle, Block& block) const noexcept {
    const Index index = index_in(handle);
    if (index >= table_.count() || table_.length(index) == 0) [[unlikely]] {
      return false;
    }
    block = block_of(index);
    return handle_of(block) == handle;
  }

  [[nodiscard]] Word new_header(Index index) noexcept {
    serial_ += Word{index_mask_} + 1;
    return (serial_ | index) << kNameShift;
  }

  void write_header(const Block& block) noexcept { store(arena_.at(block.position), block.header); }

  [[gnu::always_inline]] void record(const Block& block) noexcept {
    write_header(block);
    if (is_long(block.units)) [[unlikely]] {
      store(arena_.at(block.position) + sizeof(Word), block.units);
    }
    table_.set(block.index, block.position, is_long(block.units) ? table_.longest() : block.units);
  }

  /// Records a block that is new, or has a new size.
  [[gnu::always_inline]] void add(Block& block, std::size_t size) noexcept {
    const std::size_t padding = room_in(block.units) - size;
    std::byte* end = arena_.at(block.end());
    block.header &= ~kPadded;
    if (padding > 0) [[likely]] {
      block.header |= kPadded;
      end[-1] = static_cast<std::byte>(padding);
      if (padding >= UINT8_MAX) [[unlikely]] {
        end[-1] = std::byte{UINT8_MAX};
        store(end - 3, static_cast<std::uint16_t>(padding));
      }
    }
    record(block);
    used_ += size;
    ++blocks_;
    long_blocks_ += is_long(block.units) ? 1 : 0;
  }

  /// Takes it out of the counts.
  [[gnu::always_inline]] void subtract(const Block& block, std::size_t size) noexcept {
    used_ -= size;
    --blocks_;
    long_blocks_ -= is_long(block.units) ? 1 : 0;
  }

  /// `end` is where the block's last bytes are, which differs while it is being moved.
  [[nodiscard, gnu::always_inline]] std::size_t size_of(const Block& block, Units end) const noexcept {
    const std::byte* last = arena_.at(end) - 1;
    std::size_t padding = block.has(kPadded) ? static_cast<std::size_t>(*last) : 0;
    padding = padding == UINT8_MAX ? load<std::uint16_t>(last - 2) : padding;
    return room_in(block.units) - std::min(padding, room_in(block.units));
  }

  jeff_options options_;  ///< first, so that the variant can be read before the type is known
  Arena arena_;
  HandleTable<Word> table_;
  jeff_handle tag_;
  Word serial_;
  Index index_mask_;
  Index blocks_ = 0;
  Index long_blocks_ = 0;
  Index locked_blocks_ = 0;
  std::size_t used_ = 0;
  std::byte* buffer_;
  std::size_t capacity_;

 private:
  /// Tells heaps apart; with a clock, those that follow each other in one buffer too.
  static std::uint64_t seed(const Layout& layout, const jeff_options& options) noexcept {
    const std::uint64_t time = options.clock != nullptr ? options.clock(options.context) : 0;
    return (hash_address(layout.buffer, 64) + time) * 0x9E3779B97F4A7C15U;
  }

  static unsigned position_bits(const Layout& layout) noexcept {
    return static_cast<unsigned>(std::bit_width(layout.bytes >> layout.shift));
  }

  /// A small header keeps at least three bits for the serial number.
  static Index index_mask(const Layout& layout) noexcept {
    return (Index{1} << std::min(position_bits(layout), kNameBits - 3)) - 1;
  }
};

}  // namespace heapsmith::compact
