#pragma once

// A packed trace has three streams, which compress better apart. They come in rounds, of a piece of each.
// docs/trace-format.md describes them.

#include <array>
#include <cstddef>
#include <cstdint>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace::streams {

enum Stream : std::uint8_t { kShapes, kCodes, kNoise, kCount };

/// What the numbers in the stream of shapes mean. A shape is all of an event but its addresses.
enum Token : std::uint8_t { kEnd, kNote, kNewShape, kFirstShape };

/// Shapes are numbered in turn, and then again from the start.
inline constexpr std::size_t kMostShapes = 16000;
/// A code from this up is seldom seen twice, so its low 16 bits go to a stream of their own.
inline constexpr std::uint64_t kLeastNoisy = 2048;
inline constexpr unsigned kNoisyBit = 8;
inline constexpr std::size_t kMostPieceBytes = 2 * kMiB;
/// Follows the header, in a file of pieces that are no longer compressed. It starts no record.
inline constexpr std::uint8_t kMark = 0xE0;

}  // namespace heapsmith::trace::streams
