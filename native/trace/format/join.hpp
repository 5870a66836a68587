#pragma once

// A packed trace of version 2 has two streams: its records with no addresses, and the codes of those.

#include <vector>

#include "address_codes.hpp"
#include "reader.hpp"
#include "writer.hpp"

namespace heapsmith::trace {

/// Writes the trace that two whole streams hold, as far as both go. The records have the header before them.
[[gnu::flatten]] inline void join(Reader& records, const File& codes, const char* path) {
  Writer writer(path, records.header(), records.header().fate);
  AddressCodes<2> coder;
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
    for_each_address(event, [&](std::uint64_t& address, AddressUse use) {
      std::uint64_t byte = take();
      AddressCode code{static_cast<unsigned>(byte % 8), byte % 128 >> AddressCodes<2>::kWayBits};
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
