#pragma once

#include <array>
#include <bit>
#include <cstring>
#include <stdexcept>
#include <string>
#include <utility>

#include "defined.hpp"
#include "files.hpp"
#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace {

/// Streams a trace, in constant memory and without `malloc`. It gives every whole event that comes before
/// any fault, and checks that each refers only to what has been defined.
class Reader {
 public:
  explicit Reader(const char* path) : file_(path, O_RDONLY) {
    std::memset(start(), 0, buffer_.bytes().size());
    const std::size_t size = file_.read(&header_, sizeof header_);
    if (size < sizeof header_.magic || header_.magic != kMagic) {
      throw std::runtime_error("it is not a Heapsmith trace; make one with `heapsmith record`");
    }
    if (header_.version > kVersion) {
      throw std::runtime_error("it is a trace of version " + std::to_string(header_.version) +
                               ", and this release reads up to " + std::to_string(kVersion) +
                               "; upgrade Heapsmith");
    }
    offset_of_start_ = size;
    plain_kinds_ = last_kind();
  }

  [[nodiscard]] const Header& header() const noexcept { return header_; }
  [[nodiscard]] Ending ending() const noexcept { return ending_; }
  /// Of the next record, or of the fault.
  [[nodiscard]] std::uint64_t offset() const noexcept {
    return offset_of_start_ + static_cast<std::size_t>(next_ - start());
  }

  /// False at the end. It calls `define(const Definition&)` for what comes before the event.
  template <class Define>
  [[gnu::always_inline]] bool next(Event& event, Define define) {
    event.site = 0;
    for (;;) {
      if (end_ - next_ < static_cast<std::ptrdiff_t>(kMostEventBytes)) [[unlikely]] {
        refill();
      }
      const std::uint8_t* place = next_;
      const unsigned code = *place++;
      if (code % 16 - 1 < plain_kinds_) [[likely]] {
        return read_event(code, place, event);
      }
      if (carried_left_ > 0) {
        plain_kinds_ = --carried_left_ == 0 ? last_kind() : 0;
        carried_.address += 16;
        event = carried_;
        return true;
      }
      if (!read_note(code, event, define)) {
        return false;
      }
    }
  }

  bool next(Event& event) {
    return next(event, [](const Definition&) {});
  }

  /// For a trace that is still being written: forgets what was read ahead, and reads little at a time.
  void catch_up() {
    offset_of_start_ = offset();
    file_.seek(offset_of_start_);
    next_ = end_ = start();
    chunk_ = kMostDefinitionBytes;
    exhausted_ = false;
  }

 private:
  [[nodiscard]] std::uint8_t* start() const noexcept {
    return reinterpret_cast<std::uint8_t*>(buffer_.bytes().data());
  }

  [[nodiscard]] unsigned last_kind() const noexcept {
    return static_cast<unsigned>(header_.version >= 3 ? Kind::abandon : Kind::unlock);
  }

  /// Zeroes follow the data, so that a record which is cut short is seen to end too late.
  [[gnu::noinline]] void refill() {
    if (!exhausted_) {
      const auto kept = static_cast<std::size_t>(end_ - next_);
      offset_of_start_ = offset();
      std::memmove(start(), next_, kept);
      const std::size_t size = file_.read(start() + kept, chunk_);
      exhausted_ = size < chunk_;
      next_ = start();
      end_ = start() + kept + size;
      std::memset(start() + kept + size, 0, 2 * kMostEventBytes);
    }
  }

  [[gnu::always_inline]] static std::uint64_t take(const std::uint8_t*& place) noexcept {
    std::uint32_t bytes = 0;
    std::memcpy(&bytes, place, sizeof bytes);
    if (const std::uint32_t ends = ~bytes & 0x80808080U; ends != 0) [[likely]] {
      place += (std::countr_zero(ends) + 1) / 8;
      bytes &= ends ^ (ends - 1);
      bytes = (bytes & 0x007F007FU) | ((bytes & 0x7F007F00U) >> 1U);
      return (bytes & 0x3FFFU) | (bytes >> 16U << 14U);
    }
    std::uint64_t number = *place & 0x7FU;
    for (unsigned shift = 7; *place++ >= 0x80 && shift < 64; shift += 7) {
      number |= std::uint64_t{*place & 0x7FU} << shift;
    }
    return number;
  }

  bool stop(Ending ending) noexcept {
    ending_ = Defined::ending_of(header_, ending);
    return false;
  }

  /// Steps past a record that ends at `place`.
  [[gnu::always_inline]] bool accept(const std::uint8_t* place, bool sound) noexcept {
    if (place > end_ || !sound) [[unlikely]] {
      return stop(place > end_ ? Ending::incomplete : Ending::damaged);
    }
    next_ = place;
    return true;
  }

