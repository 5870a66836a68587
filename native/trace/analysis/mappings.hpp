#pragma once

#include <algorithm>
#include <array>
#include <map>
#include <new>
#include <vector>

#include "../format/mapped_ranges.hpp"
#include "json.hpp"

namespace heapsmith::trace {

/// What the program itself has mapped and can touch, in all and by the stack that mapped it.
class Mappings {
 public:
  /// Takes a mapping note that follows so many events.
  void apply(const Definition& note, std::uint64_t events) {
    const std::uint64_t step = events + ++changes_;
    while (step / gap_ > kMostPoints) {
      gap_ *= 2;
    }
    if (!ranges_.apply(note, [&](std::uint32_t stack, std::uint64_t bytes, bool open) {
          shares_[stack].change(open ? bytes : 0 - bytes, step, gap_);
        })) {
      throw std::bad_alloc();
    }
    peak_ = std::max(peak_, bytes());
  }

  [[nodiscard]] std::uint64_t bytes() const noexcept { return ranges_.open_bytes(); }
  [[nodiscard]] std::uint64_t peak() const noexcept { return peak_; }
  [[nodiscard]] std::uint64_t changes() const noexcept { return changes_; }

  void print(std::ostream& out) const {
    std::vector<std::vector<std::uint64_t>> list;
    for (const auto& [stack, share] : shares_) {
      std::vector<std::uint64_t>& numbers = list.emplace_back();
      numbers = {stack, share.peak, share.bytes};
      for (const Point& point : share.course) {
        numbers.insert(numbers.end(), point.begin(), point.end());
      }
    }
    json::print(out, list);
  }

 private:
  static constexpr std::size_t kMostPoints = 256;

  /// The events and changes so far, and the bytes.
  using Point = std::array<std::uint64_t, 2>;

  struct Share {
    std::uint64_t bytes = 0;
    std::uint64_t peak = 0;
    std::vector<Point> course;  ///< the last point in each gap

    void change(std::uint64_t more, std::uint64_t step, std::uint64_t gap) {
      bytes += more;
      peak = std::max(peak, bytes);
      course.push_back({step, bytes});
      if (course.size() > 2 * kMostPoints) {
        std::ranges::reverse(course);
        course.erase(
            std::ranges::unique(course, {}, [gap](const Point& point) { return point[0] / gap; }).begin(),
            course.end());
        std::ranges::reverse(course);
      }
    }
  };

  MappedRanges ranges_;
  std::map<std::uint32_t, Share> shares_;
  std::uint64_t peak_ = 0;
  std::uint64_t changes_ = 0;
  std::uint64_t gap_ = 1;
};

}  // namespace heapsmith::trace
