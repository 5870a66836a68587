#pragma once

#include <optional>

#include "reader.hpp"
#include "stream_reader.hpp"

namespace heapsmith::trace {

/// A `Reader` for a plain trace, or for the streams of a packed one.
class Source {
 public:
  /// Without `addresses`, those of the events may be 0.
  explicit Source(const char* path, bool addresses = true) : plain_(path) {
    std::array<std::uint8_t, sizeof(Header) + 1> start{};
    File(path, O_RDONLY).read(start.data(), start.size());
    if (start.back() == streams::kMark) {
      streams_.emplace(path, addresses);
    }
  }

  [[nodiscard]] const Header& header() const noexcept { return plain_.header(); }
  [[nodiscard]] Ending ending() const noexcept { return streams_ ? streams_->ending() : plain_.ending(); }
  /// Only a plain trace tells.
  [[nodiscard]] std::uint64_t offset() const noexcept { return plain_.offset(); }

  template <class Define>
  [[gnu::always_inline]] bool next(Event& event, Define define) {
    return streams_ ? streams_->next(event, define) : plain_.next(event, define);
  }

  [[gnu::always_inline]] bool next(Event& event) {
    return next(event, [](const Definition&) {});
  }

 private:
  Reader plain_;
  std::optional<StreamReader> streams_;
};

}  // namespace heapsmith::trace
