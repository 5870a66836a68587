#pragma once

#include "heapsmith/span/density.hpp"

namespace heapsmith::brug {

using span::Marks;
using span::mostly_resident;
using span::mostly_written;
using span::zero_sparingly;

}  // namespace heapsmith::brug
