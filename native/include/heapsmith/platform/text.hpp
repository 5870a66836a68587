#pragma once

// Reading settings without allocating.

#include <algorithm>
#include <cstddef>
#include <optional>
#include <string_view>

#include "heapsmith/platform/align.hpp"

namespace heapsmith::text {

constexpr char lower(char letter) noexcept {
  return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
}

/// Requires `word` in lower case.
constexpr bool spells(std::string_view text, std::string_view word) noexcept {
  return std::ranges::equal(text, word, {}, lower);
}

/// Environment files saved on Windows leave a carriage return on each value.
constexpr std::string_view trimmed(std::string_view text) noexcept {
  const auto is_blank = [](char letter) {
    return letter == ' ' || letter == '\t' || letter == '\r' || letter == '\n';
  };
  while (!text.empty() && is_blank(text.front())) {
    text.remove_prefix(1);
  }
  while (!text.empty() && is_blank(text.back())) {
    text.remove_suffix(1);
  }
  return text;
}

/// Takes the leading digits off `text`.
constexpr std::optional<std::size_t> take_number(std::string_view& text) noexcept {
  const std::size_t length = text.size();
  std::size_t number = 0;
  for (; !text.empty() && text.front() >= '0' && text.front() <= '9'; text.remove_prefix(1)) {
    number = std::min((number * 10) + static_cast<std::size_t>(text.front() - '0'), kMaxSize);
  }
  return text.size() < length ? std::optional(number) : std::nullopt;
}

constexpr std::optional<std::size_t> parse_count(std::string_view text) noexcept {
  const auto number = take_number(text);
  return text.empty() ? number : std::nullopt;
}

constexpr std::optional<bool> parse_switch(std::string_view text) noexcept {
  if (text == "1" || spells(text, "on") || spells(text, "true") || spells(text, "yes")) {
    return true;
  }
  const bool off = text == "0" || spells(text, "off") || spells(text, "false") || spells(text, "no");
  return off ? std::optional(false) : std::nullopt;
}

/// "4096", "128K", "128kb" and "128 KiB"; every unit is a power of 1024.
constexpr std::optional<std::size_t> parse_size(std::string_view text) noexcept {
  const auto number = take_number(text);
  text = trimmed(text);
  if (!number || text.empty() || spells(text, "b")) {
    return number;
  }
  const std::size_t unit = std::string_view("kmg").find(lower(text.front()));
  text.remove_prefix(1);
  if (unit == std::string_view::npos ||
      !(text.empty() || spells(text, "b") || spells(text, "ib") || spells(text, "i"))) {
    return std::nullopt;
  }
  const std::size_t shift = 10 * (unit + 1);
  return std::min(*number, kMaxSize >> shift) << shift;
}

/// Takes off `text` all up to the first `separator`, and that too. Gives what came before it, trimmed.
constexpr std::string_view take_until(std::string_view& text, char separator) noexcept {
  const std::string_view head(text.begin(), std::ranges::find(text, separator));
  text.remove_prefix(std::min(head.size() + 1, text.size()));
  return trimmed(head);
}

}  // namespace heapsmith::text
