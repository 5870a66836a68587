#pragma once

#include <array>
#include <cstddef>

#include "heapsmith/core/variables.hpp"
#include "heapsmith/span/retaining_heap.hpp"

namespace heapsmith::anvil {

struct Settings {
  std::size_t warm_ms = Retention().warm_ms;
  bool huge_pages = true;
  bool check = false;
  bool stats = false;
};

inline constexpr std::array<variables::Variable<Settings>, 4> kVariables{{
    {"ANVIL_WARM_MS", variables::assign<&Settings::warm_ms, text::parse_count, 0, 86400000>,
     "milliseconds from 0 to 86400000"},
    {"ANVIL_HUGE_PAGES", variables::assign_switch<&Settings::huge_pages>, "on or off"},
    {"ANVIL_CHECK", variables::assign_switch<&Settings::check>, "1 or 0"},
    {"ANVIL_STATS", variables::assign_switch<&Settings::stats>, "1 or 0"},
}};

}  // namespace heapsmith::anvil
