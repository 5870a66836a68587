#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstring>
#include <utility>

#include "heapsmith/core/size_classes.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace {

/// Writes records to an `Output`, whose `reserve(bytes)` gives zeroed room or null, and whose `commit(end)`
/// takes what was written there. A record's first byte is written last, so a kill leaves no half of one.
template <class Output>
class Encoder {
 public:
  constexpr explicit Encoder(Output& output) noexcept : output_(&output) {}

  [[gnu::always_inline]] void write(const Event& event) {
    std::uint8_t* first = output_->reserve(kMostEventBytes);
    if (first == nullptr) [[unlikely]] {
      return;
    }
    if (event.thread != thread_) [[unlikely]] {
      first = note(first, Note::thread, thread_ = event.thread);
    }
    output_->commit(encode(first, event));
  }

  /// For an event of the last one's thread. Requires `kMostEventBytes` of room, and gives the end.
  [[gnu::always_inline]] std::uint8_t* encode(std::uint8_t* first, const Event& event) noexcept {
    if (event.kind <= Kind::realloc && event.stack != stack_) {
      first = note(first, Note::stack, stack_ = event.stack);
    }
    if (event.site != 0) [[unlikely]] {
      first = note(first, Note::site, event.site);
    }
    // Heaps that lie far apart, as threads' arenas do, mostly get a register each.
    const unsigned index = ((event.address >> 26U) ^ (event.address >> 40U)) % kRegisters;
    const std::uint64_t distance = event.address - std::exchange(registers_[index], event.address);
    const bool in_bytes = distance % 16 != 0;
    std::uint8_t* next = put(
        first + 1,
        zigzag(in_bytes ? distance : static_cast<std::uint64_t>(static_cast<std::int64_t>(distance) >> 4)));
    if (has_size(event.kind)) {
      next = put(next, event.size);
    }
    if (has_alignment(event.kind)) [[unlikely]] {
      next = put(next, event.alignment_bits);
    } else if (event.kind == Kind::realloc) {
      next = put(next, zigzag(event.other - event.address));
    } else if (accesses(event.kind)) {
      next = put(next, event.other);
    }
    seal(first, static_cast<unsigned>(event.kind) | (index << 4U) | (in_bytes ? kInBytes : 0));
    return next;
  }

  /// Longer texts are cut.
  void write(const Definition& definition) {
    std::uint8_t* first = output_->reserve(kMostDefinitionBytes);
    if (first == nullptr) {
      return;
    }
    std::uint8_t* next = put(first + 1, definition.numbers.size());
    for (const std::uint64_t number : definition.numbers) {
      next = put(next, number);
    }
    for (const std::string_view text : definition.texts) {
      const std::size_t length = std::min(text.size(), kMostText);
      next = std::copy_n(text.begin(), length, put(next, length));
    }
    seal(first, code_of(definition.kind));
    output_->commit(next);
    stacks_ += definition.stacks();
    stack_ = definition.kind == Note::define_branch ? stacks_ : stack_;
  }

  /// How many have been defined.
  [[nodiscard]] std::uint32_t stacks() const noexcept { return stacks_; }

  void end() {
    if (std::uint8_t* first = output_->reserve(1)) {
      seal(first, code_of(Note::end));
      output_->commit(first + 1);
    }
  }

 private:
  static constexpr unsigned code_of(Note note) noexcept {
    return static_cast<unsigned>(Kind::note) | (static_cast<unsigned>(note) << 4U);
  }

  static void seal(std::uint8_t* first, unsigned code) noexcept {
    std::atomic_signal_fence(std::memory_order_release);
    *first = static_cast<std::uint8_t>(code);
  }

  /// Lengths vary at random, so the usual numbers take no branch. Zeroes may be written past the end.
  [[gnu::always_inline]] static std::uint8_t* put(std::uint8_t* place, std::uint64_t number) noexcept {
    if (number >> 28U == 0) [[likely]] {
      const std::size_t more = processor::highest_bit(number | 1U) * 37 / 256;  // a division by 7
      std::uint64_t spread = (number & 0x3FFFU) | (number >> 14U << 16U);
      spread = (spread & 0x007F007FU) | ((spread & 0x3F803F80U) << 1U);
      const auto bytes = static_cast<std::uint32_t>(spread | (0x808080U >> (24 - (8 * more))));
      std::memcpy(place, &bytes, sizeof bytes);
      return place + more + 1;
    }
    for (; number >= 0x80; number >>= 7U) {
      *place++ = static_cast<std::uint8_t>(number | 0x80U);
    }
    *place = static_cast<std::uint8_t>(number);
    return place + 1;
  }

  [[gnu::always_inline]] static std::uint8_t* note(std::uint8_t* first, Note kind,
                                                   std::uint32_t number) noexcept {
    std::uint8_t* next = put(first + 1, number);
    seal(first, code_of(kind));
    return next;
  }

  Output* output_;
  std::array<std::uint64_t, kRegisters> registers_{};
  std::uint32_t thread_ = 0;
  std::uint32_t stack_ = 0;
  std::uint32_t stacks_ = 0;
};

}  // namespace heapsmith::trace
