#pragma once

// A steady number of live blocks, of which some are replaced all the time.

#include "block.hpp"

namespace general {

/// Blocks are made and dropped in runs, as the parts of one structure are; this is the longest.
inline constexpr std::size_t kLongestRun = 16;

/// Replaces `count` of the blocks. Most die young: three runs in four fall in the first sixteenth of the
/// table.
template <class Source>
Checksum replace_some(std::span<Block> blocks, std::size_t count, const Source& source, Random& random) {
  const std::size_t young = std::max<std::size_t>(blocks.size() / 16, 1);
  const std::size_t longest = std::min(kLongestRun, young);
  Checksum checksum = 0;
  while (count > 0) {
    const std::size_t length = std::min(count, 1 + random.under(longest));
    const std::size_t among = random.under(4) == 0 ? blocks.size() : young;
    const std::span<Block> run = blocks.subspan(random.under(among - length + 1), length);
    checksum += consume(run);
    populate(run, source, random);
    count -= length;
  }
  return checksum;
}

/// Reports the time of one `malloc` or `free`, with the work on its block, in `steps` of both since
/// `start_ns`.
inline void add_call_time(std::uint64_t start_ns, std::size_t steps) {
  add_figure("callSeconds", static_cast<double>(now_ns() - start_ns) / 1e9 / static_cast<double>(2 * steps));
}

template <class Source>
Checksum churn(const Source& source, std::size_t live, std::size_t count) {
  Random random(1);
  const std::span<Block> blocks = make_table<Block>(live);
  populate(blocks, source, random);
  const std::uint64_t start_ns = now_ns();
  const Checksum checksum = replace_some(blocks, count, source, random);
  add_call_time(start_ns, count);
  return checksum + consume(blocks);
}

/// For callgrind, which finds it by name: the least work around each `free` and `malloc`.
[[gnu::noinline]] inline Checksum counted_calls(std::span<Block> blocks, std::size_t count,
                                                const Sizes& sizes, Random& random) {
  Checksum checksum = 0;
  for (stamp::Word step = 0; step < count; ++step) {
    Block& block = blocks[random.under(blocks.size())];
    checksum += word_at(block.bytes);
    std::free(block.bytes);
    block.bytes = checked(std::malloc(sizes.draw(random)));
    std::memcpy(block.bytes, &step, sizeof step);
  }
  return checksum;
}

/// The heap is warm before the count begins.
inline Checksum calls(std::size_t live, std::size_t count) {
  const Plain source{small_sizes()};
  Random random(1);
  const std::span<Block> blocks = make_table<Block>(live);
  populate(blocks, source, random);
  const Checksum checksum = replace_some(blocks, live, source, random);
  return checksum + counted_calls(blocks, count, source.sizes, random);
}

}  // namespace general
