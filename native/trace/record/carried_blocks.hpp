#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "heapsmith/core/address_map.hpp"
#include "heapsmith/trace/format.hpp"
#include "heapsmith/trace/page_vector.hpp"
#include "heapsmith/trace/stack.hpp"

namespace heapsmith::trace {

/// The live blocks that a trace has carried over, in groups of one stack and size. Those of a group are alike
/// to the trace, so a free takes any of its addresses, and starting over costs nothing for each. Not
/// thread-safe.
class CarriedBlocks {
 public:
  struct Shape {
    std::uint64_t size;
    std::uint32_t stack;
    bool by_new;
  };

  [[nodiscard]] bool is_empty() const noexcept { return blocks_.size() == 0; }
  [[nodiscard]] std::size_t bytes() const noexcept { return blocks_.bytes() + groups_.bytes(); }

  /// Gives its address in the trace, or 0 for a block that is not here. A parent and its heirs take those of
  /// a group from opposite ends.
  std::uint64_t take_out(const void* block, bool inherited) noexcept {
    const std::uint32_t* number = blocks_.find(block);
    if (number == nullptr) {
      return 0;
    }
    Group& group = groups_[*number];
    blocks_.erase(block);
    --group.count;
    return kFirstCarried + (inherited ? kInherited + (16 * group.first++) : 16 * (group.first + group.count));
  }

  /// A new trace takes these three steps. This and the next give false for want of memory.
  template <class Renumbered>
  [[nodiscard]] bool renumber(Renumbered renumbered) {
    spare_.clear();
    for (std::uint32_t number = 0; number < groups_.size(); ++number) {
      if (!spare_.reserve(1) || !numbers_.reserve()) {
        return false;
      }
      if (Group& group = groups_[number]; group.count == 0) {
        spare_.push(number);
      } else {
        group.shape.stack = renumbered(group.shape.stack);
        numbers_.set(key_of(group.shape), number);
      }
    }
    return true;
  }

  [[nodiscard]] bool add(const void* block, const Shape& shape) noexcept {
    if (!blocks_.reserve() || !numbers_.reserve() || !groups_.reserve(1)) {
      return false;
    }
    if (numbers_.find(key_of(shape)) == nullptr) {
      const auto number = spare_.size() > 0 ? spare_.pop() : static_cast<std::uint32_t>(groups_.size());
      number == groups_.size() ? groups_.push({shape, 0, 0})
                               : static_cast<void>(groups_[number].shape = shape);
      numbers_.set(key_of(shape), number);
    }
    const std::uint32_t number = *numbers_.find(key_of(shape));
    ++groups_[number].count;
    blocks_.set(block, number);
    return true;
  }

  /// Gives the number of blocks.
  template <class Sink>
  std::uint64_t write(Sink& sink) {
    std::uint64_t before = 0;
    for (Group& group : groups_.all()) {
      group.first = std::exchange(before, before + group.count);
      for (std::uint64_t done = 0; done < group.count; done += kMostCarried) {
        const auto [size, stack, by_new] = group.shape;
        const std::array<std::uint64_t, 5> numbers{number_of(Fact::carried),
                                                   std::min(group.count - done, kMostCarried), size, stack,
                                                   by_new ? 1U : 0U};
        sink.write(Definition{Note::fact, numbers, {}});
      }
    }
    numbers_.clear();
    return before;
  }

  void clear() noexcept {
    blocks_.clear();
    groups_.clear();
    numbers_.clear();
  }

 private:
  struct Group {
    Shape shape;
    std::uint64_t count;
    std::uint64_t first;  ///< the place of its first block among all
  };

  static const void* key_of(const Shape& shape) noexcept {
    return as_key(
        Stack::hash_within(Stack::hash_within(0, shape.stack), (2 * shape.size) + (shape.by_new ? 1 : 0)));
  }

  AddressMap<std::uint32_t> blocks_;
  PageVector<Group> groups_;
  // While a trace starts over.
  AddressMap<std::uint32_t> numbers_;
  PageVector<std::uint32_t> spare_;
};

}  // namespace heapsmith::trace
