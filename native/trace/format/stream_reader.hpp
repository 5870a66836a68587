#pragma once

#include <array>
#include <cstring>
#include <optional>
#include <vector>

#include "address_codes.hpp"
#include "defined.hpp"
#include "files.hpp"
#include "streams.hpp"

namespace heapsmith::trace {

/// A `Reader` for the streams of a packed trace, after its header and `streams::kMark`.
class StreamReader {
 public:
  /// Without `addresses`, it is several times as fast, and they are 0.
  StreamReader(const char* path, bool addresses) : file_(path, O_RDONLY) {
    file_.read(&header_, sizeof header_);
    file_.seek(sizeof header_ + 1);
    if (addresses) {
      coder_.emplace();
    }
  }

  [[nodiscard]] Ending ending() const noexcept { return ending_; }

  template <class Define>
  [[gnu::always_inline]] bool next(Event& event, Define define) {
    const std::uint64_t number = has(streams::kShapes) ? take(streams::kShapes) : kNoToken;
    if (number - streams::kFirstShape < shapes_.size() && is_within(streams::kShapes)) [[likely]] {
      event = shapes_[number - streams::kFirstShape];
    } else if (!next_rarely(number, event, define)) {
      return false;
    }
    return !coder_ || add_addresses(event);
  }

 private:
  static constexpr std::uint64_t kNoToken = UINT64_MAX;
  /// Zeroes follow each piece, so that a record which is cut short is seen to end too late.
  static constexpr std::size_t kMargin = 2 * kMostNumbers;

  [[nodiscard]] bool has(streams::Stream stream) const noexcept { return next_[stream] < end_[stream]; }
  [[nodiscard]] bool is_within(streams::Stream stream) const noexcept {
    return next_[stream] <= end_[stream];
  }

  [[gnu::always_inline]] std::uint64_t take(streams::Stream stream) noexcept {
    const std::uint8_t* next = next_[stream];
    std::uint64_t number = *next & 0x7FU;
    for (unsigned shift = 7; *next++ >= 0x80 && shift < 64; shift += 7) {
      number |= std::uint64_t{*next & 0x7FU} << shift;
    }
    next_[stream] = next;
    return number;
  }

  bool stop(Ending ending) noexcept {
    ending_ = Defined::ending_of(header_, ending);
    next_ = end_;
    return false;
  }

  [[gnu::always_inline]] bool add_addresses(Event& event) {
    bool sound = true;
    for_each_address(event, [&](std::uint64_t& address, AddressUse use) {
      const std::uint64_t bits = take(streams::kCodes);
      AddressCode code{static_cast<unsigned>(bits % 8), bits >> 4U};
      if ((bits & streams::kNoisyBit) != 0) {
        std::uint16_t low = 0;
        std::memcpy(&low, std::exchange(next_[streams::kNoise], next_[streams::kNoise] + 2), 2);
        code.number = (code.number << 16U) | low;
      }
      address = coder_->decode(code, use, event.size);  // NOLINT(*-optional-access)
      sound = sound && address != 0;
    });
    return (sound && is_within(streams::kCodes) && is_within(streams::kNoise)) || stop(Ending::damaged);
  }

  /// Only a whole round counts.
  [[gnu::noinline]] bool read_round() {
    for (std::size_t stream = 0; stream < streams::kCount; ++stream) {
      auto* start = reinterpret_cast<std::uint8_t*>(room_.bytes().data()) + (stream * kRoom);
      std::uint32_t length = 0;
      if (file_.read(&length, sizeof length) != sizeof length || length > streams::kMostPieceBytes ||
          file_.read(start, length) != length) {
        return stop(Ending::incomplete);
      }
      std::memset(start + length, 0, kMargin);
      next_[stream] = start;
      end_[stream] = start + length;
    }
    return true;
  }

  template <class Define>
  [[gnu::noinline]] bool next_rarely(std::uint64_t token, Event& event, Define& define) {
    for (; ending_ == Ending::unread; token = has(streams::kShapes) ? take(streams::kShapes) : kNoToken) {
      if (token == streams::kEnd) {
        return stop(Ending::complete);
      }
      if (token == streams::kNewShape) {
        return read_shape(event) || stop(Ending::damaged);
      }
      if (token - streams::kFirstShape < shapes_.size() && is_within(streams::kShapes)) {
        event = shapes_[token - streams::kFirstShape];
        return true;
      }
      if (token == kNoToken) {
        read_round();
      } else if (token != streams::kNote || !read_note(define)) {
        stop(Ending::damaged);
      }
    }
    return false;
  }

  bool read_shape(Event& shape) {
    const std::uint64_t kind = take(streams::kShapes);
    shape = {.kind = static_cast<Kind>(kind % 16), .size = take(streams::kShapes)};
    shape.stack = last_stack_ += static_cast<std::uint32_t>(unzigzag(take(streams::kShapes)));
    if (kind >= 16) {
      shape.thread = static_cast<std::uint32_t>(take(streams::kShapes));
      shape.site = static_cast<std::uint32_t>(take(streams::kShapes));
      shape.alignment_bits = static_cast<std::uint8_t>(take(streams::kShapes));
      shape.other = take(streams::kShapes);
    }
    shapes_.resize(std::min(shapes_.size() + 1, streams::kMostShapes));
    shapes_[shapes_read_++ % streams::kMostShapes] = shape;
    return is_within(streams::kShapes) && shape.kind >= Kind::malloc && shape.kind < Kind::note &&
           shape.size <= kMaxSize && shape.alignment_bits < 56 && shape.stack <= defined_.stacks &&
           shape.site <= defined_.sites;
  }

  template <class Define>
  bool read_note(Define& define) {
    const auto kind = static_cast<Note>(take(streams::kShapes));
    const std::uint64_t count = take(streams::kShapes);
    if (kind < Note::define_stack || kind > Note::fact || count > numbers_.size()) {
      return false;
    }
    Definition definition{kind, std::span(numbers_).first(count), {}};
    for (std::size_t index = 0; index < count && is_within(streams::kShapes); ++index) {
      numbers_[index] = take(streams::kShapes);
    }
    for (std::string_view& text : definition.texts) {
      const std::uint64_t length = take(streams::kShapes);
      if (length > kMostText || next_[streams::kShapes] + length > end_[streams::kShapes]) {
        return false;
      }
      text = {reinterpret_cast<const char*>(next_[streams::kShapes]), length};
      next_[streams::kShapes] += length;
    }
    if (!defined_.take(definition)) {
      return false;
    }
    last_stack_ = definition.stacks() > 0 ? defined_.stacks : last_stack_;
    define(std::as_const(definition));
    return true;
  }

  static constexpr std::size_t kRoom = streams::kMostPieceBytes + kMargin + kMostText;

  File file_;
  Header header_;
  drivers::Mapping room_{streams::kCount * kRoom};
  std::array<const std::uint8_t*, streams::kCount> next_{};
  std::array<const std::uint8_t*, streams::kCount> end_{};
  std::optional<AddressCodes<3>> coder_;
  std::vector<Event> shapes_;
  std::uint64_t shapes_read_ = 0;
  std::array<std::uint64_t, kMostNumbers> numbers_{};
  Defined defined_;
  std::uint32_t last_stack_ = 0;
  Ending ending_ = Ending::unread;
};

}  // namespace heapsmith::trace
