#pragma once

//   unit   the heap's alignment in bytes; positions and lengths count these
//   span   a run of units: a block or a hole
//   hole   a free span. No two touch, and none touches the gap
//   gap    what lies between the top span and the handles, which grow down from the end

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "heapsmith/core/bits.hpp"
#include "heapsmith/core/size_classes.hpp"

namespace heapsmith::compact {

using Units = std::uint32_t;
inline constexpr Units kNowhere = UINT32_MAX;

/// A hole's first word has room for this length beside its flags.
inline constexpr Units kMostUnits = (1U << 30U) - 1;

template <class Word>
Word load(const std::byte* place) noexcept {
  Word word;
  __builtin_memcpy(&word, place, sizeof word);
  return word;
}

template <class Word>
void store(std::byte* place, Word word) noexcept {
  __builtin_memcpy(place, &word, sizeof word);
}

/// Takes and releases spans. Each starts with two flags, and a hole is four words: its length and flags,
/// the next and the previous hole of its size class, and at its end its length again. The hole that
/// changed last is loose, in no list, so that a run of calls which grow or shrink it touches no list.
class Arena {
 public:
  static constexpr std::uint32_t kHole = 1;
  static constexpr std::uint32_t kAfterHole = 2;

  static constexpr Units kExactClasses = 32;

  /// Exact up to 31 units, and then within a sixteenth.
  static constexpr std::size_t class_of(Units units) noexcept {
    return units < kExactClasses ? units : geometric_class<4>(units) + 16;
  }
  static constexpr std::size_t kClasses = geometric_class<4>(kMostUnits) + 17;

  /// `heads` has an entry for each class up to that of the whole. `best_fit` is slower, and keeps large holes
  /// whole.
  Arena(std::byte* base, std::size_t bytes, unsigned shift, Units* heads, bool best_fit) noexcept
      : base_(base),
        heads_(heads),
        limit_(bytes),
        unit_(std::size_t{1} << shift),
        shift_(shift),
        best_fit_(best_fit) {
    std::fill_n(heads, class_of(static_cast<Units>(bytes >> shift)) + 1, kNowhere);
  }

  [[nodiscard]] std::size_t bytes_in(std::size_t units) const noexcept { return units * unit_; }
  [[nodiscard]] std::size_t units_in(std::size_t bytes) const noexcept {
    return (bytes + unit_ - 1) >> shift_;
  }
  [[nodiscard]] std::byte* at(Units position) const noexcept { return base_ + bytes_in(position); }
  [[nodiscard]] std::uint32_t flags(Units position) const noexcept {
    return load<std::uint32_t>(at(position));
  }
  [[nodiscard]] Units hole_length(Units position) const noexcept { return flags(position) >> 2U; }
  [[nodiscard]] Units length_of_hole_before(Units position) const noexcept {
    return load<Units>(at(position) - 4);
  }

  [[nodiscard]] Units top() const noexcept { return top_; }
  [[nodiscard]] Units hole_units() const noexcept { return hole_units_; }
  [[nodiscard]] std::size_t gap_bytes() const noexcept { return limit_ - bytes_in(top_); }
  [[nodiscard]] Units gap(std::size_t less_bytes = 0) const noexcept {
    return static_cast<Units>((gap_bytes() - less_bytes) >> shift_);
  }

  /// The handles take bytes from the end of the gap, and give them back.
  void move_limit(std::ptrdiff_t bytes) noexcept { limit_ += bytes; }

  /// Bumps while the holes are small beside the gap, and then saves that for handles and large blocks.
  [[nodiscard, gnu::always_inline]] Units take(Units units) noexcept {
    if (limit_ < bytes_in(std::size_t{top_} + units + (std::size_t{kGapShare} * hole_units_))) {
      if (const Units position = take_hole(units); position != kNowhere || gap() < units) {
        return position != kNowhere ? position : take_after_search(units);
      }
    }
    top_ += units;
    return top_ - units;
  }

  /// The best fit, and the gap only when no hole will do.
  [[nodiscard]] Units take_low(Units units) noexcept {
    const Units hole = tightest_hole(units, kNowhere);
    if (hole != kNowhere) {
      carve(hole, units);
      return hole;
    }
    return gap() >= units ? std::exchange(top_, top_ + units) : kNowhere;
  }

