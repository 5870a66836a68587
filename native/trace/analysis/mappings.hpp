#pragma once

#include <algorithm>
#include <array>
#include <iterator>
#include <map>
#include <utility>
#include <vector>

#include "heapsmith/platform/pages.hpp"
#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace {

/// What the program itself has mapped and can touch, in all and by the stack that mapped it.
class Mappings {
 public:
  /// In pages. Addresses that no mapping could have are ignored.
  void apply(Change change, std::uint64_t first, std::uint64_t count, std::uint64_t stack) {
    if (first > kMostPages || count > kMostPages || count == 0 || change > Change::close) {
      return;
    }
    const std::uint64_t end = first + count;
    split_at(first);
    split_at(end);
    for (auto range = ranges_.lower_bound(first); range != ranges_.end() && range->first < end;) {
      set_open(range->first, range->second, change == Change::open);
      range = change >= Change::open ? std::next(range) : ranges_.erase(range);
    }
    if (change <= Change::reserve) {
      set_open(first, ranges_[first] = {end, stack, false}, change == Change::map);
    }
    peak_ = std::max(peak_, bytes_);
  }

  [[nodiscard]] std::uint64_t bytes() const noexcept { return bytes_; }
  [[nodiscard]] std::uint64_t peak() const noexcept { return peak_; }

  /// Each stack, the most that it had mapped, and what it has now.
  [[nodiscard]] std::vector<std::array<std::uint64_t, 3>> by_stack() const {
    std::vector<std::array<std::uint64_t, 3>> list;
    list.reserve(shares_.size());
    for (const auto& [stack, share] : shares_) {
      list.push_back({stack, share.peak, share.bytes});
    }
    return list;
  }

 private:
  static constexpr std::uint64_t kMostPages = kMaxSize / kPageSize;

  struct Range {
    std::uint64_t end;
    std::uint64_t stack;
    bool open;
  };

  struct Share {
    std::uint64_t bytes = 0;
    std::uint64_t peak = 0;
  };

  void split_at(std::uint64_t page) {
    if (const auto after = ranges_.lower_bound(page);
        after != ranges_.begin() && std::prev(after)->second.end > page) {
      Range& before = std::prev(after)->second;
      ranges_[page] = before;
      before.end = page;
    }
  }

  void set_open(std::uint64_t first, Range& range, bool open) {
    if (std::exchange(range.open, open) != open) {
      const std::uint64_t bytes = (range.end - first) * kPageSize;
      Share& share = shares_[range.stack];
      bytes_ += open ? bytes : 0 - bytes;
      share.bytes += open ? bytes : 0 - bytes;
      share.peak = std::max(share.peak, share.bytes);
    }
  }

  std::map<std::uint64_t, Range> ranges_;
  std::map<std::uint64_t, Share> shares_;
  std::uint64_t bytes_ = 0;
  std::uint64_t peak_ = 0;
};

}  // namespace heapsmith::trace
