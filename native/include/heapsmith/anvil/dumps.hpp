#pragma once

#include <fcntl.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <string_view>

#include "heapsmith/anvil.hpp"
#include "heapsmith/anvil/introspection.hpp"

namespace heapsmith::anvil {

/// Writes the statistics and a snapshot as a limit comes near, so that they outlast a kill. Thread-safe.
class [[gnu::visibility("hidden")]] Dumps {
 public:
  /// Requires that no other thread is using the heap.
  [[gnu::cold]] static void start(std::string_view folder) noexcept {
    // The program may change its directory, and write over its environment.
    if (std::array<char, 512> here{};
        !folder.starts_with('/') && extra_call(SYS_getcwd, here.data(), here.size()) > 0) {
      folder_ << here.data() << "/";
    }
    folder_ << folder;
    publish_state(ANVIL_DUMPING_ARMED);
    if (const long error = extra_call(SYS_faccessat, AT_FDCWD, folder_.c_str(), W_OK | X_OK);
        error != 0 && error != -ENOSYS) {
      warn("is no folder that this process can write to; create it, or choose another");
      publish_state(ANVIL_DUMPING_FAILED);
    }
    armed_ = true;
  }

  /// For the child of a fork. The levels that have been reached stay so, or each new worker would write one.
  static void start_over() noexcept {
    if (armed_) {
      std::ranges::for_each(times_, [](SharedGauge& times) { times.set(0); });
      tries_.set(0);
      publish(record().facts.dumps, 0);
    }
  }

  [[nodiscard]] static bool are_armed() noexcept { return armed_; }

  /// Comes before the heap gives `coming` bytes: the program may fill those with no further call.
  [[gnu::noinline]] static void look(std::size_t coming) noexcept {
    const std::uint64_t now_ms = host::coarse_milliseconds();
    const std::size_t taken = AnvilHeap::slots().bytes_taken();
    if (now_ms >= next_ms_.value() || taken >= next_taken_.value()) {
      next_ms_.set(now_ms + kStepMs);
      next_taken_.set(taken + kStep);
    } else if (coming < kStep) {
      return;
    }
    const std::size_t percent = AnvilHeap::slots().fullness(coming);
    const auto reached = static_cast<std::size_t>(
        std::ranges::count_if(kLevels, [=](std::size_t level) { return percent >= level; }));
    const std::size_t before = reached_.value();
    if (percent < kCalm) {
      reached_.set(0);
    } else if (reached > before && reached_.replace(before, reached) &&
               times_[reached - 1].add(1) < kMostAtLevel) {
      write();
    }
  }

 private:
  using Name = BasicMessage<64>;

  /// Percentages of the limit. Each has its own count, so a heap that hovers at one leaves the others theirs.
  static constexpr std::array<std::size_t, 3> kLevels{80, 90, 97};
  static constexpr std::size_t kMostAtLevel = 2;
  /// Below this, the levels count again.
  static constexpr std::size_t kCalm = 70;
  /// Between looks: little against any limit, and the time between readings of a cgroup.
  static constexpr std::size_t kStep = 256 * kKiB;
  static constexpr std::uint64_t kStepMs = 100;
  /// From all processes: a service that forks or restarts must not fill the disk.
  static constexpr std::size_t kMostFiles = 200;
  static constexpr std::string_view kPrefix = "anvil-";

  [[gnu::cold, gnu::noinline]] static void warn(std::string_view trouble) noexcept {
    (Message() << "anvil: ANVIL_DUMP_DIR: " << folder_.text() << " " << trouble).send();
  }

  static void publish_state(anvil_dumping state) noexcept { publish(record().facts.dumping, state); }

  [[gnu::cold, gnu::noinline]] static void write() noexcept {
    const int error = with_own_stats([](const inspect::Process& process, const anvil_stats& stats) {
      const long folder =
          system_call(SYS_openat, AT_FDCWD, folder_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
      if (folder < 0) {
        return static_cast<int>(-folder);
      }
      const int failure = files_in(folder) >= kMostFiles ? EMLINK : write_in(folder, process, stats);
      system_call(SYS_close, folder);
      return failure;
    });
    publish_state(error == 0 ? ANVIL_DUMPING_ARMED : ANVIL_DUMPING_FAILED);
    if (error == 0) {
      std::atomic_ref(record().facts.dumps).fetch_add(1);
    } else {
      warn(trouble_of(error));
    }
  }

  static std::string_view trouble_of(int error) noexcept {
    switch (error) {
      case EMLINK:
        return "has 200 of Anvil's files, so no more are written; move them away";
      case EMFILE:
      case ENFILE:
        return "got no dump for want of descriptors; raise `ulimit -n`";
      case ENOSYS:
      case ENOMEM:
      case inspect::kDamaged:
        return "got no dump, for want of memory or under a seccomp filter; use `heapsmith stats` from "
               "outside";
      default:
        return "cannot be written to; give it room, and let the process's user write there";
    }
  }

  /// The first process of a container always has the same number, so the name has the time too.
  static int write_in(long folder, const inspect::Process& process, const anvil_stats& stats) noexcept {
    Name stem;
    stem << kPrefix << host::seconds_since_1970() << "-" << std::uint64_t{process.number()} << "-"
         << tries_.add(1) + 1;
    const auto fill = [&](std::string_view ending, auto write) {
      Name name = stem;
      name << ending;
      const long file =
          system_call(SYS_openat, folder, name.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
      if (file < 0) {
        return static_cast<int>(-file);
      }
      const int error = write(process, stats, static_cast<int>(file));
      system_call(SYS_close, file);
      if (error != 0) {
        system_call(SYS_unlinkat, folder, name.c_str(), 0);
      }
      return error;
    };
    const int error = fill(".json", inspect::StatsJson::write);
    return error != 0 || stats.sample == 0
               ? error
               : fill(".trace", [](auto&&... all) { return write_snapshot(all...); });
  }

  static std::size_t files_in(long folder) noexcept {
    // Where the kernel's entries have their length and their name.
    constexpr std::size_t kLength = 16;
    constexpr std::size_t kName = 19;
    alignas(8) std::array<char, 2 * kKiB> entries{};
    std::size_t count = 0;
    for (long size = 0; (size = system_call(SYS_getdents64, folder, entries.data(), entries.size())) > 0;) {
      std::uint16_t length = 0;
      for (std::size_t offset = 0; offset < static_cast<std::size_t>(size); offset += length) {
        std::memcpy(&length, &entries[offset + kLength], sizeof length);
        count += std::string_view(&entries[offset + kName]).starts_with(kPrefix) ? 1 : 0;
      }
    }
    return count;
  }

  static constinit inline bool armed_ = false;
  static constinit inline BasicMessage<kKiB> folder_;
  static constinit inline SharedGauge next_ms_;
  static constinit inline SharedGauge next_taken_;
  static constinit inline SharedGauge tries_;
  static constinit inline SharedGauge reached_;  ///< how many of the levels
  static constinit inline std::array<SharedGauge, kLevels.size()> times_{};
};

}  // namespace heapsmith::anvil
