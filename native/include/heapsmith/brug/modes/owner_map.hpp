#pragma once

#include "heapsmith/brug/modes/mode.hpp"
#include "heapsmith/core/page_owners.hpp"

namespace heapsmith::brug {

/// Which library made a block that no address map claims; `plain` is the base.
using OwnerMap = PageOwners<Mode>;

}  // namespace heapsmith::brug
