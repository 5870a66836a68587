#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>
#include <utility>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/file_lines.hpp"
#include "heapsmith/platform/hash.hpp"
#include "heapsmith/platform/text.hpp"

namespace heapsmith {

/// Finds the process's cgroup for one controller, of either version, and reads its files and its ancestors'.
/// Any thread or signal handler may ask, and inside `malloc` on an `Errand`: nothing here allocates, waits,
/// changes `errno` or keeps a descriptor. It is all zeroes at first.
class [[gnu::visibility("hidden")]] ControlGroup {
 public:
  /// The least that `room_in(group)` gives for the process's group and for each one above it, while the files
  /// of `group` are that one's. `SIZE_MAX` if there is no such group, and nothing if a reading has failed.
  /// Each object must serve one `controller`.
  template <class RoomIn>
  [[nodiscard]] std::optional<std::size_t> least_room(std::string_view controller, RoomIn room_in) noexcept {
    // Whoever finds this one in use, as the child of a fork may for good, makes another.
    if (in_use_.exchange(true, std::memory_order_acquire)) {
      return ControlGroup().walk(controller, room_in);
    }
    const auto least = walk(controller, room_in);
    in_use_.store(false, std::memory_order_release);
    return least;
  }

  [[nodiscard]] bool is_version1() const noexcept { return version1_; }
  [[nodiscard]] bool is_own() const noexcept { return folder_.size() == place_.size(); }

  /// `name` starts with a slash. A file that is absent has no lines.
  template <class Visit>
  void for_each_line(std::string_view name, Visit visit) noexcept {
    read(folder_.file(name), visit);
  }

  /// Version 2 writes no limit as "max", and version 1 as a vast number.
  [[nodiscard]] static std::optional<std::size_t> parse(std::string_view digits) noexcept {
    const auto number = text::parse_count(text::trimmed(digits));
    return number && *number < kMaxSize ? number : std::nullopt;
  }

  [[nodiscard]] std::size_t limit(std::string_view name) noexcept { return number(name).value_or(SIZE_MAX); }

  /// For a figure without which the reading has failed.
  [[nodiscard]] std::size_t usage(std::string_view name) noexcept {
    const auto used = number(name);
    failed_ = failed_ || !used;
    return used.value_or(0);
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

  template <class RoomIn>
  std::optional<std::size_t> walk(std::string_view controller, RoomIn room_in) noexcept {
    failed_ = false;
    std::size_t least = SIZE_MAX;
    for (bool more = locate(controller); more; more = go_up()) {
      least = std::min(least, room_in(*this));
    }
    return failed_ ? std::nullopt : std::optional(least);
  }

  template <class Visit>
  bool read(const char* path, Visit visit) noexcept {
    const Reading reading = read_lines(line_, path, visit);
    failed_ = failed_ || reading == Reading::failed;
    return reading == Reading::whole;
  }

  std::optional<std::size_t> number(std::string_view name) noexcept {
    std::optional<std::size_t> found;
    for_each_line(name, [&](std::string_view line) { found = parse(line); });
    return found;
  }

  bool go_up() noexcept {
    const bool has_parent = folder_.size() > top_;
    folder_.cut(folder_.view().rfind('/'));
    return has_parent;
  }

  /// The table of mounts can be long, so it is read again only when the process has changed group.
  bool locate(std::string_view controller) noexcept {
    if (!read_group(controller) || failed_) {
      return false;
    }
    std::uint64_t key = (roots_ * 2) + (version1_ ? 1 : 0);
    for (const char letter : name_.view()) {
      key = hash_step(key, static_cast<unsigned char>(letter));
    }
    if (key != key_) {
      bool whole = read_mounts("/proc/self/mountinfo", controller);
      // Once the first thread has ended, the process has no such table.
      if (std::exchange(failed_, false)) {
        whole = read_mounts("/proc/thread-self/mountinfo", controller) ||
                read_mounts(ProcPath::of_own_thread("/mountinfo").text(), controller);
        failed_ = !whole;
      }
      key_ = whole ? key : 0;
    }
    folder_ = place_;
    return top_ != kNowhere;
  }

  const char* under_root(std::string_view name) noexcept {
    folder_.cut(0);
    return folder_.add(root_.load()) ? folder_.file(name) : "";
  }

  static bool lists(std::string_view list, std::string_view controller) noexcept {
    while (!list.empty()) {
      if (text::take_until(list, ',') == controller) {
        return true;
      }
    }
    return false;
  }

  /// Where both versions are mounted, the controller is version 1's if that names it.
  bool read_group(std::string_view controller) noexcept {
    bool found = false;
    version1_ = false;
    read(under_root("/proc/self/cgroup"), [&](std::string_view line) {
      const std::string_view number = text::take_until(line, ':');
      const std::string_view controllers = text::take_until(line, ':');
      if (!version1_ && line.starts_with('/') &&
          (lists(controllers, controller) || (number == "0" && controllers.empty()))) {
        version1_ = !controllers.empty();
        name_.cut(0);
        found = name_.add(line == "/" ? "" : line);
      }
    });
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
  bool read_mounts(std::string_view file, std::string_view controller) noexcept {
    top_ = kNowhere;
    return read(under_root(file), [&](std::string_view line) {
      const auto field = [&](int skipped) {
        for (; skipped > 0; --skipped) {
          text::take_until(line, ' ');
        }
        return text::take_until(line, ' ');
      };
      const auto rest = below(field(3), name_.view());
      std::string_view point = field(0);
      while (!line.empty() && field(0) != "-") {
      }
      const std::string_view type = field(0);
      if (!rest || !(version1_ ? type == "cgroup" && lists(field(1), controller) : type == "cgroup2")) {
        return;
      }
      folder_.cut(0);
      bool fits = folder_.add(root_.load());
      while (fits && !point.empty()) {
        const char letter = take_letter(point);
        fits = folder_.add({&letter, 1});
      }
      const std::size_t top = folder_.size();
      const bool better = top_ == kNowhere || rest->size() > place_.size() - top_ ||
                          (top == top_ && place_.view().starts_with(folder_.view()));
      if (better && fits && folder_.add(*rest)) {
        place_ = folder_;
        top_ = top;
      }
    });
  }

  static constinit inline std::atomic<const char*> root_{""};
  static constinit inline std::atomic<std::uint64_t> roots_{1};

  /// Guards what follows.
  std::atomic<bool> in_use_{false};
  bool version1_ = false;
  bool failed_ = false;
  std::uint64_t key_ = 0;  ///< of the name that `place_` was found for
  std::size_t top_ = 0;    ///< the length of the highest folder in sight, or `kNowhere`
  Path name_;              ///< of the process's group
  Path place_;             ///< its folder
  Path folder_;            ///< the one that is being read
  std::array<char, 2 * kLongestPath> line_{};
};

}  // namespace heapsmith
