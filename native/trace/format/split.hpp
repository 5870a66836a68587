#pragma once

// A packed trace has two streams, which compress better apart: its records with no addresses, and their
// codes.

#include <algorithm>
#include <array>
#include <span>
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

/// Writes a piece of each stream in turn.
class Splitter {
 public:
  explicit Splitter(const File& output) : output_(&output) {}

  /// In batches, so that the tables' entries are fetched before they are needed.
  [[gnu::always_inline]] void write(const Event& event) {
    coder_.expect(event.address);
    batch_[waiting_++] = event;
    if (waiting_ == batch_.size()) [[unlikely]] {
      write_batch();
    }
  }

  void write(const Definition& definition) {
    write_batch();
    encoder_.write(definition);
  }

  void finish(bool complete) {
    write_batch();
    if (complete) {
      encoder_.end();
    }
    send();
  }

 private:
  void send() {
    records_.send(*output_);
    codes_.send(*output_);
  }

  [[gnu::always_inline]] void write(AddressCodes::Code code) noexcept {
    std::uint8_t* next = codes_.reserve(0);
    *next = static_cast<std::uint8_t>(code.way | (code.number % 16 << AddressCodes::kWayBits));
    for (std::uint64_t rest = code.number / 16; rest > 0; rest /= 128) {
      *next++ |= 0x80U;
      *next = rest % 128;
    }
    codes_.commit(next + 1);
  }

  [[gnu::flatten]] void write_batch() {
    const auto events = std::span(batch_).first(std::exchange(waiting_, 0));
    for (const Event& event : events) {
      coder_.expect_soon(event.address);
    }
    for (Event& event : events) {
      for_each_address(event, [&](std::uint64_t& address, AddressCodes::Use use) {
        write(coder_.encode(std::exchange(address, kNoAddress), use, event.size));
      });
      encoder_.write(event);
    }
    if (records_.is_full() || codes_.is_full()) [[unlikely]] {
      send();
    }
  }

  const File* output_;
  Piece records_;
  Piece codes_;
  Encoder<Piece> encoder_{records_};
  AddressCodes coder_;
  std::array<Event, 64> batch_;
  std::size_t waiting_ = 0;
};

/// False if the trace is damaged, and so must stay as it is.
inline bool split(Reader& reader, const File& output) {
  Splitter splitter(output);
  for (Event event; reader.next(event, [&](const Definition& each) { splitter.write(each); });) {
    splitter.write(event);
  }
  splitter.finish(reader.ending() == Ending::complete);
  return reader.ending() != Ending::damaged;
}

/// Writes the trace that two whole streams hold, as far as both go. The records have the header before them.
[[gnu::flatten]] inline void join(Reader& records, const File& codes, const char* path) {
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