  [[gnu::always_inline]] bool read_event(unsigned code, const std::uint8_t* place, Event& event) noexcept {
    const auto kind = static_cast<Kind>(code % 16);
    const std::uint64_t address = registers_[code / 16 % kRegisters] +=
        unzigzag(take(place)) * (code >= kInBytes ? 1 : 16);
    const std::uint64_t size = has_size(kind) ? take(place) : 0;
    std::uint64_t other = 0;
    std::uint64_t alignment_bits = 0;
    if (has_alignment(kind)) [[unlikely]] {
      alignment_bits = take(place);
    } else if (kind == Kind::realloc) {
      other = address + unzigzag(take(place));
    } else if (accesses(kind)) {
      other = take(place);
    }
    event = {kind, static_cast<std::uint8_t>(alignment_bits), thread_, stack_, event.site, address, size,
             other};
    return accept(place, address != 0 && size <= kMaxSize && alignment_bits < 56 &&
                             (kind != Kind::realloc || other != 0));
  }

  template <class Define>
  bool read_note(unsigned code, Event& event, Define& define) {
    const auto kind = static_cast<Note>(code / 16);
    if (code % 16 != static_cast<unsigned>(Kind::note) || kind > Note::fact) {
      if (code == 0) {
        return stop(Ending::incomplete);
      }
      return stop(code == UINT8_MAX ? Ending::complete : Ending::damaged);
    }
    if (kind >= Note::define_stack) {
      return read_definition(kind, define);
    }
    const std::uint8_t* place = next_ + 1;
    const std::uint64_t number = take(place);
    const std::array<std::uint32_t*, 3> targets{&thread_, &stack_, &event.site};
    const std::array<std::uint64_t, 3> most{UINT32_MAX, defined_.stacks, defined_.sites};
    *targets[code / 16] = static_cast<std::uint32_t>(number);
    return accept(place, number <= most[code / 16]);
  }

  template <class Define>
  [[gnu::noinline]] bool read_definition(Note kind, Define& define) {
    if (end_ - next_ < static_cast<std::ptrdiff_t>(kMostDefinitionBytes)) {
      refill();
    }
    std::array<std::uint64_t, kMostNumbers> numbers;  // NOLINT(*-member-init): a trace may have millions
    const std::uint8_t* place = next_ + 1;
    const std::uint64_t count = take(place);
    bool sound = count <= numbers.size();
    Definition definition{kind, std::span(numbers).first(sound ? count : 0), {}};
    for (std::size_t index = 0; index < definition.numbers.size() && place <= end_; ++index) {
      numbers[index] = take(place);
    }
    for (std::string_view& text : definition.texts) {
      const std::uint64_t length = sound && place <= end_ ? take(place) : 0;
      sound = sound && length <= kMostText;
      text = {reinterpret_cast<const char*>(place), sound ? length : 0};
      place += text.size();
    }
    const bool carries = sound && place <= end_ && definition.is(Fact::carried);
    if (!accept(place,
                sound && place <= end_ && defined_.take(definition) && (!carries || carry(definition)))) {
      return false;
    }
    stack_ = kind == Note::define_branch ? defined_.stacks : stack_;
    if (!carries) {
      define(std::as_const(definition));
    }
    return true;
  }

  /// The note stands for the allocation of each of its blocks.
  bool carry(const Definition& note) noexcept {
    if (note.number(1) - 1 >= kMostCarried || note.number(2) > kMaxSize || note.number(3) > defined_.stacks) {
      return false;
    }
    carried_left_ = note.number(1);
    carried_.size = note.number(2);
    carried_.stack = static_cast<std::uint32_t>(note.number(3));
    carried_.kind = note.number(4) != 0 ? Kind::new_object : Kind::malloc;
    plain_kinds_ = 0;
    return true;
  }

  static constexpr std::size_t kChunk = 128 * kKiB;

  File file_;
  drivers::Mapping buffer_{kChunk + (2 * kMostDefinitionBytes)};
  Header header_;
  const std::uint8_t* next_ = start();
  const std::uint8_t* end_ = start();
  std::size_t chunk_ = kChunk;
  std::uint64_t offset_of_start_ = 0;
  std::array<std::uint64_t, kRegisters> registers_{};
  std::uint32_t thread_ = 0;
  std::uint32_t stack_ = 0;
  Defined defined_;
  unsigned plain_kinds_ = 0;  ///< of events that may be read; none, while carried blocks come first
  Event carried_{.address = kFirstCarried - 16};
  std::uint64_t carried_left_ = 0;
  bool exhausted_ = false;
  Ending ending_ = Ending::unread;
};

}  // namespace heapsmith::trace
