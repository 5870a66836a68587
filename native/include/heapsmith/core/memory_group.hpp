#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

#include "heapsmith/core/align.hpp"
#include "heapsmith/core/file_lines.hpp"
#include "heapsmith/core/text.hpp"

namespace heapsmith {

/// The process's memory cgroup, of either version. Any thread or signal handler may ask, inside `malloc` too:
/// nothing here allocates, waits, changes `errno` or keeps a descriptor.
class [[gnu::visibility("hidden")]] MemoryGroup {
 public:
  /// The bytes left before the nearest limit of the group or of an ancestor; `SIZE_MAX` if none can be read.
  /// File cache that is easily reclaimed counts as left. Each call reads a few files for each level.
  [[nodiscard, gnu::noinline]] static std::size_t headroom() noexcept {
    Place place = locate();
    if (place.top == kNowhere) {
      return SIZE_MAX;
    }
    std::size_t least = headroom_in(place, true);
    while (place.folder.size() > place.top) {
      place.folder.cut(place.folder.view().rfind('/'));
      least = std::min(least, headroom_in(place, false));
    }
    return least;
  }

  /// For tests: `folder` stands for `/`, and must outlive its use. Null is the real root.
  static void set_root(const char* folder) noexcept {
    root_ = folder != nullptr ? folder : "";
    ++roots_;
  }

 private:
  static constexpr std::size_t kNowhere = SIZE_MAX;
  /// Kubernetes, which has the longest names, needs about 300 bytes.
  static constexpr std::size_t kLongestPath = 768;

  class Path {
   public:
    [[nodiscard]] std::size_t size() const noexcept { return size_; }
    [[nodiscard]] std::string_view view() const noexcept { return {bytes_.data(), size_}; }
    void cut(std::size_t size) noexcept { size_ = std::min(size, size_); }

    /// False if it does not fit.
    bool add(std::string_view part) noexcept {
      if (part.size() >= kLongestPath - size_) {
        return false;
      }
      std::ranges::copy(part, bytes_.begin() + size_);
      size_ += part.size();
      return true;
    }

    /// The path of a file in this folder, which lasts until the next change; "" if it does not fit.
    const char* file(std::string_view name) noexcept {
      const std::size_t folder = size_;
      const bool fits = add(name);
      bytes_[size_] = '\0';
      size_ = folder;
      return fits ? bytes_.data() : "";
    }

   private:
    std::array<char, kLongestPath> bytes_{};
    std::size_t size_ = 0;
  };

  struct Place {
    Path folder;
    std::size_t top;    ///< the length of the highest folder in sight, or `kNowhere`
    std::uint64_t key;  ///< of the group's name, so that a move to another group shows
    bool version1;
  };

  /// The table of mounts can be long, so it is read again only when the process has changed group.
  [[gnu::noinline]] static Place locate() noexcept {
    Place place{{}, kNowhere, 0, false};
    Path group;
    if (!read_group(place, group)) {
      return place;
    }
    place.key = (roots_ * 2) + (place.version1 ? 1 : 0);
    for (const char letter : group.view()) {
      constexpr std::uint64_t kFnvPrime = 0x100000001b3;
      place.key = (place.key * kFnvPrime) ^ static_cast<unsigned char>(letter);
    }
    bool recalled = false;
    with_memory([&] {
      recalled = known_.key == place.key;
      if (recalled) {
        place = known_;
      }
    });
    if (!recalled && read_mounts(place, group.view())) {
      with_memory([&] { known_ = place; });
    }
    return place;
  }

  /// Whoever finds it in use does without.
  template <class Action>
  static void with_memory(Action action) noexcept {
    if (!in_use_.exchange(true, std::memory_order_acquire)) {
      action();
      in_use_.store(false, std::memory_order_release);
    }
  }

  static const char* under_root(Path& path, std::string_view name) noexcept {
    return path.add(root_.load()) ? path.file(name) : "";
  }

  static bool lists_memory(std::string_view list) noexcept {
    while (!list.empty()) {
      if (text::take_until(list, ',') == "memory") {
        return true;
      }
    }
    return false;
  }

  /// Where both versions are mounted, the controller is version 1's if that names it.
  [[gnu::noinline]] static bool read_group(Place& place, Path& group) noexcept {
    bool found = false;
    for_each_line<kLongestPath>(under_root(place.folder, "/proc/self/cgroup"), [&](std::string_view line) {
      const std::string_view number = text::take_until(line, ':');
      const std::string_view controllers = text::take_until(line, ':');
      if (!place.version1 && line.starts_with('/') &&
          (lists_memory(controllers) || (number == "0" && controllers.empty()))) {
        place.version1 = !controllers.empty();
        group.cut(0);
        found = group.add(line == "/" ? "" : line);
      }
    });
    place.folder.cut(0);
    return found;
  }

