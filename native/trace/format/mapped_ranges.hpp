#pragma once

#include <algorithm>
#include <cstdint>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/trace/format.hpp"
#include "heapsmith/trace/range_map.hpp"

namespace heapsmith::trace {

/// The pages that a program has mapped by itself, each with the stack that mapped it. Nothing here allocates,
/// so the recorder can use it.
class MappedRanges {
 public:
  struct Mapped {
    std::uint32_t stack;
    bool open;  ///< it can be touched
  };
  using Range = RangeMap<Mapped>::Range;

  /// Follows a mapping note, and calls `turned(stack, bytes, open)` for the pages that it opens or closes.
  /// Addresses that no mapping could have are ignored. False for want of memory.
  template <class Turned>
  bool apply(const Definition& note, Turned turned) {
    const auto [first, count] = std::pair(note.number(1), note.number(2));
    if (first > kMostPages || count > kMostPages || note.number(0) > static_cast<unsigned>(Change::close)) {
      return true;
    }
    const auto change = static_cast<Change>(note.number(0));
    const auto turn = [&](const Range& range, bool open) {
      if (range.value.open != open) {
        const std::uint64_t bytes = (range.end - range.start) * kPageSize;
        open_bytes_ += open ? bytes : 0 - bytes;
        turned(range.value.stack, bytes, open);
      }
    };
    if (change >= Change::open) {
      return set_open(first, first + count, change == Change::open, turn);
    }
    const auto close = [&](const Range& old) { turn(old, false); };
    if (change == Change::unmap) {
      return ranges_.cut(first, first + count, close);
    }
    return ranges_.assign({first, first + count, {static_cast<std::uint32_t>(note.number(3)), false}},
                          close) &&
           set_open(first, first + count, change == Change::map, turn);
  }

  [[nodiscard]] std::uint64_t open_bytes() const noexcept { return open_bytes_; }

  /// In pages, and in no order.
  template <class Visit>
  void for_each(Visit visit) const {
    ranges_.for_each(visit);
  }

  void clear() noexcept {
    ranges_.clear();
    open_bytes_ = 0;
  }

 private:
  static constexpr std::uint64_t kMostPages = UINT64_MAX / kPageSize;

  template <class Turn>
  bool set_open(std::uint64_t start, std::uint64_t end, bool open, Turn turn) {
    for (const Range* next = nullptr; start < end && (next = ranges_.first_from(start)) != nullptr;) {
      const Range part{std::max(start, next->start), std::min(end, next->end), {next->value.stack, open}};
      if (next->value.open != open && !ranges_.assign(part, [&](const Range& old) { turn(old, open); })) {
        return false;
      }
      start = part.end;
    }
    return true;
  }

  RangeMap<Mapped> ranges_;
  std::uint64_t open_bytes_ = 0;
};

}  // namespace heapsmith::trace
