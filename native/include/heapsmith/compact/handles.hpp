#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/compact/compactor.hpp"

namespace heapsmith::compact {

/// The operations on handles. jeff.h documents each.
template <class Word>
class Handles : public Compactor<Word> {
  using Super = Compactor<Word>;

 public:
  using Super::Super;

  [[nodiscard, gnu::always_inline]] jeff_handle allocate(std::size_t size) noexcept {
    if (this->calling_back_) [[unlikely]] {
      return 0;
    }
    const jeff_handle handle = try_allocate(size);
    return handle != 0 ? handle : allocate_after_making_room(size);
  }

  [[gnu::always_inline]] jeff_status free(jeff_handle handle) noexcept {
    return with_block(handle, [this](const Block& block) {
      if (block.has(Super::kLocks)) [[unlikely]] {
        return JEFF_LOCKED;
      }
      this->subtract(block, this->size_of(block, block.end()));
      this->release(block.position, block.units, block.has(Arena::kAfterHole));
      this->blocks_ > 0 ? table_.give(block.index) : table_.clear(arena_);
      return JEFF_OK;
    });
  }

  jeff_status resize(jeff_handle handle, std::size_t size) noexcept {
    jeff_status status = JEFF_NO_ROOM;
    const auto attempt = [&] {
      status = with_block(handle, [&](const Block& block) { return try_resize(block, size); });
      return status != JEFF_NO_ROOM;
    };
    if (Block block{}; !attempt() && this->look_up(handle, block)) {
      make_room(this->units_for(size), this->units_for(size) - std::min(this->units_for(size), block.units),
                attempt);
    }
    return status;
  }

  [[gnu::always_inline]] jeff_status lock(jeff_handle handle, void*& bytes) noexcept {
    return with_block(handle, [&](Block& block) {
      if ((block.header & Super::kLocks) == Super::kLocks) [[unlikely]] {
        return JEFF_TOO_MANY_LOCKS;
      }
      this->locked_blocks_ += block.has(Super::kLocks) ? 0 : 1;
      block.header += Super::kOneLock;
      this->write_header(block);
      bytes = this->bytes_of(block);
      return JEFF_OK;
    });
  }

  [[gnu::always_inline]] jeff_status unlock(jeff_handle handle) noexcept {
    return with_block(handle, [&](Block& block) {
      if (!block.has(Super::kLocks)) [[unlikely]] {
        return JEFF_NOT_LOCKED;
      }
      block.header -= Super::kOneLock;
      this->write_header(block);
      this->locked_blocks_ -= block.has(Super::kLocks) ? 0 : 1;
      if (!block.has(Super::kLocks) && (block.has(Arena::kAfterHole) || this->cursor_ == kNowhere)) {
        this->changed_at(block.position);
      }
      return JEFF_OK;
    });
  }

  jeff_status lock_weakly(jeff_handle handle, void*& bytes) noexcept {
    return with_block(handle, [&](Block& block) {
      if (this->options_.on_move == nullptr || block.has(Super::kWeak)) {
        return this->options_.on_move == nullptr ? JEFF_BAD_OPTIONS : JEFF_TOO_MANY_LOCKS;
      }
      block.header |= Super::kWeak;
      this->write_header(block);
      bytes = this->bytes_of(block);
      return JEFF_OK;
    });
  }

  jeff_status unlock_weakly(jeff_handle handle) noexcept {
    return with_block(handle, [&](Block& block) {
      const jeff_status status = block.has(Super::kWeak) ? JEFF_OK : JEFF_NOT_LOCKED;
      block.header &= ~Super::kWeak;
      this->write_header(block);
      return status;
    });
  }

  jeff_status size(jeff_handle handle, std::size_t& size) noexcept {
    Block block{};
    const jeff_status status = find(handle, block);
    size = status == JEFF_OK ? this->size_now(block) : 0;
    return status;
  }

 protected:
  using Super::arena_;
  using Super::table_;
  using typename Super::Block;

 private:
  [[gnu::always_inline]] jeff_status find(jeff_handle handle, Block& block) const noexcept {
    if (this->calling_back_) [[unlikely]] {
      return JEFF_IN_CALLBACK;
    }
    return this->look_up(handle, block) ? JEFF_OK : JEFF_BAD_HANDLE;
  }

