#pragma once

#include <algorithm>
#include <array>
#include <charconv>
#include <optional>
#include <stdexcept>
#include <string>
#include <unordered_map>
#include <unordered_set>

#include "block_ranges.hpp"
#include "heapsmith/platform/text.hpp"
#include "lines.hpp"
#include "writer.hpp"

namespace heapsmith::trace {

/// `lockops` is `ops` where L is a lock and U an unlock. `layer` is what `TraceHeap` writes.
enum class TextFormat : std::uint8_t { memtrace, ops, lockops, layer };

/// Turns text into a trace. A malformed line throws, unless the file ends inside it.
class TextReader {
 public:
  TextReader(TextFormat format, Writer& writer) : format_(format), writer_(writer) {}

  /// False if the last line was cut short.
  bool read(Lines& lines) {
    for (std::string_view line; lines.next(line);) {
      line = text::trimmed(line.starts_with("\xEF\xBB\xBF") ? line.substr(3) : line);
      // Valgrind starts its own lines with ==.
      if (line.empty() || line.starts_with('#') || line.starts_with("==")) {
        continue;
      }
      const char* expected = split(line) ? read_line() : kShapes[static_cast<std::size_t>(format_)];
      if (expected != nullptr && (lines.whole() || !words_.back().empty())) {
        throw std::runtime_error("line " + std::to_string(lines.number()) + ": expected " + expected +
                                 ", received \"" + std::string(line.substr(0, 80)) + "\"");
      }
      if (expected != nullptr) {
        return false;
      }
    }
    return true;
  }

 private:
  static constexpr std::array<const char*, 4> kShapes{
      "\">>> OP ADDRESS SIZE\", with an OP of N, F, L, S or M",
      "\"HANDLE OP ADDRESS SIZE\", with an OP of N, F, L, S or M (for locks, add --from lockops)",
      "\"HANDLE OP ADDRESS SIZE\", with an OP of N, F, L, U, S or M",
      R"("malloc ADDRESS SIZE", "resize ADDRESS SIZE OLD-ADDRESS" or "free ADDRESS")"};

  bool split(std::string_view line) {
    words_ = {};
    for (std::string_view& word : words_) {
      word = line.substr(0, line.find_first_of(" \t"));
      line = text::trimmed(line.substr(word.size()));
    }
    return line.empty();
  }

  /// Decimal, or hexadecimal after 0x.
  [[nodiscard]] std::optional<std::uint64_t> number(std::size_t index,
                                                    std::uint64_t most = UINT64_MAX) const {
    std::string_view word = words_[index];
    const bool hexadecimal = word.size() > 2 && text::spells(word.substr(0, 2), "0x");
    word.remove_prefix(hexadecimal ? 2 : 0);
    std::uint64_t value = 0;
    const auto [end, error] =
        std::from_chars(word.data(), word.data() + word.size(), value, hexadecimal ? 16 : 10);
    return error == std::errc() && end == word.data() + word.size() && value <= most ? std::optional(value)
                                                                                     : std::nullopt;
  }

  [[nodiscard]] std::optional<Kind> operation() const {
    const bool locks = format_ == TextFormat::lockops;
    const std::array kinds{Kind::malloc, Kind::free,   locks ? Kind::lock : Kind::load,
                           Kind::store,  Kind::modify, Kind::unlock};
    const std::size_t index =
        words_[1].size() == 1 ? std::string_view(locks ? "nflsmu" : "nflsm").find(text::lower(words_[1][0]))
                              : kinds.size();
    return index < kinds.size() ? std::optional(kinds[index]) : std::nullopt;
  }

  /// Null, or what was expected.
  const char* read_line() {
    if (format_ == TextFormat::layer) {
      return read_layer_line();
    }
    const auto kind = operation();
    const auto address = number(2);
    const auto size = number(3, kMaxSize);
    if (!kind || !address || !size || (format_ == TextFormat::memtrace ? words_[0] != ">>>" : !number(0))) {
      return kShapes[static_cast<std::size_t>(format_)];
    }
    Event event{.kind = *kind, .address = *address, .size = *size};
    if (format_ != TextFormat::memtrace) {
      return read_op(number(0).value_or(0), event);
    }
    if (event.address != 0 && (!accesses(event.kind) || ranges_.place(event))) {
      ranges_.follow(event);
      writer_.write(event);
    }
    return nullptr;
  }

  /// The handle names the block. An address that is 0 or taken gives way to one that no program has.
  const char* read_op(std::uint64_t handle, Event event) {
    const auto found = addresses_.find(handle);
    if ((found == addresses_.end()) != (event.kind == Kind::malloc)) {
      return event.kind == Kind::malloc ? "a handle that is not in use" : "a handle that is in use";
    }
    if (event.kind == Kind::malloc) {
      while (event.address == 0 || !taken_.insert(event.address).second) {
        event.address = spare_address_ += 16;
      }
      addresses_[handle] = event.address;
    } else {
      event.other = event.address >= found->second ? event.address - found->second : 0;
      event.address = found->second;
    }
    if (event.kind == Kind::free) {
      taken_.erase(event.address);
      addresses_.erase(handle);
    }
    writer_.write(event);
    return nullptr;
  }

  const char* read_layer_line() {
    if (text::spells(words_[0], "heapsmith-layer-trace")) {
      return number(1) == 1U ? nullptr : "version 1, the newest that this release reads; upgrade Heapsmith";
    }
    const std::uint64_t address = number(1).value_or(0);
    const auto size = number(2, kMaxSize);
    const std::uint64_t old = number(3).value_or(0);
    if (address != 0 && text::spells(words_[0], "free") && words_[2].empty()) {
      writer_.write(Event{.kind = Kind::free, .address = address});
    } else if (address != 0 && size && text::spells(words_[0], "malloc") && words_[3].empty()) {
      writer_.write(Event{.kind = Kind::malloc, .address = address, .size = *size});
    } else if (address != 0 && size && old != 0 && text::spells(words_[0], "resize")) {
      writer_.write(Event{.kind = Kind::realloc, .address = old, .size = *size, .other = address});
    } else {
      return kShapes.back();
    }
    return nullptr;
  }

  TextFormat format_;
  Writer& writer_;
  std::array<std::string_view, 4> words_;
  BlockRanges ranges_;
  std::unordered_map<std::uint64_t, std::uint64_t> addresses_;
  std::unordered_set<std::uint64_t> taken_;
  std::uint64_t spare_address_ = std::uint64_t{1} << 60U;
};

}  // namespace heapsmith::trace
