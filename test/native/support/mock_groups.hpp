#pragma once

#include <doctest.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <string>

#include "heapsmith/platform/control_group.hpp"

namespace test {

/// A temporary folder that `ControlGroup` takes for `/` while this lives.
class MockGroups {
 public:
  static constexpr const char* kVersion2 = "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n";

  /// The texts of `/proc/self/cgroup` and `/proc/self/mountinfo`.
  explicit MockGroups(const std::string& groups, const std::string& mounts = kVersion2)
      : root_(std::filesystem::temp_directory_path() / "heapsmith-groups-XXXXXX") {
    REQUIRE(mkdtemp(root_.data()) != nullptr);
    write("/proc/self/cgroup", groups);
    write("/proc/self/mountinfo", mounts);
    heapsmith::ControlGroup::set_root(root_.c_str());
  }
  MockGroups(const MockGroups&) = delete;
  MockGroups& operator=(const MockGroups&) = delete;

  ~MockGroups() {
    heapsmith::ControlGroup::set_root(nullptr);
    std::filesystem::remove_all(root_);
  }

  void write(const std::string& file, const std::string& text) const {
    std::filesystem::create_directories(std::filesystem::path(root_ + file).parent_path());
    std::ofstream(root_ + file) << text;
  }

  /// Writes a number to a file under `/sys/fs/cgroup`. A group that has a limit on memory has a usage too.
  void set(const std::string& file, std::size_t bytes) const {
    const std::string group = "/sys/fs/cgroup/" + file.substr(0, file.rfind('/') + 1);
    for (const char* usage : {"memory.current", "memory.usage_in_bytes"}) {
      if (!std::filesystem::exists(root_ + group + usage)) {
        write(group + usage, "0\n");
      }
    }
    write("/sys/fs/cgroup/" + file, std::to_string(bytes) + "\n");
  }

  void remove(const std::string& file) const { std::filesystem::remove_all(root_ + file); }

 private:
  std::string root_;
};

}  // namespace test
