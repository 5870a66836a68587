#pragma once

#include <algorithm>
#include <array>
#include <utility>
#include <vector>

#include "address_codes.hpp"
#include "reader.hpp"
#include "streams.hpp"

namespace heapsmith::trace {

/// Writes the streams of a packed trace, each piece with its length before it.
class Splitter {
 public:
  explicit Splitter(const File& output) : output_(&output) { start_round(); }

  [[gnu::always_inline]] void write(Event event) {
    for_each_address(event, [&](std::uint64_t& address, AddressUse use) {
      write(coder_.encode(std::exchange(address, 0), use, event.size));
    });
    event.stack = event.kind <= Kind::realloc ? event.stack : 0;
    const std::uint64_t hash =
        (event.size ^ (std::uint64_t{event.stack} << 24U) ^ (std::uint64_t{event.thread} << 44U) ^
         (static_cast<std::uint64_t>(event.kind) << 60U) ^ (event.other << 12U)) *
        0x9E3779B97F4A7C15U;
    std::uint16_t& number = numbers_[hash >> (64 - kHashBits)];
    if (are_alike(shapes_[number], event) && number < defined_) [[likely]] {
      put(streams::kShapes, streams::kFirstShape + number);
    } else {
      number = define(event);
    }
    count_record();
  }

  void write(const Definition& definition) {
    put_all(streams::kNote, static_cast<unsigned>(definition.kind), definition.numbers.size());
    for (const std::uint64_t number : definition.numbers) {
      put(streams::kShapes, number);
    }
    for (const std::string_view text : definition.texts) {
      put(streams::kShapes, text.size());
      next_[streams::kShapes] = std::ranges::copy(text, next_[streams::kShapes]).out;
    }
    last_stack_ = definition.stacks() > 0 ? stacks_ += definition.stacks() : last_stack_;
    count_record();
  }

  void finish(bool complete) {
    if (complete) {
      put(streams::kShapes, streams::kEnd);
    }
    send();
  }

 private:
  static constexpr unsigned kHashBits = 16;
  /// The first rounds are smaller, so that even a short trace that is cut gives some of its events.
  static constexpr std::size_t kFirstRound = kKiB;
  static constexpr std::size_t kFullRound = kMiB;

  static bool are_alike(const Event& one, const Event& other) noexcept {
    return ((one.size ^ other.size) | (one.other ^ other.other) | (one.stack ^ other.stack) |
            (one.thread ^ other.thread) | (one.site ^ other.site)) == 0 &&
           one.kind == other.kind && one.alignment_bits == other.alignment_bits;
  }

  [[gnu::always_inline]] void put(streams::Stream stream, std::uint64_t number) noexcept {
    std::uint8_t* next = next_[stream];
    for (; number >= 0x80; number >>= 7U) {
      *next++ = static_cast<std::uint8_t>(number | 0x80U);
    }
    *next = static_cast<std::uint8_t>(number);
    next_[stream] = next + 1;
  }

  void put_all(auto... numbers) noexcept { (put(streams::kShapes, numbers), ...); }

  [[gnu::always_inline]] void write(AddressCode code) noexcept {
    if (code.number >= streams::kLeastNoisy) {
      std::memcpy(std::exchange(next_[streams::kNoise], next_[streams::kNoise] + 2), &code.number, 2);
      code = {code.way | streams::kNoisyBit, code.number >> 16U};
    }
    put(streams::kCodes, (code.number << 4U) | code.way);
  }

  [[gnu::noinline]] std::uint16_t define(const Event& shape) {
    const bool is_rare =
        shape.thread != 0 || shape.site != 0 || shape.alignment_bits != 0 || shape.other != 0;
    put_all(streams::kNewShape, static_cast<unsigned>(shape.kind) | (is_rare ? 16U : 0U), shape.size,
            zigzag(std::uint64_t{shape.stack} - std::exchange(last_stack_, shape.stack)));
    if (is_rare) {
      put_all(shape.thread, shape.site, shape.alignment_bits, shape.other);
    }
    shapes_[defined_ % shapes_.size()] = shape;
    return static_cast<std::uint16_t>(defined_++ % shapes_.size());
  }

  [[gnu::always_inline]] void count_record() {
    if (next_[streams::kShapes] >= full_[streams::kShapes] ||
        next_[streams::kCodes] >= full_[streams::kCodes] || next_[streams::kNoise] >= full_[streams::kNoise])
        [[unlikely]] {
      send();
    }
  }

  std::uint8_t* start_of(std::size_t stream) noexcept {
    return reinterpret_cast<std::uint8_t*>(room_.bytes().data()) + (stream * streams::kMostPieceBytes);
  }

  void start_round() noexcept {
    for (std::size_t stream = 0; stream < streams::kCount; ++stream) {
      next_[stream] = start_of(stream);
      full_[stream] = start_of(stream) + round_;
    }
    round_ = std::min(2 * round_, kFullRound);
  }

  [[gnu::noinline]] void send() {
    for (std::size_t stream = 0; stream < streams::kCount; ++stream) {
      const auto length = static_cast<std::uint32_t>(next_[stream] - start_of(stream));
      output_->write(&length, sizeof length);
      output_->write(start_of(stream), length);
    }
    start_round();
  }

  const File* output_;
  drivers::Mapping room_{streams::kCount * streams::kMostPieceBytes};
  std::array<std::uint8_t*, streams::kCount> next_{};
  std::array<std::uint8_t*, streams::kCount> full_{};
  std::size_t round_ = kFirstRound;
  AddressCodes<3> coder_;
  std::vector<Event> shapes_ = std::vector<Event>(streams::kMostShapes);
  std::vector<std::uint16_t> numbers_ = std::vector<std::uint16_t>(std::size_t{1} << kHashBits);
  std::uint64_t defined_ = 0;
  std::uint32_t stacks_ = 0;
  std::uint32_t last_stack_ = 0;
};

/// False if the trace is damaged, and so must stay as it is.
[[gnu::flatten]] inline bool split(Reader& reader, const File& output) {
  Splitter splitter(output);
  for (Event event; reader.next(event, [&](const Definition& each) { splitter.write(each); });) {
    splitter.write(event);
  }
  splitter.finish(reader.ending() == Ending::complete);
  return reader.ending() != Ending::damaged;
}

}  // namespace heapsmith::trace
