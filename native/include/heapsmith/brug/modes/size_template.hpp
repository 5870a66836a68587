#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string_view>

#include "heapsmith/brug/modes/mode.hpp"
#include "heapsmith/platform/message.hpp"

namespace heapsmith::brug {

/// The paper's.
inline constexpr std::string_view kPresetTemplate = "0-4K:jemalloc,4K-64K:glibc,64K-:mremap";

/// A template as text: `FROM-TO:ALLOCATOR` entries between commas, in any order. An entry takes the sizes
/// above FROM, up to TO; together they must take every size once, so one has no TO.
class ParsedTemplate {
 public:
  static constexpr std::size_t kMostEntries = 16;

  struct Entry {
    std::size_t from;
    std::size_t to;
    Mode allocator;
    std::string_view text;
  };

  /// On false, `error` names the entry.
  [[nodiscard]] bool parse(std::string_view rest, Message& error) noexcept {
    for (count_ = 0; !text::trimmed(rest).empty(); ++count_) {
      const std::string_view entry = text::take_until(rest, ',');
      if (count_ == kMostEntries) {
        return refuse(error, entry, "a template has at most 16 entries");
      }
      if (const char* why = parse_entry(entry, entries_[count_])) {
        return refuse(error, entry, why);
      }
    }
    std::ranges::sort(entries(), {}, &Entry::from);
    return covers_all(error);
  }

  [[nodiscard]] std::span<Entry> entries() noexcept { return {entries_.data(), count_}; }

 private:
  static bool refuse(Message& error, std::string_view entry, const char* why) noexcept {
    error << "template entry \"" << entry << "\": " << why;
    return false;
  }

  static const char* parse_entry(std::string_view whole, Entry& entry) noexcept {
    std::string_view name = whole;
    std::string_view range = text::take_until(name, ':');
    const bool has_dash = range.find('-') != std::string_view::npos;
    const auto from = text::parse_size(text::take_until(range, '-'));
    const auto to = range.empty() ? std::optional(SIZE_MAX) : text::parse_size(text::trimmed(range));
    if (!has_dash || !from || !to || *from >= *to) {
      return "expected FROM-TO:ALLOCATOR with FROM below TO, such as 4K-64K:glibc or 64K-:mremap";
    }
    const auto allocator = mode_named(name);
    if (!allocator || !is_allocator(*allocator)) {
      return "expected the allocator glibc, jemalloc, mimalloc, tcmalloc, anvil, mremap or plain";
    }
    entry = {*from, *to, *allocator, whole};
    return nullptr;
  }

  bool covers_all(Message& error) noexcept {
    std::size_t reached = 0;
    std::string_view last;
    for (const Entry& entry : entries()) {
      if (entry.from != reached) {
        return refuse(error, entry.text,
                      entry.from > reached
                          ? "there is a gap before it; start it where the one before ends, or at 0"
                          : "it overlaps the one before; start it where that one ends");
      }
      reached = entry.to;
      last = entry.text;
    }
    return reached == SIZE_MAX ||
           refuse(error, last, "there is a gap after it; end with an entry such as 64K-:mremap");
  }

  std::array<Entry, kMostEntries> entries_{};
  std::size_t count_ = 0;
};

/// The template in force. A thread that reads it during a change gets an allocator of the old or the new.
class SizeTemplate {
 public:
  [[nodiscard]] bool is_set() const noexcept { return ends_.back() != 0; }

  void assign(std::span<const ParsedTemplate::Entry> entries) noexcept {
    for (std::size_t index = 0; index < ends_.size(); ++index) {
      const auto& entry = entries[std::min(index, entries.size() - 1)];
      allocators_[index] = entry.allocator;
      ends_[index] = entry.to;
    }
  }

  /// Requires `is_set()`.
  [[nodiscard]] Mode allocator_for(std::size_t size) const noexcept {
    std::size_t index = 0;
    while (size > ends_[index].load(std::memory_order_relaxed)) {
      ++index;
    }
    return allocators_[index].load(std::memory_order_acquire);
  }

 private:
  std::array<std::atomic<std::size_t>, ParsedTemplate::kMostEntries> ends_{};
  std::array<std::atomic<Mode>, ParsedTemplate::kMostEntries> allocators_{};
};

}  // namespace heapsmith::brug