  /// The shortest hole that a bounded search finds for `units`, other than the one at `except`.
  [[nodiscard]] Units tightest_hole(Units units, Units except) noexcept {
    list_loose();
    Units best = kNowhere;
    for (std::size_t size_class = occupied_.first_from(class_of(units));
         size_class < kClasses && best == kNowhere; size_class = occupied_.first_from(size_class + 1)) {
      Units hole = heads_[size_class];
      for (int left = kMostSearched; left > 0 && hole != kNowhere; --left, hole = next_in_class(hole)) {
        const Units length = hole_length(hole);
        if (hole != except && length >= units && (best == kNowhere || length < hole_length(best))) {
          best = hole;
          if (length == units || size_class < kExactClasses) {
            return best;
          }
        }
      }
    }
    return best;
  }

  /// Whether a listed hole is longer than any other free span, as far as a bounded search tells.
  [[nodiscard]] bool is_longest(Units hole) const noexcept {
    const Units length = hole_length(hole);
    if (gap() > length || occupied_.last() > class_of(length)) {
      return false;
    }
    Units other = heads_[class_of(length)];
    for (int left = kMostSearched - 1; left > 0 && other != kNowhere; --left, other = next_in_class(other)) {
      if (other != hole && hole_length(other) >= length) {
        return false;
      }
    }
    return true;
  }

  /// Takes the first `units` of a hole.
  [[gnu::always_inline]] void carve(Units position, Units units) noexcept {
    const Units length = hole_length(position);
    unlink(position, length);
    if (length > units) {
      link(position + units, length - units);
    } else {
      store(at(position + units), flags(position + units) & ~kAfterHole);
    }
  }

  /// The units that the span which ends at `end` could grow by, in place.
  [[nodiscard]] Units room_at(Units end) const noexcept {
    if (end == top_) {
      return gap();
    }
    return (flags(end) & kHole) != 0 ? hole_length(end) : 0;
  }

  /// Requires `room_at(end) >= units`.
  void extend(Units end, Units units) noexcept {
    if (end == top_) {
      top_ += units;
    } else {
      carve(end, units);
    }
  }

  /// Gives where the hole or gap starts that the span is now part of.
  [[gnu::always_inline]] Units release(Units position, Units units, bool after_hole) noexcept {
    Units end = position + units;
    if (after_hole) {
      const Units length = length_of_hole_before(position);
      unlink(position -= length, length);
    }
    if (end == top_) {
      return top_ = position;
    }
    if (const std::uint32_t next = flags(end); (next & kHole) != 0) {
      unlink(end, next >> 2U);
      end += next >> 2U;
    } else {
      store(at(end), next | kAfterHole);
    }
    link(position, end - position);
    return position;
  }

  /// Takes a hole off the books. The caller puts the flags of the span after it right.
  [[gnu::always_inline]] void unlink(Units position, Units length) noexcept {
    hole_units_ -= length;
    if (position == loose_) {
      loose_ = kNowhere;
      return;
    }
    if (!is_listed(length)) [[unlikely]] {
      return;
    }
    const Units next = next_in_class(position);
    const auto previous = load<Units>(at(position) + kPrevious);
    if (next != kNowhere) {
      store(at(next) + kPrevious, previous);
    }
    if (previous != kNowhere) {
      store(at(previous) + kNext, next);
      return;
    }
    const std::size_t size_class = class_of(length);
    heads_[size_class] = next;
    if (next == kNowhere) {
      occupied_.remove(size_class);
    }
  }

  [[nodiscard]] Units loose() const noexcept { return loose_; }

  /// As `unlink` for every hole.
  void unlink_all() noexcept {
    for (std::size_t size_class = occupied_.first_from(0); size_class < kClasses;
         size_class = occupied_.first_from(size_class + 1)) {
      heads_[size_class] = kNowhere;
    }
    occupied_ = {};
    loose_ = kNowhere;
    hole_units_ = 0;
  }