  template <class Action>
  [[gnu::always_inline]] jeff_status with_block(jeff_handle handle, Action action) noexcept {
    Block block{};
    if (const jeff_status status = find(handle, block); status != JEFF_OK) [[unlikely]] {
      return status;
    }
    if (block.index == this->move_.index) [[unlikely]] {
      this->finish_move();
    }
    return action(block);
  }

  /// A block that is locked where it was made caps the gap for as long as that lasts. So while any is locked,
  /// new ones stay low.
  [[gnu::always_inline]] Units take(Units units) noexcept {
    const bool low = this->locked_blocks_ > 0 && this->options_.variant != JEFF_NO_COMPACTION;
    return low ? arena_.take_low(units) : arena_.take(units);
  }

  [[gnu::always_inline]] jeff_handle try_allocate(std::size_t size) noexcept {
    const Index index = table_.take(arena_);
    if (index == kNoIndex) [[unlikely]] {
      return 0;
    }
    const Units units = this->units_for(size);
    const Units position = take(units);
    if (position == kNowhere) [[unlikely]] {
      table_.put_back(index, arena_);
      return 0;
    }
    Block block{index, position, units, this->new_header(index)};
    this->add(block, size);
    // It may fit in a hole that the last pass could not fill.
    this->unsettled_ |= this->cursor_ == kNowhere;
    return this->handle_of(block);
  }

  [[gnu::noinline]] jeff_handle allocate_after_making_room(std::size_t size) noexcept {
    jeff_handle handle = 0;
    make_room(this->units_for(size), this->units_for(size),
              [&] { return (handle = try_allocate(size)) != 0; });
    return handle;
  }

  /// Does ever more, until `attempt` succeeds. It wants a span of `units`, and cannot do with less than
  /// `least` free.
  template <class Attempt>
  void make_room(Units units, Units least, Attempt attempt) noexcept {
    const std::size_t spare = std::size_t{table_.count() - this->blocks_} * sizeof(Word);
    if (arena_.bytes_in(least) >
        arena_.bytes_in(arena_.hole_units() + this->vacated_units()) + arena_.gap_bytes() + spare) {
      return;
    }
    if (this->move_.index != kNoIndex) {
      this->finish_move();
      if (attempt()) {
        return;
      }
    }
    if (this->options_.auto_compact != 0) {
      this->compact(Budget(), units);
      if (!attempt()) {
        this->compact(Budget(), kNowhere);
        attempt();
      }
    }
  }

  /// In place, or else downwards into the hole before it, or else anywhere.
  jeff_status try_resize(const Block& old, std::size_t size) noexcept {
    Block block{old.index, old.position, this->units_for(size), old.header};
    const Units reach = old.units + arena_.room_at(old.end());
    const Units before = old.has(Arena::kAfterHole) ? arena_.length_of_hole_before(old.position) : 0;
    if (old.has(Super::kLocks) &&
        (block.units > reach || this->is_long(block.units) != this->is_long(old.units))) {
      return JEFF_LOCKED;
    }
    const bool elsewhere = block.units > before + reach;
    if (block.units > reach) {
      block.position = elsewhere ? take(block.units) : old.position - before;
      block.header &= ~Word{Arena::kAfterHole};
    }
    if (block.position == kNowhere) {
      return JEFF_NO_ROOM;
    }
    if (!elsewhere) {
      claim_around(old, block);
    }
    const std::size_t old_size = this->size_of(old, old.end());
    if (this->bytes_of(block) != this->bytes_of(old)) {
      __builtin_memmove(this->bytes_of(block), this->bytes_of(old), std::min(size, old_size));
    }
    this->subtract(old, old_size);
    this->add(block, size);
    if (elsewhere) {
      this->release(old.position, old.units, old.has(Arena::kAfterHole));
    } else if (block.end() < old.end()) {
      this->release(block.end(), old.end() - block.end(), false);
    }
    if (this->bytes_of(block) != this->bytes_of(old)) {
      this->moved(block, this->bytes_of(old));
    }
    return JEFF_OK;
  }

  /// Takes what `block` needs of the holes on both sides of `old`.
  void claim_around(const Block& old, const Block& block) noexcept {
    if (block.position < old.position) {
      arena_.unlink(block.position, old.position - block.position);
    }
    if (block.end() > old.end()) {
      arena_.extend(old.end(), block.end() - old.end());
    }
    this->merged(block.position, old.end());
  }
};

}  // namespace heapsmith::compact
