#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <optional>
#include <string_view>

#include "heapsmith/core/address_map.hpp"
#include "heapsmith/trace/format.hpp"
#include "heapsmith/trace/range_map.hpp"
#include "heapsmith/trace/stack.hpp"

namespace heapsmith::trace {

/// The stacks that a trace has defined, and the module or generated code that each frame was in at the time;
/// so that some of them can be defined in another trace. Nothing here allocates, so the recorder can use it.
class StackBook {
 public:
  /// Takes every note of its trace. False for want of memory.
  [[nodiscard]] bool note(const Definition& definition) noexcept {
    if (definition.kind == Note::define_module || definition.kind == Note::define_code) {
      return add_source(definition);
    }
    const std::span numbers = definition.numbers;
    if (definition.stacks() == 0 || !frames_.reserve(numbers.size()) ||
        !stacks_.reserve(numbers.size() + 1)) {
      return definition.stacks() == 0;
    }
    Number frame = 0;
    if (definition.kind == Note::define_stack) {
      for (std::size_t depth = numbers.size(); depth > 0; --depth) {
        frame = add(frame, numbers[depth - 1]);
      }
      stacks_.push(frame);
      return true;
    }
    frame = frame_of(stacks_.size() - numbers[0]);
    for (const std::uint64_t step : numbers.subspan(1)) {
      stacks_.push(frame = add(frame, address_at(frame) + unzigzag(step)));
    }
    return true;
  }

  /// Gives the number of `stack` in the trace of `other`, and writes to `sink` what that lacks. Equal stacks
  /// get one number. Requires that `other` has only such copies. Nothing, for want of memory.
  template <class Sink>
  std::optional<std::uint32_t> copy(std::uint64_t stack, StackBook& other, Sink& sink) {
    Number frame = frame_of(stack);
    for (chain_.clear(); frame != 0 && frames_[frame - 1].copy == 0; frame = frames_[frame - 1].parent) {
      if (!chain_.reserve(1)) {
        return std::nullopt;
      }
      chain_.push(frame);
    }
    Number copied = frame != 0 ? frames_[frame - 1].copy : 0;
    while (chain_.size() > 0) {
      Frame& next = frames_[chain_.pop() - 1];
      copied = next.copy = other.adopt(copied, next, *this, sink);
      if (copied == 0) {
        return std::nullopt;
      }
    }
    return copied;
  }

  [[nodiscard]] std::size_t bytes() const noexcept {
    return frames_.bytes() + stacks_.bytes() + texts_.bytes() + copies_.bytes();
  }

  void clear() noexcept {
    frames_.clear();
    stacks_.clear();
    sources_.clear();
    texts_.clear();
    places_.clear();
    copies_.clear();
  }

 private:
  /// From 1; 0 is none.
  using Number = std::uint32_t;

  struct Frame {
    std::uint64_t address;
    Number parent;
    Number source;
    Number copy;
  };

  struct Source {
    Note kind;
    std::array<std::uint64_t, 5> numbers;
    std::size_t texts_at;
    std::array<std::size_t, 2> lengths;
    std::uint64_t hash;
  };

  [[nodiscard]] Number frame_of(std::uint64_t stack) const noexcept {
    return stack - 1 < stacks_.size() ? stacks_[stack - 1] : 0;
  }

  [[nodiscard]] std::uint64_t address_at(Number frame) const noexcept {
    return frame != 0 ? frames_[frame - 1].address : 0;
  }

  [[nodiscard]] Number source_at(std::uint64_t address) const noexcept {
    const auto* range = places_.find(address - 1);
    return range != nullptr ? range->value : 0;
  }

  [[nodiscard]] std::uint64_t hash_of(Number source) const noexcept {
    return source != 0 ? sources_[source - 1].hash : 0;
  }

  Number add(Number parent, std::uint64_t address) noexcept {
    frames_.push({address, parent, source_at(address), 0});
    return static_cast<Number>(frames_.size());
  }

  /// Code with no name stands for none.
  bool add_source(const Definition& definition) noexcept {
    const auto [first, second] = definition.texts;
    if (definition.kind == Note::define_code && first.empty()) {
      return places_.assign({definition.number(0), definition.number(1), 0});
    }
    if (!sources_.reserve(1) || !texts_.reserve(first.size() + second.size() + 1)) {
      return false;
    }
    Source source{definition.kind, {}, texts_.size(), {first.size(), second.size()}, 0};
    for (std::size_t index = 0; index < source.numbers.size(); ++index) {
      source.hash = Stack::hash_within(source.hash, source.numbers[index] = definition.number(index));
    }
    texts_.append(first);
    texts_.append(second);
    for (const char letter : texts_.all().subspan(source.texts_at)) {
      source.hash = Stack::hash_within(source.hash, static_cast<unsigned char>(letter));
    }
    sources_.push(source);
    return places_.assign({source.numbers[0], source.numbers[1], static_cast<Number>(sources_.size())});
  }

  /// Gives the stack that is `frame` of `from` inside `parent`, or 0. Each frame of a copy is a stack.
  template <class Sink>
  Number adopt(Number parent, const Frame& frame, const StackBook& from, Sink& sink) {
    const std::uint64_t hash = from.hash_of(frame.source);
    const void* key =
        as_key(Stack::hash_within(Stack::hash_within(Stack::hash_within(0, parent), hash), frame.address));
    if (const Number* known = copies_.find(key)) {
      return *known;
    }
    const auto write = [&](const Definition& definition) {
      sink.write(definition);
      return note(definition);
    };
    const std::array branch{std::uint64_t{stacks_.size() - parent},
                            zigzag(frame.address - address_at(parent))};
    if (!copies_.reserve() ||
        (hash_of(source_at(frame.address)) != hash && !from.define_source(frame, write)) ||
        !write(Definition{Note::define_branch, branch, {}})) {
      return 0;
    }
    copies_.set(key, static_cast<Number>(stacks_.size()));
    return static_cast<Number>(stacks_.size());
  }

  template <class Write>
  [[nodiscard]] bool define_source(const Frame& frame, Write write) const {
    if (frame.source == 0) {
      return write(Definition{Note::define_code, std::array{frame.address - 1, frame.address}, {}});
    }
    const Source& source = sources_[frame.source - 1];
    const char* texts = &texts_[source.texts_at];
    return write(Definition{source.kind,
                            std::span(source.numbers).first(source.kind == Note::define_code ? 2 : 5),
                            {{{texts, source.lengths[0]}, {texts + source.lengths[0], source.lengths[1]}}}});
  }

  PageVector<Frame> frames_;
  PageVector<Number> stacks_;
  PageVector<Source> sources_;
  PageVector<char> texts_;
  RangeMap<Number> places_;
  AddressMap<Number> copies_;
  PageVector<Number> chain_;
};

}  // namespace heapsmith::trace
