#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "../format/mapped_ranges.hpp"
#include "../format/stack_book.hpp"
#include "heapsmith/core/address_map.hpp"

namespace heapsmith::trace {

/// What is live in a trace, so that a new one can start with just that. Blocks of one stack and size are then
/// carried over in one note, under addresses of their own. Not thread-safe.
class Ledger {
 public:
  /// These two take every record before it is written. An event gets the address that the trace knows.
  void note(const Definition& definition) noexcept { has_failed_ = !book().note(definition) || has_failed_; }

  void note(Event& event) noexcept {
    const std::uint64_t made = event.kind == Kind::realloc ? event.other : event.address;
    if (const Block* block = allocates(event.kind) ? nullptr : blocks_.find(as_key(event.address))) {
      const std::uint64_t known = block->carried != 0 ? address_for(block->carried) : event.address;
      blocks_.erase(as_key(std::exchange(event.address, known)));
    }
    if (frees(event.kind)) {
      return;
    }
    has_failed_ = !blocks_.reserve() || has_failed_;
    if (!has_failed_) {
      blocks_.set(as_key(made), {event.size, is_new(event.kind) ? 1U : 0U, event.stack, 0});
    }
  }

  /// Whether memory has run out, so that it no longer knows.
  [[nodiscard]] bool has_failed() const noexcept { return has_failed_; }
  [[nodiscard]] std::size_t bytes() const noexcept {
    return blocks_.bytes() + books_[0].bytes() + books_[1].bytes();
  }

  /// Writes the live blocks and `mappings` to the `sink` of a new trace, and calls `others(renumbered)` for
  /// whoever else holds numbers of stacks. From then on it is the ledger of that trace.
  template <class Sink, class Others>
  void carry_over(Sink& sink, MappedRanges& mappings, Others others) noexcept {
    StackBook& old = book();
    current_ = 1 - current_;
    const auto renumbered = [&](std::uint32_t stack) {
      const std::optional<std::uint32_t> copy = old.copy(stack, book(), sink);
      has_failed_ = has_failed_ || !copy;
      return copy.value_or(0);
    };
    blocks_.for_each([&](void*, Block& block) { count(block, renumbered(block.stack)); });
    mappings.for_each([&](MappedRanges::Range& range) {
      const std::array<std::uint64_t, 4> numbers{
          static_cast<std::uint64_t>(range.value.open ? Change::map : Change::reserve), range.start,
          range.end - range.start, range.value.stack = renumbered(range.value.stack)};
      sink.write(Definition{Note::mapping, numbers, {}});
    });
    others(renumbered);
    if (!has_failed_) {
      write_groups(sink);
      blocks_.for_each([&](void*, Block& block) { block.carried = ++groups_[block.carried].before; });
    }
    old.clear();
    groups_.clear();
    group_numbers_.clear();
  }

  void clear() noexcept {
    blocks_.clear();
    book().clear();
    has_failed_ = false;
  }

 private:
  struct Block {
    std::uint64_t size : 63;
    std::uint64_t by_new : 1;
    std::uint32_t stack;
    std::uint32_t carried;  ///< its place among those, from 1; or for a moment, its group
  };

  struct Group {
    Block model;
    std::uint32_t count;
    std::uint32_t before;  ///< the blocks that come before its next one
  };

  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  static const void* as_key(std::uint64_t number) noexcept { return reinterpret_cast<const void*>(number); }
  static std::uint64_t address_for(std::uint64_t carried) noexcept {
    return kFirstCarried + (16 * (carried - 1));
  }

  StackBook& book() noexcept { return books_[current_]; }

  void count(Block& block, std::uint32_t stack) noexcept {
    block.stack = stack;
    const void* key = as_key(
        Stack::hash_within(Stack::hash_within(0, stack), (2 * std::uint64_t{block.size}) + block.by_new));
    if (group_numbers_.find(key) == nullptr) {
      if (!group_numbers_.reserve() || !groups_.reserve(1)) {
        has_failed_ = true;
        return;
      }
      group_numbers_.set(key, static_cast<std::uint32_t>(groups_.size()));
      groups_.push({block, 0, 0});
    }
    block.carried = *group_numbers_.find(key);
    ++groups_[block.carried].count;
  }

  template <class Sink>
  void write_groups(Sink& sink) noexcept {
    std::uint32_t before = 0;
    for (Group& group : groups_.all()) {
      group.before = std::exchange(before, before + group.count);
      for (std::uint64_t done = 0; done < group.count; done += kMostCarried) {
        const std::array<std::uint64_t, 5> numbers{number_of(Fact::carried),
                                                   std::min(group.count - done, kMostCarried),
                                                   group.model.size, group.model.stack, group.model.by_new};
        sink.write(Definition{Note::fact, numbers, {}});
      }
    }
  }

  AddressMap<Block> blocks_;
  std::array<StackBook, 2> books_;
  std::size_t current_ = 0;
  PageVector<Group> groups_;
  AddressMap<std::uint32_t> group_numbers_;
  bool has_failed_ = false;
};

}  // namespace heapsmith::trace
