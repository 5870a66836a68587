#pragma once

#include "heapsmith/span/growth_stats.hpp"

namespace heapsmith::brug {

using span::Counter;
using span::thread_stats;
using span::ThreadStats;
using Stats = span::GrowthStats;

}  // namespace heapsmith::brug
