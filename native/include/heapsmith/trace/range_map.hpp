#pragma once

#include <algorithm>
#include <cstdint>

#include "heapsmith/trace/page_vector.hpp"

namespace heapsmith::trace {

/// Ranges of numbers that do not overlap, each with a value. It is a treap, after Seidel and Aragon, with no
/// recursion and no `malloc`. Not thread-safe.
template <class Value>
class RangeMap {
 public:
  struct Range {
    std::uint64_t start;
    std::uint64_t end;
    Value value;
  };

  /// The first that ends after `point`, or null. It is valid until the next change.
  [[nodiscard]] Range* first_from(std::uint64_t point) const noexcept {
    Range* found = nullptr;
    for (Link link = root_; link != 0;) {
      Node& node = at(link);
      found = node.range.end > point ? &node.range : found;
      link = node.range.end > point ? node.below : node.above;
    }
    return found;
  }

  [[nodiscard]] Range* find(std::uint64_t point) const noexcept {
    Range* found = first_from(point);
    return found != nullptr && found->start <= point ? found : nullptr;
  }

  /// Calls `gone(const Range&)` with each part that it takes out. False, with no change, for want of memory.
  template <class Gone>
  bool cut(std::uint64_t start, std::uint64_t end, Gone gone) noexcept {
    if (!nodes_.reserve(2)) {
      return false;
    }
    for (Range* range = nullptr;
         start < end && (range = first_from(start)) != nullptr && range->start < end;) {
      const Range old = *range;
      gone(Range{std::max(start, old.start), std::min(end, old.end), old.value});
      old.start < start ? static_cast<void>(range->end = start) : erase(old.start);
      if (old.end > end) {
        insert({end, old.end, old.value});
      }
    }
    return true;
  }

  /// The same, and the range then takes that place.
  template <class Gone>
  bool assign(const Range& range, Gone gone) noexcept {
    const bool done = cut(range.start, range.end, gone);
    if (done && range.start < range.end) {
      insert(range);
    }
    return done;
  }

  bool assign(const Range& range) noexcept {
    return assign(range, [](const Range&) {});
  }

  /// In no order. `visit(Range&)` may change only the value.
  template <class Visit>
  void for_each(Visit visit) const {
    for (Node& node : nodes_.all()) {
      if (node.range.end != 0) {
        visit(node.range);
      }
    }
  }

  [[nodiscard]] std::size_t bytes() const noexcept { return nodes_.bytes(); }

  void clear() noexcept {
    nodes_.clear();
    root_ = spare_ = 0;
  }

 private:
  /// A node's place, from 1.
  using Link = std::uint32_t;

  struct Node {
    Range range;
    Link below;
    Link above;  ///< in a spare one, the next
  };

  [[nodiscard]] Node& at(Link link) const noexcept { return nodes_[link - 1]; }

  static std::uint64_t rank_of(Link link) noexcept {
    const std::uint64_t bits = link * 0x9E3779B97F4A7C15U;
    return (bits ^ (bits >> 32U)) * 0xBF58476D1CE4E5B9U;
  }

  void insert(const Range& range) noexcept {
    if (spare_ == 0) {
      nodes_.push({});
      spare_ = static_cast<Link>(nodes_.size());
    }
    const Link fresh = std::exchange(spare_, at(spare_).above);
    Link* place = &root_;
    while (*place != 0 && rank_of(*place) > rank_of(fresh)) {
      place = range.start < at(*place).range.start ? &at(*place).below : &at(*place).above;
    }
    at(fresh).range = range;
    Link* below = &at(fresh).below;
    Link* above = &at(fresh).above;
    for (Link rest = std::exchange(*place, fresh); rest != 0;) {
      const bool is_below = at(rest).range.start < range.start;
      Link*& side = is_below ? below : above;
      *side = rest;
      side = is_below ? &at(rest).above : &at(rest).below;
      rest = *side;
    }
    *below = *above = 0;
  }

  void erase(std::uint64_t start) noexcept {
    Link* place = &root_;
    while (at(*place).range.start != start) {
      place = start < at(*place).range.start ? &at(*place).below : &at(*place).above;
    }
    Link below = at(*place).below;
    Link above = at(*place).above;
    at(*place) = {{}, 0, spare_};
    spare_ = *place;
    while (below != 0 && above != 0) {
      const bool is_below = rank_of(below) > rank_of(above);
      Link& side = is_below ? below : above;
      *place = side;
      place = is_below ? &at(side).above : &at(side).below;
      side = *place;
    }
    *place = below != 0 ? below : above;
  }

  PageVector<Node> nodes_;
  Link root_ = 0;
  Link spare_ = 0;
};

}  // namespace heapsmith::trace
