#pragma once

#include <algorithm>
#include <cstddef>
#include <utility>

#include "heapsmith/compact/blocks.hpp"
#include "heapsmith/compact/budget.hpp"
#include "heapsmith/compact/trial.hpp"

namespace heapsmith::compact {

/// Compaction, as one pass from the bottom up that can stop anywhere. It pushes a hole ahead of it, into
/// which each block slides down. At a locked block it leaves the hole behind. A block goes into another hole
/// instead if it leaves a longer one than that, so the longest free span never shrinks.
template <class Word>
class Compactor : public Blocks<Word> {
  using Super = Blocks<Word>;

 public:
  using Super::Super;

  jeff_report compact(std::uint64_t nanoseconds) noexcept {
    return compact({this->options_, nanoseconds}, kNowhere);
  }

 protected:
  using Super::arena_;
  using Super::table_;
  using typename Super::Block;

  /// A long block that is being copied a slice at a time. Its record is at the new place already.
  struct Move {
    Index index = kNoIndex;
    Units from = 0;
    Units vacated = 0;  ///< where the span starts that is released afterwards; it ends where the block did
    bool slides = false;
    std::size_t copied = 0;
  };

  /// Stops early at a hole of `enough` units.
  jeff_report compact(Budget budget, Units enough) noexcept {
    jeff_report report{};
    if (calling_back_) {
      return report;
    }
    // What a trial has found holds only for the heap as it was.
    if (trial_.pass() != Trial::Pass::ordinary && fingerprint() != fingerprint_) {
      trial_ = {};
      unsettled_ = true;
    }
    while (!budget.spent()) {
      if (move_.index != kNoIndex) {
        go_on_moving(budget, report);
      } else if (cursor_ != kNowhere) {
        if (sweep(budget, enough, report)) {
          break;
        }
      } else if (table_.sweep_one(arena_)) {
        budget.count(Budget::kVisit / 4);
      } else if (!start_work()) {
        report.done = 1;
        break;
      }
    }
    fingerprint_ = fingerprint();
    return report;
  }

  [[gnu::noinline, gnu::cold]] void finish_move() noexcept {
    Budget unlimited;
    jeff_report ignored{};
    go_on_moving(unlimited, ignored);
  }

  [[nodiscard]] Units vacated_units() const noexcept {
    return move_.index != kNoIndex ? move_.from + this->block_of(move_.index).units - move_.vacated : 0;
  }

  [[nodiscard]] std::size_t size_now(const Block& block) const noexcept {
    return this->size_of(block, block.index == move_.index ? move_.from + block.units : block.end());
  }

  /// For every span that is freed outside a pass.
  [[gnu::always_inline]] void release(Units position, Units units, bool after_hole) noexcept {
    const Units start = arena_.release(position, units, after_hole);
    if (cursor_ == kNowhere) [[likely]] {
      unsettled_ = true;
    } else {
      merged(start, position + units);
    }
  }

  /// The spans from `start` to `end` have become one, so the pass must not resume among them.
  void merged(Units start, Units end) noexcept {
    if (cursor_ != kNowhere && cursor_ > start && cursor_ <= end) {
      cursor_ = start;
    }
    changed_at(start);
  }

  /// Something that is behind the pass, or that there is no pass for, calls for another.
  void changed_at(Units position) noexcept { unsettled_ = unsettled_ || position < cursor_; }

  /// Tells the owner of a weak lock. No handle is valid meanwhile, since the records may be half changed.
  void moved(const Block& block, std::byte* from) noexcept {
    if (block.has(Super::kWeak) && this->options_.on_move != nullptr) [[unlikely]] {
      calling_back_ = true;
      this->options_.on_move(this->options_.context, this->handle_of(block), from, this->bytes_of(block));
      calling_back_ = false;
    }
  }

  Move move_;
  Units cursor_ = kNowhere;  ///< the span at which the pass resumes
  bool unsettled_ = false;
  bool calling_back_ = false;

 private:
  /// From this many units, a block is worth a search of all holes, and perhaps a second move.
  static constexpr Units kLongBlock = 64;
  /// A few small blocks: moving those takes as long as a fetch from memory.
  static constexpr Units kScouted = 32;
  /// A table with fewer entries stays in the processor's cache.
  static constexpr Index kLeastScouted = 1U << 16U;

  void start_pass() noexcept {
    cursor_ = 0;
    left_behind_ = {};
    locks_passed_ = 0;
  }

