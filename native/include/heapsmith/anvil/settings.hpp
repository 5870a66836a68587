#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

#include "heapsmith/core/variables.hpp"
#include "heapsmith/span/retention.hpp"
#include "heapsmith/trace/sampler.hpp"

namespace heapsmith::anvil {

/// Whether there may be a helper thread. `automatic` starts none under a filter that might kill for it.
enum class Background : std::uint8_t { automatic, on, off };

struct Settings {
  std::size_t warm_ms = Retention().warm_ms;
  /// Bursts five seconds apart are waited for, and memory is still back after ten. 0 once `warm_ms` is given.
  std::size_t longest_warm_ms = 7000;
  std::size_t soft_limit = Retention().soft_limit;
  std::size_t processors = 0;         ///< 0 for as many as the process may run on
  std::optional<std::size_t> sample;  ///< 0 for none
  std::string_view dump_dir;
  Background background = Background::automatic;
  bool huge_pages = true;
  bool check = false;
  bool stats = false;

  /// A folder for dumps is of little use without samples.
  [[nodiscard]] std::size_t sample_bytes() const noexcept {
    return sample.value_or(dump_dir.empty() ? 0 : 512 * kKiB);
  }

  [[nodiscard]] Retention retention() const noexcept {
    return {.warm_ms = warm_ms,
            .most_kept = kMaxSize,
            .longest_warm_ms = longest_warm_ms,
            .least_released = kHugePageSize,
            .soft_limit = soft_limit};
  }
};

inline bool is_none(std::string_view text) noexcept {
  return text::spells(text, "none") || text::spells(text, "off");
}

inline bool assign_background(Settings& settings, std::string_view text) noexcept {
  if (const auto on = text::parse_switch(text)) {
    settings.background = *on ? Background::on : Background::off;
    return true;
  }
  return text::spells(text, "auto");
}

inline bool assign_soft_limit(Settings& settings, std::string_view text) noexcept {
  if (is_none(text)) {
    settings.soft_limit = Settings().soft_limit;
    return true;
  }
  return variables::assign<&Settings::soft_limit, text::parse_size, kMiB, kMaxSize>(settings, text);
}

/// Each sample takes 5 KiB or more, so a finer rate would multiply the heap.
inline bool assign_sample(Settings& settings, std::string_view text) noexcept {
  if (is_none(text) || text == "0") {
    settings.sample = 0;
    return true;
  }
  return variables::assign<&Settings::sample, text::parse_size, 4 * kKiB, trace::kMostSampleBytes>(settings,
                                                                                                   text);
}

inline bool assign_dump_dir(Settings& settings, std::string_view text) noexcept {
  constexpr std::size_t kLongest = 400;
  const bool valid = text.size() <= kLongest;
  settings.dump_dir = valid ? text : settings.dump_dir;
  return valid;
}

inline bool assign_warm_ms(Settings& settings, std::string_view text) noexcept {
  if (text::spells(text, "auto")) {
    settings.warm_ms = Settings().warm_ms;
    settings.longest_warm_ms = Settings().longest_warm_ms;
    return true;
  }
  const bool valid = variables::assign<&Settings::warm_ms, text::parse_count, 0, 86400000>(settings, text);
  settings.longest_warm_ms = valid ? 0 : settings.longest_warm_ms;
  return valid;
}

/// The first are those of `inspect::kKeys`, in that order.
inline constexpr std::array<variables::Variable<Settings>, 9> kVariables{{
    {"ANVIL_WARM_MS", assign_warm_ms, "milliseconds from 0 to 86400000, or auto"},
    {"ANVIL_SOFT_LIMIT", assign_soft_limit,
     "a size of 1M or more with no fraction, such as 1536M or 2G, or none"},
    {"ANVIL_HUGE_PAGES", variables::assign_switch<&Settings::huge_pages>, "on or off"},
    {"ANVIL_SAMPLE", assign_sample, "a size from 4K to 1G, such as 512K, or off"},
    {"ANVIL_DUMP_DIR", assign_dump_dir, "a folder, in at most 400 letters"},
    {"ANVIL_PROCESSORS", variables::assign<&Settings::processors, text::parse_count, 1, 1024>,
     "a whole number from 1 to 1024"},
    {"ANVIL_BACKGROUND", assign_background, "auto, on or off"},
    {"ANVIL_CHECK", variables::assign_switch<&Settings::check>, "1 or 0"},
    {"ANVIL_STATS", variables::assign_switch<&Settings::stats>, "1 or 0"},
}};

}  // namespace heapsmith::anvil
