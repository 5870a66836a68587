#pragma once

#include <array>
#include <utility>
#include <vector>

#include "tables.hpp"
#include "usage.hpp"

namespace heapsmith::trace {

/// The counts for each call path and thread, and their course.
class Origins {
 public:
  explicit Origins(std::size_t paths) : recent_(paths, kNone) {}

  /// Requires a path below `paths`.
  [[gnu::always_inline]] std::uint32_t number_of(std::uint32_t path, std::uint32_t thread) {
    std::uint32_t& recent = recent_[path];
    if (recent == kNone || list_[recent].thread != thread) [[unlikely]] {
      recent = look_up(path, thread);
    }
    return recent;
  }

  [[gnu::always_inline]] Usage& changing(std::uint32_t number) {
    if (!std::exchange(list_[number].changed, true)) [[unlikely]] {
      changed_.push_back(number);
    }
    return list_[number].usage;
  }

  [[nodiscard]] std::uint32_t path_of(std::uint32_t number) const noexcept { return list_[number].path; }

  void note_mark(std::uint64_t mark) {
    for (const std::uint32_t number : std::exchange(changed_, {})) {
      Origin& origin = list_[number];
      origin.changed = false;
      origin.history.insert(origin.history.end(),
                            {mark, origin.usage.live_bytes, origin.usage.allocations, origin.usage.bytes});
    }
  }

  void see_peak(std::uint64_t number) noexcept {
    for (Origin& origin : list_) {
      origin.usage.see_peak(number);
    }
  }

  void print(std::ostream& out) const { json::print(out, list_); }

 private:
  static constexpr std::uint32_t kNone = UINT32_MAX;

  struct Origin {
    std::uint32_t path;
    std::uint32_t thread;
    bool changed = false;
    Usage usage{};
    /// In fours: a mark, and the live bytes, the allocations and their bytes by then; wherever they changed.
    std::vector<std::uint64_t> history{};

    void print(std::ostream& out) const {
      using json::member;
      json::object(out, member("path", path), member("thread", thread), member("usage", usage),
                   member("history", history));
    }
  };

  [[gnu::noinline]] std::uint32_t look_up(std::uint32_t path, std::uint32_t thread) {
    const std::uint64_t key = ((std::uint64_t{path} + 1) << 32U) | thread;
    if (const std::uint32_t* known = numbers_.find(key)) {
      return *known;
    }
    numbers_.set(key, static_cast<std::uint32_t>(list_.size()));
    list_.push_back({path, thread});
    return static_cast<std::uint32_t>(list_.size() - 1);
  }

  std::vector<Origin> list_;
  std::vector<std::uint32_t> recent_;
  NumberMap<std::uint32_t> numbers_;
  std::vector<std::uint32_t> changed_;
};

}  // namespace heapsmith::trace
