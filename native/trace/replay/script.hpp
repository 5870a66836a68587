#pragma once

// A script is a trace of calls and locks alone. A block's address names its slot in a table, so that replay
// needs no hash table, and threads are numbered from 0 as they first appear.

#include <cstddef>
#include <cstdint>

#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace {

constexpr std::uint64_t script_address(std::uint32_t slot) noexcept { return (slot + std::uint64_t{1}) * 16; }
constexpr std::size_t slot_of(const Event& event) noexcept { return (event.address / 16) - 1; }

/// The events that threads play between two meetings: enough that waking them costs a few percent. No slot
/// serves two blocks within so many, or threads would wait for each other with no cause.
inline constexpr std::size_t kThreadedBatch = 16384;

}  // namespace heapsmith::trace
