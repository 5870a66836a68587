#pragma once

// Work whose speed depends on where blocks lie and on whether they are resident, and not on the calls. Each
// reports the processor time of the part that counts.

#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <span>

#include "block.hpp"

namespace general {

inline double processor_seconds() { return static_cast<double>(std::clock()) / CLOCKS_PER_SEC; }

/// Reads about `reads` cells of a table, row by row. Each of its columns is a block of `bytes`.
inline Checksum columns(std::size_t bytes, std::size_t reads) {
  constexpr std::size_t kColumns = 64;
  const std::size_t rows = bytes / sizeof(std::uint32_t);
  const std::span<std::uint32_t*> table = make_table<std::uint32_t*>(kColumns);
  std::uint32_t next = 0;
  for (std::uint32_t*& column : table) {
    column = reinterpret_cast<std::uint32_t*>(checked(std::malloc(bytes)));
    for (std::uint32_t& cell : std::span(column, rows)) {
      cell = next++;
    }
  }
  const double start = processor_seconds();
  Checksum checksum = 0;
  for (std::size_t done = 0; rows > 0 && done < reads; done += rows * kColumns) {
    for (std::size_t row = 0; row < rows; ++row) {
      for (const std::uint32_t* column : table) {
        checksum += column[row];
      }
      escape(table.front());
    }
  }
  add_figure("seconds", processor_seconds() - start);
  for (std::uint32_t* column : table) {
    std::free(column);
  }
  return checksum;
}

/// Fills and frees `bytes` of buffers in each burst, and leaves an answer behind. The first two bursts do not
/// count.
inline Checksum bursts(std::size_t bytes, std::size_t gap_ms) {
  constexpr std::size_t kBuffer = 64 * kKiB;
  constexpr std::size_t kUncounted = 2;
  const std::span<unsigned char*> buffers = make_table<unsigned char*>((bytes / kBuffer) + 1);
  const std::span<unsigned char*> answers = make_table<unsigned char*>(kUncounted + 3);
  double start = 0;
  Checksum checksum = 0;
  for (std::size_t burst = 0; burst < answers.size(); ++burst) {
    start = burst == kUncounted ? processor_seconds() : start;
    for (unsigned char*& buffer : buffers) {
      buffer = checked(std::malloc(kBuffer));
      escape(std::memset(buffer, static_cast<int>(burst + 1), kBuffer));
    }
    answers[burst] = checked(std::malloc(kBuffer));
    escape(answers[burst]);
    for (unsigned char* buffer : buffers) {
      checksum += buffer[kBuffer - 1];
      std::free(buffer);
    }
    sleep_until(now_ns() + (gap_ms * kMillisecondNs));
  }
  add_figure("seconds", processor_seconds() - start);
  for (unsigned char* answer : answers) {
    std::free(answer);
  }
  return checksum;
}

}  // namespace general
