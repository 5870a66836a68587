#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include "heapsmith/core/variables.hpp"
#include "heapsmith/span/retention.hpp"

namespace heapsmith::anvil {

/// Whether there may be a helper thread. `automatic` starts none under a filter that might kill for it.
enum class Background : std::uint8_t { automatic, on, off };

struct Settings {
  std::size_t warm_ms = Retention().warm_ms;
  /// Bursts five seconds apart are waited for, and memory is still back after ten. 0 once `warm_ms` is given.
  std::size_t longest_warm_ms = 7000;
  std::size_t soft_limit = Retention().soft_limit;
  std::size_t processors = 0;  ///< 0 for as many as the process may run on
  Background background = Background::automatic;
  bool huge_pages = true;
  bool check = false;
  bool stats = false;
};

inline bool assign_background(Settings& settings, std::string_view text) noexcept {
  if (const auto on = text::parse_switch(text)) {
    settings.background = *on ? Background::on : Background::off;
    return true;
  }
  return text::spells(text, "auto");
}

inline bool assign_warm_ms(Settings& settings, std::string_view text) noexcept {
  const bool valid = variables::assign<&Settings::warm_ms, text::parse_count, 0, 86400000>(settings, text);
  settings.longest_warm_ms = valid ? 0 : settings.longest_warm_ms;
  return valid;
}

inline constexpr std::array<variables::Variable<Settings>, 7> kVariables{{
    {"ANVIL_WARM_MS", assign_warm_ms, "milliseconds from 0 to 86400000"},
    {"ANVIL_SOFT_LIMIT", variables::assign<&Settings::soft_limit, text::parse_size, kMiB, kMaxSize>,
     "a size of 1M or more, such as 512M or 2G"},
    {"ANVIL_PROCESSORS", variables::assign<&Settings::processors, text::parse_count, 1, 1024>,
     "a whole number from 1 to 1024"},
    {"ANVIL_BACKGROUND", assign_background, "auto, on or off"},
    {"ANVIL_HUGE_PAGES", variables::assign_switch<&Settings::huge_pages>, "on or off"},
    {"ANVIL_CHECK", variables::assign_switch<&Settings::check>, "1 or 0"},
    {"ANVIL_STATS", variables::assign_switch<&Settings::stats>, "1 or 0"},
}};

}  // namespace heapsmith::anvil
