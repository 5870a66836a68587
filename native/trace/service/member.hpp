#pragma once

#include <algorithm>
#include <cstdint>
#include <deque>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "../analysis/block_table.hpp"
#include "../analysis/json.hpp"
#include "../analysis/variances.hpp"
#include "../format/source.hpp"
#include "../format/stack_book.hpp"

namespace heapsmith::trace {

/// One process of a service, while its trace is woven in with the others. Times are in microseconds.
struct Member {
  /// What becomes of the blocks that it has at its end.
  enum class Exit : std::uint8_t { they_stay, they_leak, they_go };

  struct Block {
    std::uint64_t size;
    std::uint64_t birth : 63;
    std::uint64_t freed_by_heir : 1;
  };

  struct Waiting {
    Note kind;
    std::vector<std::uint64_t> numbers;
  };

  /// All that takes room, which it has only from its start until its heirs have gone.
  struct Running {
    std::optional<Source> source;
    StackBook book;
    BlockTable<Block> blocks;
    std::vector<std::uint32_t> sites{0};
    /// Notes that have been read, and the event after them. They wait for the time of a reading.
    std::deque<Waiting> notes;
    std::optional<Event> event;
  };

  std::string path;
  std::uint64_t start = 0;
  std::uint64_t end = 0;
  Exit exit = Exit::they_stay;
  Member* parent = nullptr;         ///< that forked it
  std::uint64_t parent_events = 0;  ///< by then

  std::unique_ptr<Running> running{};
  std::uint64_t number = 0;
  std::uint64_t last_heir_ends = 0;
  bool has_ended = false;
  bool is_cleaning_up = false;
  std::uint64_t events = 0;
  std::uint64_t maker = 0;
  std::uint64_t sample_bytes = 0;
  std::optional<std::uint64_t> inherited_kib{};
  std::uint64_t own_kib = 0;
  std::vector<std::uint64_t> resident{};  ///< the shares of its last look
  double allocations = 0;
  std::uint64_t bytes = 0;
  std::uint64_t live_bytes = 0;
  std::uint64_t peak_bytes = 0;

  [[nodiscard]] std::uint64_t bytes_of(std::uint64_t size) const noexcept {
    return sample_bytes != 0 ? Sample(size, sample_bytes).bytes() : size;
  }

  void add(std::uint64_t address, std::uint64_t size) {
    std::uint32_t& entry = running->blocks.at(address);
    if (entry != 0) {
      remove(entry);
    }
    running->blocks.add(entry, {size, events, 0});
    allocations += sample_bytes != 0 ? Sample(size, sample_bytes).times() : 1;
    const std::uint64_t weight = bytes_of(size);
    bytes += weight;
    peak_bytes = std::max(peak_bytes, live_bytes += weight);
  }

  void remove(std::uint32_t& entry) {
    live_bytes -= bytes_of(running->blocks.value_of(entry).size);
    running->blocks.erase(entry);
  }

  void print(std::ostream& out) const {
    json::print(out, std::array{static_cast<std::uint64_t>(allocations), bytes, peak_bytes, live_bytes});
  }
};

}  // namespace heapsmith::trace
