#pragma once

// A cost table as a text file:
//
//     brug-profile 2
//     [ran MILLISECONDS]
//     SIZE ALLOCATOR NANOSECONDS SAMPLES [chosen]
//     end
//
// Version 1 has no "ran" and no anvil. A table that needs neither is still written as that.

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstdio>
#include <cstring>
#include <string_view>

#include "heapsmith/brug/modes/cost_table.hpp"
#include "heapsmith/platform/message.hpp"
#include "heapsmith/platform/pages.hpp"

namespace heapsmith::brug {

inline constexpr std::size_t kProfileVersion = 2;

/// False if a line could not be written.
inline bool write_profile(const CostTable& table, int file) noexcept {
  bool is_new = table.run_ms() > 0;
  table.for_each(
      [&](std::size_t, Mode allocator, CostTable::Cost) { is_new = is_new || allocator == Mode::anvil; });
  bool written = (Message() << "brug-profile " << (is_new ? kProfileVersion : std::size_t{1})).send(file);
  if (table.run_ms() > 0) {
    written = (Message() << "ran " << table.run_ms()).send(file) && written;
  }
  table.for_each([&](std::size_t size_class, Mode allocator, CostTable::Cost cost) {
    Message line;
    line << CostTable::size_of(size_class) << " " << name_of(allocator) << " "
         << static_cast<std::uint64_t>(cost.nanoseconds) << " " << std::uint64_t{cost.samples}
         << (table.choice(size_class) == allocator ? " chosen" : "");
    written = line.send(file) && written;
  });
  return (Message() << "end").send(file) && written;
}

/// Replaces the file in one step, so that neither a full disk nor another process can leave half of one.
inline bool save_profile(const CostTable& table, const char* path, Message& error) noexcept {
  std::array<char, PATH_MAX + 16> draft{};
  std::snprintf(draft.data(), draft.size(), "%s.%ld", path, system_call(SYS_gettid));
  unlink(draft.data());  // left by a process that was killed
  const int file = open(draft.data(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
  const bool written = file >= 0 && write_profile(table, file);
  if (file >= 0 && close(file) == 0 && written && std::rename(draft.data(), path) == 0) {
    return true;
  }
  error << "cannot save the profile " << path << ": "
        << (file >= 0 && !written ? "the disk may be full" : std::strerror(errno));
  if (file >= 0) {
    unlink(draft.data());
  }
  return false;
}

namespace detail {

inline std::string_view take_word(std::string_view& line) noexcept {
  line = text::trimmed(line);
  return text::take_until(line, ' ');
}

inline bool parse_run(std::string_view line, CostTable& table) noexcept {
  const auto run_ms =
      text::spells(take_word(line), "ran") ? text::parse_count(text::trimmed(line)) : std::nullopt;
  if (run_ms) {
    table.note_run(*run_ms);
  }
  return run_ms.has_value();
}

inline bool parse_cost(std::string_view line, CostTable& table) noexcept {
  const auto size = text::parse_count(take_word(line));
  const auto allocator = mode_named(take_word(line));
  const auto nanoseconds = text::parse_count(take_word(line));
  const auto samples = text::parse_count(take_word(line));
  const bool chosen = text::spells(text::trimmed(line), "chosen");
  if (!size || !allocator || !nanoseconds || !samples || (!chosen && !text::trimmed(line).empty()) ||
      *size != CostTable::size_of(CostTable::class_of(*size)) ||
      std::ranges::count(kAllocators, *allocator) == 0) {
    return false;
  }
  const std::size_t size_class = CostTable::class_of(*size);
  table.set_cost(size_class, *allocator,
                 {static_cast<float>(*nanoseconds),
                  static_cast<std::uint32_t>(std::min<std::size_t>(*samples, UINT32_MAX))});
  if (chosen) {
    table.choose(size_class, *allocator);
  }
  return true;
}

/// A profile is ASCII, so dropping zeroes and the bytes of byte-order marks reads UTF-16 and UTF-8 alike.
inline std::string_view as_ascii(char* bytes, std::size_t length) noexcept {
  std::replace(bytes, bytes + length, '\t', ' ');
  const char* end = std::remove(bytes, bytes + length, '\0');
  std::string_view ascii(bytes, static_cast<std::size_t>(end - bytes));
  ascii.remove_prefix(std::min(ascii.find_first_not_of("\xEF\xBB\xBF\xFE\xFF"), ascii.size()));
  return ascii;
}

}  // namespace detail

/// On false, `error` says what is wrong, and `table` may be partly filled.
inline bool parse_profile(std::string_view rest, CostTable& table, Message& error) noexcept {
  const char line_end = rest.find('\n') == std::string_view::npos ? '\r' : '\n';
  bool begun = false;
  for (std::size_t number = 1; !rest.empty(); ++number) {
    std::string_view line = text::take_until(rest, line_end);
    if (line.empty()) {
      continue;
    }
    if (!begun) {
      const auto version = text::spells(detail::take_word(line), "brug-profile")
                               ? text::parse_count(text::trimmed(line))
                               : std::nullopt;
      if (!version || *version == 0 || *version > kProfileVersion) {
        error << (version > kProfileVersion ? "it is from a later release; upgrade Heapsmith"
                                            : "it does not start with \"brug-profile\" and a version");
        return false;
      }
      begun = true;
    } else if (text::spells(line, "end") && text::trimmed(rest).empty()) {
      return true;
    } else if (!detail::parse_cost(line, table) && !detail::parse_run(line, table)) {
      error << "line " << number
            << " is not SIZE ALLOCATOR NANOSECONDS SAMPLES [chosen], nor \"ran\" MILLISECONDS";
      return false;
    }
  }
  error << "it is cut short before \"end\"";
  return false;
}

inline bool read_profile(const char* path, CostTable& table, Message& error) noexcept {
  // Several times a full table in UTF-16.
  constexpr std::size_t kMostBytes = 64 * kKiB;
  error << "cannot load the profile " << path << ": ";
  const int file = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
  auto* bytes = reinterpret_cast<char*>(file >= 0 ? pages::map(kMostBytes) : nullptr);
  const ssize_t length = bytes != nullptr ? read(file, bytes, kMostBytes) : -1;
  bool parsed = false;
  if (length < 0) {
    error << std::strerror(errno);
  } else if (static_cast<std::size_t>(length) == kMostBytes) {
    error << "no profile is as large as 64 KiB";
  } else {
    parsed = parse_profile(detail::as_ascii(bytes, static_cast<std::size_t>(length)), table, error);
  }
  pages::unmap(bytes, bytes != nullptr ? kMostBytes : 0);
  if (file >= 0) {
    close(file);
  }
  return parsed;
}

}  // namespace heapsmith::brug