  /// Changes with nearly any call of the program's.
  [[nodiscard]] std::size_t fingerprint() const noexcept {
    return this->serial_ + (this->used_ * 3) + (std::size_t{this->locked_blocks_} << 40U);
  }

  bool start_work() noexcept {
    if (std::exchange(unsettled_, false) && arena_.hole_units() > 0 &&
        this->options_.variant != JEFF_NO_COMPACTION) {
      start_pass();
      return true;
    }
    if (table_.worth_sweeping()) {
      table_.start_sweep();
    }
    return table_.sweeping();
  }

  /// True if it found a hole of `enough` units. The hole that it pushes is off the arena's books.
  bool sweep(Budget& budget, Units enough, jeff_report& report) noexcept {
    Units low = cursor_;
    Units next = cursor_;
    if (next < arena_.top() && (arena_.flags(next) & Arena::kAfterHole) != 0) {
      low = next -= arena_.length_of_hole_before(next);
    }
    Units scout_at = start_scouting(next);
    const bool unlinked = unlink_if_all_fill(budget, enough);
    while (next < arena_.top() && !budget.spent() && next - low < enough) {
      budget.count(Budget::kVisit);
      scout_if_due(scout_at, next);
      if ((arena_.flags(next) & Arena::kHole) != 0) {
        next += take_in_hole(next, unlinked);
        continue;
      }
      const Block block = this->block_at(next);
      const Units target = block.has(Super::kLocks) ? next : place_for(block, low);
      if (target == next) {
        if (block.has(Super::kLocks)) {
          leave_behind(low, block);
        }
        low = next = block.end();
        continue;
      }
      const std::size_t bytes = this->room_in(block.units);
      if (bytes > Budget::kSlice && budget.limited() && !block.has(Super::kWeak)) [[unlikely]] {
        start_move(block, target, low);
        return false;
      }
      move_whole(block, target);
      budget.count(bytes);
      report.moved_bytes += bytes;
      ++report.moved_blocks;
      low += target == low ? block.units : 0;
      next = block.end();
    }
    const bool finished = next >= arena_.top();
    if (next > low) {
      arena_.release(low, next - low, false);
    }
    cursor_ = finished ? kNowhere : low;
    if (finished) {
      trial_.end_stretch(low, arena_.gap(), 0);
      if (trial_.end_pass([this] { return arena_.longest_hole(); })) {
        start_pass();
      }
    }
    return !finished && next - low >= enough;
  }

  /// A whole pass with no lock fills every hole, and to take each off its list would write to two others,
  /// anywhere in the heap. But `on_move` may ask for the statistics, which need the lists.
  bool unlink_if_all_fill(const Budget& budget, Units enough) noexcept {
    const bool all = cursor_ == 0 && this->locked_blocks_ == 0 && !budget.limited() && enough == kNowhere &&
                     this->options_.on_move == nullptr;
    if (all) {
      arena_.unlink_all();
    }
    return all;
  }

  /// Gives its length.
  [[gnu::always_inline]] Units take_in_hole(Units hole, bool unlinked) noexcept {
    const Units length = arena_.hole_length(hole);
    if (!unlinked) {
      arena_.unlink(hole, length);
    }
    return length;
  }

  /// The scout reads the blocks' own bytes, to which another thread may be writing if they are locked.
  [[nodiscard]] Units start_scouting(Units position) const noexcept {
    return this->locked_blocks_ == 0 && table_.count() >= kLeastScouted ? position : kNowhere;
  }

  [[gnu::always_inline]] void scout_if_due(Units& due_at, Units position) const noexcept {
    if (position >= due_at) [[unlikely]] {
      due_at = scout(position - due_at < kScouted ? due_at : position);
    }
  }

  /// A block's length is in the table, so the pass would wait for memory once for every block. This takes
  /// each unit of the next stretch for the start of a block, and fetches its entry; a wrong guess costs a
  /// useless fetch. Gives the start of that stretch, at which to call it again.
  [[nodiscard, gnu::noinline]] Units scout(Units reached) const noexcept {
    const Units from = reached + kScouted;
    for (Units unit = from, end = std::min(from + kScouted, arena_.top()); unit < end; ++unit) {
      table_.prefetch(this->index_in(load<Word>(arena_.at(unit)) >> Super::kNameShift));
    }
    return from;
  }

  void leave_behind(Units low, const Block& locked) noexcept {
    ++locks_passed_;
    trial_.end_stretch(low, locked.position - low, locked.end());
    if (locked.position > low) {
      arena_.release(low, locked.position - low, false);
      arena_.list_loose();
      left_behind_.add(Arena::class_of(locked.position - low));
    }
  }

