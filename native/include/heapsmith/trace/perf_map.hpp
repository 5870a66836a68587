#pragma once

#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cstdint>
#include <string_view>

#include "heapsmith/platform/file_lines.hpp"
#include "heapsmith/platform/text.hpp"
#include "heapsmith/trace/format.hpp"
#include "heapsmith/trace/range_map.hpp"

namespace heapsmith::trace {

/// The names of generated code, from the file in which a runtime lists them for `perf`. Each line has a
/// start, a length and a name, and replaces what earlier ones say of its addresses. Not thread-safe.
class PerfMap {
 public:
  /// Anyone may put a link or a pipe in `/tmp`.
  static constexpr int kOpenFlags = O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY;

  static ProcPath path_of(std::uint32_t process) noexcept { return {"/tmp/perf-", process, ".map"}; }

  /// How long this process's file is now, or 0.
  [[gnu::noinline]] static std::uint64_t own_length() noexcept {
    struct stat status{};
    system_call(SYS_newfstatat, AT_FDCWD, path_of(static_cast<std::uint32_t>(system_call(SYS_getpid))).text(),
                &status, 0);
    return static_cast<std::uint64_t>(status.st_size);
  }

  /// The next `read` is of another file.
  void rewind() noexcept { offset_ = 0; }

  /// Takes in the whole lines that are new, up to the offset `until`. True if one has replaced code that was
  /// defined since the last `forget_definitions`.
  bool read(long file, std::uint64_t until = UINT64_MAX) noexcept {
    bool replaced = false;
    for (bool more = true; more && offset_ < until;) {
      const long size = system_call(SYS_pread64, file, buffer_.data(),
                                    std::min<std::uint64_t>(buffer_.size(), until - offset_), offset_);
      std::string_view lines(buffer_.data(), static_cast<std::size_t>(std::max(size, 0L)));
      more = lines.size() == buffer_.size();
      const std::size_t whole = lines.rfind('\n') + 1;
      // The start of a line that fills the buffer will do, and its rest is no line.
      lines.remove_suffix(more && whole == 0 ? 0 : lines.size() - whole);
      offset_ += lines.size();
      while (!lines.empty()) {
        replaced = add(text::take_until(lines, '\n')) || replaced;
      }
    }
    return replaced;
  }

  [[nodiscard]] bool has_more(long file) noexcept {
    return system_call(SYS_pread64, file, buffer_.data(), 1, offset_) != 0;
  }

  /// Python keeps each function's code for good, and other runtimes use the addresses again.
  [[nodiscard]] bool may_replace() const noexcept { return may_replace_; }
  [[nodiscard]] std::size_t bytes() const noexcept { return code_.bytes() + names_.bytes(); }

  /// Writes the name of the code at `address`, unless the trace has it. False if it has none.
  template <class Sink>
  bool define(std::uint64_t address, Sink& sink) noexcept {
    auto* range = code_.find(address);
    if (range != nullptr && std::exchange(range->value.defined_in, era_ + 1) != era_ + 1) {
      const std::array numbers{range->start, range->end};
      const std::string_view name(&names_[range->value.name_at], range->value.name_length);
      sink.write(Definition{Note::define_code, numbers, {name, {}}});
    }
    return range != nullptr;
  }

  void forget_definitions() noexcept { ++era_; }

 private:
  struct Code {
    std::size_t name_at;
    std::uint32_t name_length;
    std::uint32_t defined_in;
  };

  static std::uint64_t take_hexadecimal(std::string_view& line) noexcept {
    std::string_view word = text::take_until(line, ' ');
    word.remove_prefix(word.starts_with("0x") ? 2 : 0);
    std::uint64_t number = 0;
    return std::from_chars(word.begin(), word.end(), number, 16).ptr == word.end() ? number : 0;
  }

  bool add(std::string_view line) noexcept {
    const std::uint64_t start = take_hexadecimal(line);
    const std::uint64_t length = take_hexadecimal(line);
    line.remove_suffix(line.size() - std::min(line.size(), kMostText));
    bool replaced = false;
    if (start != 0 && (start | length) >> kAddressBits == 0 && !line.empty() && names_.reserve(line.size())) {
      code_.assign({start, start + length, {names_.size(), static_cast<std::uint32_t>(line.size()), 0}},
                   [&](const auto& old) { replaced = replaced || old.value.defined_in == era_ + 1; });
      names_.append(line);
      may_replace_ = may_replace_ || !line.starts_with("py::");
    }
    return replaced;
  }

  RangeMap<Code> code_;
  PageVector<char> names_;
  std::uint64_t offset_ = 0;
  std::uint32_t era_ = 0;
  bool may_replace_ = false;
  std::array<char, 4 * kMostText> buffer_{};
};

}  // namespace heapsmith::trace