  [[gnu::always_inline]] void list_loose() noexcept {
    if (loose_ == kNowhere) {
      return;
    }
    const Units position = std::exchange(loose_, kNowhere);
    const Units length = hole_length(position);
    if (!is_listed(length)) [[unlikely]] {
      return;
    }
    const std::size_t size_class = class_of(length);
    const Units next = std::exchange(heads_[size_class], position);
    store(at(position) + kNext, next);
    store(at(position) + kPrevious, kNowhere);
    if (next != kNowhere) {
      store(at(next) + kPrevious, position);
    } else {
      occupied_.add(size_class);
    }
  }

  /// Of those that `take` can find.
  [[nodiscard]] Units longest_hole() const noexcept {
    Units longest = loose_ != kNowhere && is_listed(hole_length(loose_)) ? hole_length(loose_) : 0;
    Units hole = first_in_class(occupied_.last());
    // One fewer, since `take` lists the loose hole first.
    for (int left = kMostSearched - 1; left > 0 && hole != kNowhere; --left, hole = next_in_class(hole)) {
      longest = std::max(longest, hole_length(hole));
    }
    return longest;
  }

  /// The newest hole of a class.
  [[nodiscard]] Units first_in_class(std::size_t size_class) const noexcept {
    return size_class < kClasses && occupied_.has(size_class) ? heads_[size_class] : kNowhere;
  }
  [[nodiscard]] Units next_in_class(Units hole) const noexcept { return load<Units>(at(hole) + kNext); }

  /// A hole of 8 bytes has no room for links, and waits for a neighbour to be freed.
  [[nodiscard]] bool is_listed(Units length) const noexcept { return bytes_in(length) >= 16; }

 private:
  static constexpr std::size_t kNext = 4;
  static constexpr std::size_t kPrevious = 8;
  /// Holes of one class, which differ by a sixteenth at most. The bound keeps allocation in constant time.
  static constexpr int kMostSearched = 32;

  /// Holes that add up to this share of the gap are worth using.
  static constexpr Units kGapShare = 16;
  /// A hole this long serves a run of small blocks, which then lie together and merge when they are freed.
  static constexpr Units kRun = 128;

  [[gnu::always_inline]] void link(Units position, Units length) noexcept {
    list_loose();
    loose_ = position;
    hole_units_ += length;
    mark_hole(position, length);
  }

  // NOLINTNEXTLINE(readability-make-member-function-const): it writes to the arena
  [[gnu::always_inline]] void mark_hole(Units position, Units length) noexcept {
    store(at(position), (length << 2U) | kHole);
    store(at(position + length) - 4, length);
  }

  /// In constant time: the loose hole if that fits, or else the newest of the first class that does.
  [[gnu::always_inline]] Units take_hole(Units units) noexcept {
    const Units position = loose_;
    if (position == kNowhere || hole_length(position) <= units || best_fit_) [[unlikely]] {
      return take_listed(units);
    }
    mark_hole(loose_ += units, hole_length(position) - units);
    hole_units_ -= units;
    return position;
  }

  [[gnu::noinline]] Units take_listed(Units units) noexcept {
    list_loose();
    std::size_t size_class = occupied_.first_from(class_of(best_fit_ ? units : std::max(units, kRun)));
    size_class = size_class < kClasses ? size_class : occupied_.last();
    if (size_class < kClasses && hole_length(heads_[size_class]) < units) {
      size_class = occupied_.first_from(size_class + 1);
    }
    if (size_class == kClasses) {
      return kNowhere;
    }
    const Units position = heads_[size_class];
    carve(position, units);
    return position;
  }

  [[gnu::noinline]] Units take_after_search(Units units) noexcept {
    Units hole = first_in_class(class_of(units));
    for (int left = kMostSearched; left > 0 && hole != kNowhere; --left, hole = next_in_class(hole)) {
      if (hole_length(hole) >= units) {
        carve(hole, units);
        return hole;
      }
    }
    return kNowhere;
  }

  std::byte* base_;
  Units* heads_;
  std::size_t limit_;  ///< in bytes from the base
  std::size_t unit_;   ///< multiplying by it is quicker than a shift by a variable
  unsigned shift_;
  bool best_fit_;
  Units top_ = 0;
  Units loose_ = kNowhere;
  Units hole_units_ = 0;
  Bits<kClasses> occupied_;
};

}  // namespace heapsmith::compact
