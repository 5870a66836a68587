#pragma once

#include <cstdint>

#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace {

enum class Ending : std::uint8_t { unread, complete, incomplete, damaged };

/// What a trace has defined so far, by which its readers check each record.
struct Defined {
  std::uint32_t stacks = 0;
  std::uint32_t sites = 0;

  /// False, with no change, for one that refers to nothing.
  [[nodiscard]] bool take(const Definition& definition) noexcept {
    if (definition.kind == Note::define_branch &&
        (definition.numbers.size() < 2 || definition.numbers[0] > stacks)) {
      return false;
    }
    stacks += definition.stacks();
    sites += definition.kind == Note::define_site ? 1 : 0;
    return true;
  }

  /// A process that has gone on to `exec` has no end record, and has lost nothing.
  static Ending ending_of(const Header& header, Ending found) noexcept {
    return found == Ending::incomplete && header.fate == Fate::replaced ? Ending::complete : found;
  }
};

}  // namespace heapsmith::trace
