#pragma once

#include <array>
#include <cstdint>

#include "../format/mapped_ranges.hpp"
#include "../format/stack_book.hpp"
#include "carried_blocks.hpp"

namespace heapsmith::trace {

/// What is live in a trace, so that a new one can start with just that. Not thread-safe.
class Ledger {
 public:
  /// These two take every record before it is written. An event gets the address that the trace knows.
  void note(const Definition& definition) noexcept { has_failed_ = !book().note(definition) || has_failed_; }

  void note(Event& event) noexcept {
    const void* made = as_key(event.kind == Kind::realloc ? event.other : event.address);
    if (!allocates(event.kind)) {
      event.address = take_out(event.address);
    }
    if (!frees(event.kind)) {
      // Its free may have been missed.
      carried().take_out(made, false);
      has_failed_ = !fresh_.reserve() || has_failed_;
      if (!has_failed_) {
        fresh_.set(made, {event.size, event.stack, is_new(event.kind)});
      }
    }
  }

  /// Whether memory has run out, so that it no longer knows.
  [[nodiscard]] bool has_failed() const noexcept { return has_failed_; }
  [[nodiscard]] std::size_t bytes() const noexcept {
    return fresh_.bytes() + carried_[own_].bytes() + books_[0].bytes() + books_[1].bytes();
  }

  /// Writes the live blocks and `mappings` to the `sink` of a new trace, and calls `others(renumbered)` for
  /// whoever else holds numbers of stacks. From then on it is the ledger of that trace. Gives the blocks.
  template <class Sink, class Others>
  std::uint64_t carry_over(Sink& sink, MappedRanges& mappings, Others others) {
    StackBook& old = book();
    current_ = 1 - current_;
    const auto renumbered = [&](std::uint32_t stack) {
      const std::optional<std::uint32_t> copy = old.copy(stack, book(), sink);
      has_failed_ = has_failed_ || !copy;
      return copy.value_or(0);
    };
    has_failed_ = !carried().renumber(renumbered) || has_failed_;
    fresh_.for_each([&](void* block, CarriedBlocks::Shape shape) {
      shape.stack = renumbered(shape.stack);
      has_failed_ = has_failed_ || !carried().add(block, shape);
    });
    mappings.for_each([&](MappedRanges::Range& range) {
      range.value.stack = renumbered(range.value.stack);
      const std::array<std::uint64_t, 4> numbers{
          static_cast<std::uint64_t>(range.value.open ? Change::map : Change::reserve), range.start,
          range.end - range.start, range.value.stack};
      sink.write(Definition{Note::mapping, numbers, {}});
    });
    others(renumbered);
    old.clear();
    fresh_.clear();
    return carried().write(sink);
  }

  /// For a forked process. It remembers the blocks of the nearest ancestor that has carried any over.
  void start_afresh() noexcept {
    own_ = carried().is_empty() ? own_ : 1 - own_;
    carried().clear();
    fresh_.clear();
    book().clear();
    has_failed_ = false;
  }

 private:
  StackBook& book() noexcept { return books_[current_]; }
  CarriedBlocks& carried() noexcept { return carried_[own_]; }

  std::uint64_t take_out(std::uint64_t address) noexcept {
    if (fresh_.find(as_key(address)) != nullptr) {
      fresh_.erase(as_key(address));
      return address;
    }
    std::uint64_t known = carried().take_out(as_key(address), false);
    known = known != 0 ? known : carried_[1 - own_].take_out(as_key(address), true);
    return known != 0 ? known : address;
  }

  AddressMap<CarriedBlocks::Shape> fresh_;
  std::array<CarriedBlocks, 2> carried_;
  std::size_t own_ = 0;
  std::array<StackBook, 2> books_;
  std::size_t current_ = 0;
  bool has_failed_ = false;
};

}  // namespace heapsmith::trace