  /// Takes a letter off a name in the table of mounts, which writes a space as `\040`.
  static char take_letter(std::string_view& name) noexcept {
    const bool escaped = name.size() >= 4 && name[0] == '\\';
    const int letter = escaped ? ((name[1] & 7) << 6) | ((name[2] & 7) << 3) | (name[3] & 7) : name[0];
    name.remove_prefix(escaped ? 4 : 1);
    return static_cast<char>(letter);
  }

  /// The rest of the group's name, if it lies in the part of the tree that a mount shows. The names of groups
  /// outside the process's cgroup namespace start with `/..`.
  static std::optional<std::string_view> below(std::string_view shown, std::string_view group) noexcept {
    for (shown = shown == "/" ? "" : shown; !shown.empty(); group.remove_prefix(1)) {
      if (!group.starts_with(take_letter(shown))) {
        return std::nullopt;
      }
    }
    const bool inside = group.empty() || (group[0] == '/' && group != "/.." && !group.starts_with("/../"));
    return inside ? std::optional(group) : std::nullopt;
  }

  /// Picks the mount that shows the most ancestors, unless a later one covers it.
  [[gnu::noinline]] static bool read_mounts(Place& place, std::string_view group) noexcept {
    Path path;
    return for_each_line<2 * kLongestPath>(
        under_root(path, "/proc/self/mountinfo"), [&](std::string_view line) {
          const auto field = [&](int skipped) {
            for (; skipped > 0; --skipped) {
              text::take_until(line, ' ');
            }
            return text::take_until(line, ' ');
          };
          const auto rest = below(field(3), group);
          std::string_view point = field(0);
          while (!line.empty() && field(0) != "-") {
          }
          const std::string_view type = field(0);
          if (!rest || !(place.version1 ? type == "cgroup" && lists_memory(field(1)) : type == "cgroup2")) {
            return;
          }
          path.cut(0);
          bool fits = path.add(root_.load());
          while (fits && !point.empty()) {
            const char letter = take_letter(point);
            fits = path.add({&letter, 1});
          }
          const std::size_t top = path.size();
          const bool better = place.top == kNowhere || rest->size() > place.folder.size() - place.top ||
                              (top == place.top && place.folder.view().starts_with(path.view()));
          if (better && fits && path.add(*rest)) {
            place.folder = path;
            place.top = top;
          }
        });
  }

  /// Version 2 writes no limit as "max", and version 1 as a vast number.
  static std::optional<std::size_t> parse_bytes(std::string_view digits) noexcept {
    const auto bytes = text::parse_count(text::trimmed(digits));
    return bytes && *bytes < kMaxSize ? bytes : std::nullopt;
  }

  static std::optional<std::size_t> read_bytes(const char* file) noexcept {
    std::optional<std::size_t> bytes;
    for_each_line<32>(file, [&](std::string_view line) { bytes = parse_bytes(line); });
    return bytes;
  }

  [[gnu::noinline]] static std::size_t headroom_in(Place& place, bool own) noexcept {
    const bool old = place.version1;
    Path& folder = place.folder;
    std::size_t limit =
        read_bytes(folder.file(old ? "/memory.limit_in_bytes" : "/memory.max")).value_or(SIZE_MAX);
    if (!old) {
      limit = std::min(limit, read_bytes(folder.file("/memory.high")).value_or(SIZE_MAX));
    }
    std::size_t cache = 0;
    // Version 1 also tells of the limits of ancestors that a container cannot see.
    if (limit != SIZE_MAX || (old && own)) {
      for_each_line<kKiB>(folder.file("/memory.stat"), [&](std::string_view line) {
        const std::string_view name = text::take_until(line, ' ');
        if (name == (old ? "total_inactive_file" : "inactive_file")) {
          cache = parse_bytes(line).value_or(0);
        } else if (name == "hierarchical_memory_limit") {
          limit = std::min(limit, parse_bytes(line).value_or(SIZE_MAX));
        }
      });
    }
    if (limit == SIZE_MAX) {
      return SIZE_MAX;
    }
    const std::size_t used =
        read_bytes(folder.file(old ? "/memory.usage_in_bytes" : "/memory.current")).value_or(0);
    return limit - std::min(limit, used - std::min(used, cache));
  }

  static constinit inline std::atomic<const char*> root_{""};
  static constinit inline std::atomic<std::uint64_t> roots_{1};
  static constinit inline std::atomic<bool> in_use_{false};
  static Place known_;
};

inline constinit MemoryGroup::Place MemoryGroup::known_{};

}  // namespace heapsmith
