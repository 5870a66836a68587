#pragma once

#include <array>
#include <cstddef>
#include <optional>
#include <string_view>

#include "heapsmith/brug/modes/mode.hpp"
#include "heapsmith/core/variables.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/pages.hpp"

namespace heapsmith::brug {

struct Settings {
  /// Larger blocks live in mappings. The paper's value, and where glibc first turns to mmap.
  std::size_t switch_point = 128 * kKiB;
  /// Net growth steps before a small block gets room ahead; 0 is off. Doubling rarely takes this many.
  std::size_t counter_threshold = 8;
  bool huge_pages = true;
  /// Freed memory that stays warm once nothing is live: a few large buffers' worth.
  std::size_t cache_size = 128 * kMiB;
  /// Memory that is needed less often than this costs little to fault in again.
  std::size_t cache_age_ms = 3000;
  bool background = false;
  bool stats = false;
  bool monitor = false;
  // NOLINTBEGIN(readability-redundant-member-init): the braces let callers leave these out
  std::optional<Mode> mode{};
  std::string_view size_template{};
  std::string_view profile{};
  // NOLINTEND(readability-redundant-member-init)
};

namespace detail {

using text::parse_count;
using text::parse_size;
using variables::assign;
using variables::assign_switch;
using variables::assign_text;

inline bool assign_mode(Settings& settings, std::string_view name) noexcept {
  settings.mode = mode_named(name);
  return settings.mode.has_value();
}

inline constexpr std::array<variables::Variable<Settings>, 11> kVariables{{
    {"BRUG_SWITCH_POINT", assign<&Settings::switch_point, parse_size, kPageSize, kGiB>,
     "a size from 4K to 1G, such as 256K"},
    {"BRUG_COUNTER_THRESHOLD", assign<&Settings::counter_threshold, parse_count, 0, 1000000>,
     "a whole number from 0 (off) to 1000000"},
    {"BRUG_HUGE_PAGES", assign_switch<&Settings::huge_pages>, "on or off"},
    {"BRUG_CACHE_SIZE", assign<&Settings::cache_size, parse_size, 0, 1024 * kGiB>,
     "a size from 0 (off) to 1024G, such as 64M"},
    {"BRUG_CACHE_AGE_MS", assign<&Settings::cache_age_ms, parse_count, 0, 86400000>,
     "milliseconds from 0 to 86400000"},
    {"BRUG_BACKGROUND", assign_switch<&Settings::background>, "on or off"},
    {"BRUG_STATS", assign_switch<&Settings::stats>, "1 or 0"},
    {"BRUG_MONITOR", assign_switch<&Settings::monitor>, "1 or 0"},
    {"BRUG_ALLOC", assign_mode, kModeChoices},
    {"BRUG_TEMPLATE", assign_text<&Settings::size_template>, ""},
    {"BRUG_PROFILE", assign_text<&Settings::profile>, ""},
}};

}  // namespace detail

/// Reads the `BRUG_*` entries of an environment, as `variables::read` describes.
inline Settings read_settings(const char* const* environment) noexcept {
  return variables::read(environment, "brug", "BRUG_", detail::kVariables);
}

}  // namespace heapsmith::brug
