#pragma once

// The process's mappings, as the kernel lists them; and a memory of some, since that list is slow to read.

#include <algorithm>
#include <array>
#include <atomic>
#include <climits>
#include <cstdint>
#include <string_view>

#include "heapsmith/platform/file_lines.hpp"
#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/platform/text.hpp"

namespace heapsmith::trace {

struct Mapping {
  std::uint64_t start;
  std::uint64_t end;
  std::uint64_t offset;
  std::uint64_t file;  ///< its inode, or 0
  bool is_code;
};

/// Takes all but the path off a line of the kernel's list.
inline Mapping take_mapping(std::string_view& line) noexcept {
  const auto take = [&](char end, unsigned base) {
    std::uint64_t number = 0;
    for (const char digit : text::take_until(line, end)) {
      number = (number * base) + static_cast<unsigned>(digit <= '9' ? digit - '0' : digit - 'a' + 10);
    }
    return number;
  };
  Mapping mapping{};
  mapping.start = take('-', 16);
  mapping.end = take(' ', 16);
  mapping.is_code = text::take_until(line, ' ').find('x') != std::string_view::npos;
  mapping.offset = take(' ', 16);
  text::take_until(line, ' ');
  mapping.file = take(' ', 10);
  line = text::trimmed(line);
  return mapping;
}

/// From below. It needs the stack of an `Errand`.
template <class Visit>
void for_each_mapping(Visit visit) noexcept {
  for_each_line<PATH_MAX + 128>("/proc/self/maps", [&](std::string_view line) { visit(take_mapping(line)); });
}

/// The last ranges of pages that any thread has added.
class [[gnu::visibility("hidden")]] RecentRanges {
 public:
  /// One that no word can hold is left out.
  void add(std::uint64_t start, std::uint64_t end) noexcept {
    const std::uint64_t pages = (align_up(end, kPageSize) - start) / kPageSize;
    if (start >> kAddressBits == 0 && pages >> (64 - kLengthShift) == 0) {
      ranges_[added_++ % ranges_.size()] = (start / kPageSize) | (pages << kLengthShift);
    }
  }

  void clear() noexcept {
    for (std::atomic<std::uint64_t>& range : ranges_) {
      range.store(0, std::memory_order_relaxed);
    }
  }

  /// Whether `test(start)` holds for any range that has the address.
  template <class Test>
  [[nodiscard]] bool any_around(std::uint64_t address, Test test) const noexcept {
    return std::ranges::any_of(ranges_, [&](std::uint64_t range) {
      const std::uint64_t start = range % (std::uint64_t{1} << kLengthShift) * kPageSize;
      return address - start < (range >> kLengthShift) * kPageSize && test(start);
    });
  }

 private:
  /// Each is one word: its first page, and above that its length in pages.
  static constexpr unsigned kLengthShift = kAddressBits - 12;

  std::array<std::atomic<std::uint64_t>, 256> ranges_{};
  std::atomic<std::size_t> added_{0};
};

}  // namespace heapsmith::trace
