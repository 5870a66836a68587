#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

#include "heapsmith/compact/arena.hpp"
#include "heapsmith/platform/processor.hpp"

namespace heapsmith::compact {

using Index = std::uint32_t;
inline constexpr Index kNoIndex = UINT32_MAX;

/// A word for each handle, growing down from the end of the buffer: its block's length above its position.
/// A spare one has no length, and holds the index of the next spare plus one.
template <class Word>
class HandleTable {
 public:
  HandleTable(std::byte* end, unsigned position_bits, Index most) noexcept
      : end_(end), position_bits_(position_bits), most_(most) {}

  [[nodiscard]] Index count() const noexcept { return count_; }
  [[nodiscard]] Word length(Index index) const noexcept { return entry(index) >> position_bits(); }
  [[nodiscard]] Word longest() const noexcept { return static_cast<Word>(~Word{0}) >> position_bits(); }
  [[nodiscard]] Units position(Index index) const noexcept {
    return static_cast<Units>(entry(index) & ((Word{1} << position_bits()) - 1));
  }

  /// For any number.
  void prefetch(Index index) const noexcept { processor::prefetch(place(std::min(index, count_))); }

  void set(Index index, Units position, Word length) noexcept {
    store<Word>(place(index), (length << position_bits()) | position);
  }

  [[nodiscard]] bool has_spare() const noexcept { return spare_ != kNoIndex; }
  [[nodiscard]] bool can_grow(const Arena& arena) const noexcept {
    return arena.gap_bytes() >= sizeof(Word) && count_ < most_;
  }

  /// A spare or a new index, which the caller must `set` or `put_back`; or `kNoIndex`.
  [[nodiscard, gnu::always_inline]] Index take(Arena& arena) noexcept {
    while (!has_spare()) {
      // A new entry at the end would undo the sweep.
      while (lowest_unswept_ < unswept_) {
        if (length(lowest_unswept_++) == 0) {
          return lowest_unswept_ - 1;
        }
      }
      if (can_grow(arena)) {
        arena.move_limit(-std::ptrdiff_t{sizeof(Word)});
        return count_++;
      }
      if (!sweep_one(arena)) {
        return kNoIndex;
      }
    }
    const Index index = spare_;
    spare_ = position(index) - 1;
    return index;
  }

  void put_back(Index index, Arena& arena) noexcept {
    index + 1 == count_&& index >= unswept_ ? drop_last(arena) : give(index);
  }

  /// Requires that every handle is spare.
  void clear(Arena& arena) noexcept {
    arena.move_limit(static_cast<std::ptrdiff_t>(count_ * sizeof(Word)));
    count_ = unswept_ = 0;
    spare_ = kNoIndex;
  }

  void give(Index index) noexcept {
    set(index, spare_ + 1, 0);
    spare_ = index >= unswept_ ? index : spare_;
  }

  /// A sweep gives the spares at the end back to the gap, and lists the others lowest first.
  [[nodiscard]] bool worth_sweeping() const noexcept { return count_ > 0 && length(count_ - 1) == 0; }
  [[nodiscard]] bool sweeping() const noexcept { return unswept_ > 0; }

  void start_sweep() noexcept {
    spare_ = kNoIndex;
    unswept_ = count_;
    lowest_unswept_ = 0;
  }

  /// False if the sweep was over.
  bool sweep_one(Arena& arena) noexcept {
    if (!sweeping()) {
      return false;
    }
    if (length(--unswept_) == 0) {
      put_back(unswept_, arena);
    }
    return true;
  }

  [[nodiscard]] Index first_spare() const noexcept { return spare_; }

 private:
  [[nodiscard]] unsigned position_bits() const noexcept { return sizeof(Word) == 8 ? 32 : position_bits_; }

  [[nodiscard]] std::byte* place(Index index) const noexcept {
    return end_ - ((std::size_t{index} + 1) * sizeof(Word));
  }
  [[nodiscard]] Word entry(Index index) const noexcept { return load<Word>(place(index)); }

  void drop_last(Arena& arena) noexcept {
    --count_;
    arena.move_limit(sizeof(Word));
  }

  std::byte* end_;
  unsigned position_bits_;
  Index most_;
  Index count_ = 0;
  Index spare_ = kNoIndex;
  Index unswept_ = 0;  ///< spares below this are not listed yet
  Index lowest_unswept_ = 0;
};

}  // namespace heapsmith::compact
