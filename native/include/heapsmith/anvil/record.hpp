#pragma once

#include <atomic>
#include <cstdint>

#include "heapsmith/inspect/record.hpp"
#include "heapsmith/platform/linking.hpp"

extern "C" {
[[gnu::used, gnu::visibility("hidden")]] inline constinit heapsmith::inspect::Record heapsmith_anvil_record{};
}

/// At global scope, in the file that holds an `InspectedHeap`: the note by which a tool finds its record.
#define HEAPSMITH_PUBLISH_ANVIL_RECORD() HEAPSMITH_DEFINE_NOTE(2, heapsmith_anvil_record)

namespace heapsmith::anvil {

static_assert(inspect::kNoteType == 2);

[[gnu::always_inline]] inline inspect::Record& record() noexcept { return heapsmith_anvil_record; }

/// Stores a word that a tool may be reading, after all that it leads to.
inline void publish(std::uint64_t& word, std::uint64_t value) noexcept {
  std::atomic_ref(word).store(value, std::memory_order_release);
}

}  // namespace heapsmith::anvil
