#include "heapsmith/platform/memory_group.hpp"

#include <doctest.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <string>
#include <thread>

#include "heapsmith/platform/task_limits.hpp"
#include "support/mock_groups.hpp"

namespace {

using heapsmith::MemoryGroup;
using heapsmith::TaskLimits;
using test::MockGroups;

constexpr std::size_t kUnlimitedInVersion1 = 9223372036854771712U;
constexpr const char* kHybridMounts =
    "33 32 0:30 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
    "36 32 0:33 / /sys/fs/cgroup/memory rw shared:9 master:2 - cgroup cgroup rw,blkio,memory\n"
    "41 32 0:38 / /sys/fs/cgroup/named rw - cgroup cgroup rw,name=memory\n"
    "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n";

TEST_CASE("memory group: version 2 has the nearer of two limits, and cache that can be reclaimed is room") {
  const MockGroups tree("0::/app\n");
  tree.write("/sys/fs/cgroup/app/memory.max", "max\n");
  tree.write("/sys/fs/cgroup/app/memory.high", "max\n");
  tree.set("app/memory.current", 300);
  CHECK(MemoryGroup::headroom() == SIZE_MAX);
  tree.set("app/memory.max", 1000);
  CHECK(MemoryGroup::headroom() == 700);
  tree.set("app/memory.high", 800);
  CHECK(MemoryGroup::headroom() == 500);
  tree.set("app/memory.current", 900);
  CHECK(MemoryGroup::headroom() == 0);
  tree.write(
      "/sys/fs/cgroup/app/memory.stat",
      "anon 1\nshmem 7\ninactive_file 250\nactive_file 50\nslab_reclaimable 20\nslab_unreclaimable 9\n");
  CHECK(MemoryGroup::headroom() == 220);
  tree.set("app/memory.current", 200);
  CHECK(MemoryGroup::headroom() == 800);
}

TEST_CASE("memory group: the ancestor with the least room decides, up to the top of the mount") {
  const MockGroups tree("0::/a/b:c/d\n");
  tree.write("/sys/fs/memory.max", "1\n");
  tree.set("a/other/memory.max", 1);
  tree.set("a/b:c/d/memory.max", 1000);
  tree.set("a/b:c/d/memory.current", 100);
  CHECK(MemoryGroup::headroom() == 900);
  tree.set("a/memory.max", 5000);
  tree.set("a/memory.current", 4600);
  CHECK(MemoryGroup::headroom() == 400);
  tree.set("memory.max", 9000);
  tree.set("memory.current", 8990);
  CHECK(MemoryGroup::headroom() == 10);
}

TEST_CASE("memory group: version 1 has the controller where both are mounted") {
  for (const char* groups : {"5:cpu:/x\n4:blkio,memory:/a/b\n0::/x\n", "0::/x\n4:blkio,memory:/a/b"}) {
    const MockGroups tree(groups, kHybridMounts);
    tree.set("unified/x/memory.max", 1);
    tree.set("memory/a/b/memory.limit_in_bytes", kUnlimitedInVersion1);
    tree.set("memory/a/b/memory.usage_in_bytes", 100);
    CHECK(MemoryGroup::headroom() == SIZE_MAX);
    tree.set("memory/a/memory.limit_in_bytes", 1000);
    tree.set("memory/a/memory.usage_in_bytes", 600);
    tree.write("/sys/fs/cgroup/memory/a/memory.stat",
               "inactive_file 5\ntotal_inactive_file 50\ntotal_active_file 10\n");
    CHECK(MemoryGroup::headroom() == 460);
  }
  const MockGroups tree("5:cpu:/a\n3:name=memory:/a\n0::/x\n", kHybridMounts);
  tree.set("unified/x/memory.max", 77);
  CHECK(MemoryGroup::headroom() == 77);
}

TEST_CASE("memory group: inside a container") {
  SUBCASE("with a cgroup namespace") {
    const MockGroups tree("0::/\n");
    tree.set("memory.max", 1000);
    CHECK(MemoryGroup::headroom() == 1000);
    tree.write("/proc/self/cgroup", "0::/../outside\n");
    CHECK(MemoryGroup::headroom() == SIZE_MAX);
  }
  SUBCASE("with its own group mounted, and a limit out of sight") {
    const MockGroups tree(
        "4:memory:/docker/a b/job\n",
        "1 0 0:3 /docker/a /mnt rw - cgroup cgroup rw,memory\n"
        "2 0 0:3 /docker/a\\040b /sys/fs/cgroup/my\\040memory ro - cgroup cgroup rw,memory\n");
    tree.write("/mnt/memory.limit_in_bytes", "1\n");
    tree.set("my memory/memory.limit_in_bytes", 1000);
    tree.set("my memory/job/memory.usage_in_bytes", 100);
    CHECK(MemoryGroup::headroom() == 1000);
    tree.write("/sys/fs/cgroup/my memory/job/memory.stat", "hierarchical_memory_limit 600\n");
    CHECK(MemoryGroup::headroom() == 500);
  }
  SUBCASE("with a narrower mount elsewhere") {
    const MockGroups tree("0::/a/b\n",
                          std::string(MockGroups::kVersion2) + "2 0 0:3 /a/b /mnt rw - cgroup2 none rw\n");
    tree.set("a/memory.max", 300);
    CHECK(MemoryGroup::headroom() == 300);
  }
  SUBCASE("with a narrower mount on top") {
    const MockGroups tree(
        "0::/a/b\n", std::string(MockGroups::kVersion2) + "2 0 0:3 /a /sys/fs/cgroup rw - cgroup2 none rw\n");
    tree.set("b/memory.max", 200);
    CHECK(MemoryGroup::headroom() == 200);
  }
}

TEST_CASE("memory group: follows a move, and otherwise reads the mounts once") {
  const MockGroups tree("0::/a\n");
  tree.set("a/memory.max", 100);
  tree.set("b/memory.max", 200);
  CHECK(MemoryGroup::headroom() == 100);
  tree.remove("/proc/self/mountinfo");
  CHECK(MemoryGroup::headroom() == 100);
  tree.write("/proc/self/cgroup", "0::/b\n");
  CHECK(MemoryGroup::headroom() == SIZE_MAX);
  tree.write("/proc/self/mountinfo", MockGroups::kVersion2);
  CHECK(MemoryGroup::headroom() == 200);
}

TEST_CASE("memory group: finds its mount among many, and long ones") {
  std::string mounts;
  for (std::size_t length = 1; length < 5000; length += 61) {
    mounts += "1 0 0:1 / / rw - overlay overlay lowerdir=" + std::string(length, 'x') + "\n";
  }
  const MockGroups tree("0::/a\n", mounts + MockGroups::kVersion2 + mounts);
  tree.set("a/memory.max", 100);
  CHECK(MemoryGroup::headroom() == 100);
}

TEST_CASE("memory group: a garbled, empty or missing file sets no limit, and leaves no trace") {
  const int next_descriptor = dup(0);
  close(next_descriptor);
  const std::string long_name = "0::/" + std::string(750, 'a');
  for (const std::string file :
       {"/proc/self/cgroup", "/proc/self/mountinfo", "/sys/fs/cgroup/a/memory.max"}) {
    for (const std::string& text :
         {std::string(), std::string("\n\n"), std::string("-5\n"), std::string("12x\n"),
          std::string("0::\n::\n4:memory\n"), std::string("1 2 3 \\0 \\ - cgroup2"), std::string(9, '\0'),
          std::string(25, '9'), std::string(9000, '7'), long_name}) {
      const MockGroups tree("0::/a\n");
      tree.set("a/memory.max", 100);
      tree.write(file, text);
      CHECK_MESSAGE(MemoryGroup::headroom() == SIZE_MAX, file, ": ", text);
      tree.remove(file);
      errno = EDOM;
      const auto room = MemoryGroup::headroom();
      const int error = errno;
      CHECK(room == SIZE_MAX);
      CHECK(error == EDOM);
    }
  }
  CHECK(dup(0) == next_descriptor);
  close(next_descriptor);
}

TEST_CASE("memory group: a reading that fails is unknown") {
  const MockGroups tree("0::/a\n");
  tree.set("a/memory.max", 100);
  CHECK(MemoryGroup::headroom() == 100);
  SUBCASE("a garbled usage") { tree.write("/sys/fs/cgroup/a/memory.current", "many\n"); }
  SUBCASE("no usage") { tree.remove("/sys/fs/cgroup/a/memory.current"); }
  SUBCASE("figures that cannot be read") { tree.write("/sys/fs/cgroup/a/memory.stat/folder", ""); }
  SUBCASE("a limit that cannot be read") { tree.write("/sys/fs/cgroup/a/memory.high/folder", ""); }
  CHECK(MemoryGroup::headroom() == std::nullopt);
}

TEST_CASE("task limits: distant only with room for many more, in the group and above it") {
  const MockGroups tree("0::/a/b\n");
  // A tight `ulimit -u` leaves nothing for the group to decide.
  const bool plenty = TaskLimits::are_distant() == true;
  const auto with = [&](const char* group, std::size_t limit, std::size_t used) {
    tree.set(std::string(group) + "/pids.max", limit);
    tree.set(std::string(group) + "/pids.current", used);
    return TaskLimits::are_distant();
  };
  CHECK(with("a/b", 2, 1) == false);
  CHECK(with("a/b", 100, 68) == false);
  CHECK(with("a/b", 100, 67) == plenty);
  CHECK(with("a", 4000, 3000) == false);
  CHECK(with("a", 4000, 2999) == plenty);
  tree.remove("/sys/fs/cgroup/a/pids.current");
  CHECK(TaskLimits::are_distant() != true);
}

TEST_CASE("memory group: threads may ask at once") {
  const MockGroups tree("0::/a\n");
  tree.set("a/memory.max", 100);
  std::atomic<int> right{0};
  const auto ask = [&] {
    for (int turn = 0; turn < 100; ++turn) {
      right += MemoryGroup::headroom() == 100 ? 1 : 0;
    }
  };
  {
    const std::jthread first(ask);
    const std::jthread second(ask);
  }
  CHECK(right == 200);
}

}  // namespace
