#pragma once

// Settings from the environment, read without allocating.

#include <algorithm>
#include <array>
#include <cstddef>
#include <optional>
#include <string_view>

#include "heapsmith/platform/message.hpp"
#include "heapsmith/platform/text.hpp"

namespace heapsmith::variables {

template <class Settings>
struct Variable {
  std::string_view name;
  /// False refuses the text.
  bool (*assign)(Settings&, std::string_view) noexcept;
  std::string_view expected;
};

template <auto Field, auto Parse, std::size_t Least, std::size_t Most, class Settings>
bool assign(Settings& settings, std::string_view text) noexcept {
  const std::optional<std::size_t> value = Parse(text);
  if (!value || *value < Least || *value > Most) {
    return false;
  }
  const std::size_t number = *value;
  settings.*Field = number;
  return true;
}

template <auto Field, class Settings>
bool assign_switch(Settings& settings, std::string_view text) noexcept {
  const std::optional<bool> on = text::parse_switch(text);
  if (on) {
    settings.*Field = on == true;
  }
  return on.has_value();
}

template <auto Field, class Settings>
bool assign_text(Settings& settings, std::string_view text) noexcept {
  settings.*Field = text;
  return true;
}

/// The settings of one library: those of `environment`, which may be null, that start with `prefix`. A bad
/// value or an unknown name gets one warning in the name of `speaker`; an empty value counts as unset.
template <class Settings, std::size_t Count>
[[gnu::cold]] Settings read(const char* const* environment, std::string_view speaker, std::string_view prefix,
                            const std::array<Variable<Settings>, Count>& known) noexcept {
  Settings settings;
  for (; environment != nullptr && *environment != nullptr; ++environment) {
    std::string_view value = *environment;
    if (!value.starts_with(prefix) || value.find('=') == std::string_view::npos) {
      continue;
    }
    const std::string_view name = text::take_until(value, '=');
    value = text::trimmed(value);
    const auto* variable = std::ranges::find(known, name, &Variable<Settings>::name);
    if (variable == known.end()) {
      Message warning;
      warning << speaker << ": ignoring " << name << ": the settings are";
      for (const Variable<Settings>& each : known) {
        warning << " " << each.name;
      }
      warning.send();
    } else if (!value.empty() && !variable->assign(settings, value)) {
      (Message() << speaker << ": " << name << ": using the default; expected " << variable->expected
                 << ", received \"" << value << "\"")
          .send();
    }
  }
  return settings;
}

}  // namespace heapsmith::variables