  /// Another hole, now carved for the block; or else `low`.
  [[gnu::always_inline]] Units place_for(const Block& block, Units low) noexcept {
    return locks_passed_ == 0 && this->locked_blocks_ == 0 ? low : place_among_locks(block, low);
  }

  Units place_among_locks(const Block& block, Units low) noexcept {
    Units hole = kNowhere;
    if (trial_.pass() == Trial::Pass::ordinary) {
      hole = worthwhile_hole(block, low);
    } else if (trial_.empties(block.position)) {
      hole = arena_.tightest_hole(block.units, trial_.own_hole());
    } else {
      trial_.count(block.units);
    }
    // The hole just above is about to join the one that is being pushed.
    if (hole == kNowhere || hole == block.end()) {
      return low;
    }
    const Units rest = arena_.hole_length(hole) - block.units;
    arena_.carve(hole, block.units);
    arena_.list_loose();
    left_behind_.add(Arena::class_of(rest));
    return hole;
  }

  Units worthwhile_hole(const Block& block, Units low) noexcept {
    const bool on_top = locks_passed_ >= this->locked_blocks_;
    const Units hole = block.units >= kLongBlock && !on_top ? arena_.tightest_hole(block.units, block.end())
                                                            : hole_behind(block.units, low);
    const Units above = block.end() < arena_.top() ? arena_.room_at(block.end()) : 0;
    if (hole == kNowhere ||
        arena_.hole_length(hole) < block.end() - low + above + (on_top ? arena_.gap() : 0)) {
      return hole;
    }
    if (arena_.is_longest(hole)) {
      trial_.refuse(block.units, arena_.hole_length(hole));
      return kNowhere;
    }
    // What leaves the top stretch adds to the gap, which is worth any hole but the longest.
    return on_top ? hole : kNowhere;
  }

  Units hole_behind(Units units, Units low) noexcept {
    for (std::size_t size_class = left_behind_.first_from(Arena::class_of(units));
         size_class < Arena::kClasses; size_class = left_behind_.first_from(size_class + 1)) {
      // A class lists its newest hole first, so those that were left behind come before those ahead.
      const Units hole = arena_.first_in_class(size_class);
      if (hole >= low) {
        left_behind_.remove(size_class);
      } else if (arena_.hole_length(hole) >= units) {
        return hole;
      }
    }
    return kNowhere;
  }

  [[nodiscard]] static Block placed(Block block, Units position) noexcept {
    block.position = position;
    block.header &= ~Word{Arena::kAfterHole};
    return block;
  }

  [[gnu::always_inline]] void move_whole(const Block& block, Units target) noexcept {
    const Block after = placed(block, target);
    __builtin_memmove(this->bytes_of(after), this->bytes_of(block), this->room_in(block.units));
    this->record(after);
    moved(after, this->bytes_of(block));
  }

  void start_move(const Block& block, Units target, Units low) noexcept {
    const bool slides = target == low;
    if (!slides && block.position > low) {
      arena_.release(low, block.position - low, false);
    }
    this->record(placed(block, target));
    move_ = {block.index, block.position, slides ? target + block.units : block.position, slides, 0};
    cursor_ = move_.vacated;
  }

  void go_on_moving(Budget& budget, jeff_report& report) noexcept {
    const Block block = this->block_of(move_.index);
    const std::size_t bytes = this->room_in(block.units);
    const std::byte* from = this->bytes_of(placed(block, move_.from));
    while (move_.copied < bytes && !budget.spent()) {
      const std::size_t slice = std::min(bytes - move_.copied, budget.limited() ? Budget::kSlice : bytes);
      __builtin_memmove(this->bytes_of(block) + move_.copied, from + move_.copied, slice);
      move_.copied += slice;
      report.moved_bytes += slice;
      budget.count(slice);
    }
    if (move_.copied == bytes) {
      const bool after_hole = !move_.slides && (arena_.flags(move_.from) & Arena::kAfterHole) != 0;
      cursor_ = arena_.release(move_.vacated, move_.from + block.units - move_.vacated, after_hole);
      move_ = {};
      ++report.moved_blocks;
    }
  }

  Index locks_passed_ = 0;
  Trial trial_;
  std::size_t fingerprint_ = 0;        ///< at the end of the last call
  Bits<Arena::kClasses> left_behind_;  ///< the classes that may have a hole behind the pass
};

}  // namespace heapsmith::compact
