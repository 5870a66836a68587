#pragma once

#include <array>
#include <string_view>

#include "heapsmith/core/variables.hpp"
#include "heapsmith/trace/sampler.hpp"

namespace heapsmith::trace {

struct RecorderSettings {
  std::string_view file;
  std::size_t recording = 0;
  std::size_t sample_bytes = 0;
  std::size_t most_bytes = 0;
  bool stacks = false;
  bool script_frames = false;
  bool accesses = false;
  bool direct = false;
};

inline bool assign_bound(RecorderSettings& settings, std::string_view value) noexcept {
  constexpr std::size_t kLeast = 64 * kKiB;
  return variables::assign<&RecorderSettings::most_bytes, text::parse_size, 0, 0>(settings, value) ||
         variables::assign<&RecorderSettings::most_bytes, text::parse_size, kLeast, kMaxSize>(settings,
                                                                                              value);
}

inline constexpr std::array<variables::Variable<RecorderSettings>, 8> kRecorderVariables{{
    {"HEAPSMITH_TRACE_FILE", variables::assign_text<&RecorderSettings::file>, ""},
    {"HEAPSMITH_TRACE_RECORDING",
     variables::assign<&RecorderSettings::recording, text::parse_count, 0, kMaxSize>, "a number"},
    {"HEAPSMITH_TRACE_SAMPLE",
     variables::assign<&RecorderSettings::sample_bytes, text::parse_size, 0, kMostSampleBytes>,
     "a size up to 1G, such as 512K"},
    {"HEAPSMITH_TRACE_MAX_SIZE", assign_bound, "0 for none, or a size from 64K, such as 100M"},
    {"HEAPSMITH_TRACE_SCRIPT_FRAMES", variables::assign_switch<&RecorderSettings::script_frames>, "1 or 0"},
    {"HEAPSMITH_TRACE_STACKS", variables::assign_switch<&RecorderSettings::stacks>, "1 or 0"},
    {"HEAPSMITH_TRACE_ACCESSES", variables::assign_switch<&RecorderSettings::accesses>, "1 or 0"},
    {"HEAPSMITH_TRACE_DIRECT", variables::assign_switch<&RecorderSettings::direct>, "1 or 0"},
}};

}  // namespace heapsmith::trace
