#pragma once

// A packed trace has two streams, which compress better apart: its records with no addresses, and their
// codes.

#include <algorithm>
#include <utility>
#include <vector>

#include "address_codes.hpp"
#include "reader.hpp"
#include "writer.hpp"

namespace heapsmith::trace {

/// Stands in for every address in the stream of records.
inline constexpr std::uint64_t kNoAddress = 16;

/// An `Encoder`'s output, in memory.
class Piece {
 public:
  /// The first pieces are smaller, so that even a short trace that is cut gives some of its events.
  static constexpr std::size_t kFirst = 4 * kKiB;
  static constexpr std::size_t kFull = kMiB;

  [[nodiscard]] std::uint8_t* reserve(std::size_t /*bytes*/) const noexcept { return next_; }
  void commit(std::uint8_t* end) noexcept { next_ = end; }
  [[nodiscard]] bool is_full() const noexcept { return next_ >= bytes_.data() + full_; }

  /// With its length before it.
  void send(const File& file) {
    const auto length = static_cast<std::uint32_t>(next_ - bytes_.data());
    file.write(&length, sizeof length);
    file.write(bytes_.data(), length);
    next_ = bytes_.data();
    full_ = std::min(2 * full_, kFull);
  }

 private:
  std::vector<std::uint8_t> bytes_ = std::vector<std::uint8_t>(kFull + (2 * kMostDefinitionBytes));
  std::uint8_t* next_ = bytes_.data();
  std::size_t full_ = kFirst;
};

/// Calls `visit(address, use)` for each address of an event, in their order.
template <class Visit>
[[gnu::always_inline]] inline void for_each_address(Event& event, Visit visit) {
  using Use = AddressCodes::Use;
  if (allocates(event.kind)) {
    visit(event.address, Use::made);
  } else {
    visit(event.address, event.kind <= Kind::delete_object ? Use::freed : Use::touched);
  }
  if (event.kind == Kind::realloc) {
    visit(event.other, Use::made);
  }
}

/// Writes a piece of each stream in turn. False if the trace is damaged, and so must stay as it is.
inline bool split(Reader& reader, const File& output) {
  Piece records;
  Piece codes;
  Encoder encoder(records);
  AddressCodes coder;
  const auto send_if = [&](bool due) {
    if (due) [[unlikely]] {
      records.send(output);
      codes.send(output);
    }
  };
  const auto define = [&](const Definition& definition) {
    encoder.write(definition);
    send_if(records.is_full());
  };
  for (Event event; reader.next(event, define); send_if(records.is_full() || codes.is_full())) {
    for_each_address(event, [&](std::uint64_t& address, AddressCodes::Use use) {
      auto [way, number] = coder.encode(std::exchange(address, kNoAddress), use, event.size);
      std::uint8_t* next = codes.reserve(0);
      *next = static_cast<std::uint8_t>(way | (number % 16 << AddressCodes::kWayBits));
      for (number /= 16; number > 0; number /= 128) {
        *next++ |= 0x80U;
        *next = number % 128;
      }
      codes.commit(next + 1);
    });
    encoder.write(event);
  }
  if (reader.ending() == Ending::complete) {
    encoder.end();
  }
  send_if(true);
  return reader.ending() != Ending::damaged;
}

/// Writes the trace that two whole streams hold, as far as both go. The records have the header before them.
inline void join(Reader& records, const File& codes, const char* path) {
  Writer writer(path, records.header(), records.header().fate);
  AddressCodes coder;
  std::vector<std::uint8_t> buffer(64 * kKiB);
  std::size_t next = 0;
  std::size_t size = 0;
  bool whole = true;
  const auto take = [&]() -> std::uint64_t {
    if (next == size) [[unlikely]] {
      size = codes.read(buffer.data(), buffer.size());
      next = 0;
      whole = size > 0;
    }
    return whole ? buffer[next++] : 0;
  };
  for (Event event; whole && records.next(event, [&](const Definition& each) { writer.write(each); });) {
    for_each_address(event, [&](std::uint64_t& address, AddressCodes::Use use) {
      std::uint64_t byte = take();
      AddressCodes::Code code{static_cast<unsigned>(byte % 8), byte % 128 >> AddressCodes::kWayBits};
      for (unsigned shift = 4; byte >= 0x80 && shift < 64; shift += 7) {
        byte = take();
        code.number |= byte % 128 << shift;
      }
      address = coder.decode(code, use, event.size);
    });
    if (whole) {
      writer.write(event);
    }
  }
  writer.finish(whole && records.ending() == Ending::complete);
}

}  // namespace heapsmith::trace
