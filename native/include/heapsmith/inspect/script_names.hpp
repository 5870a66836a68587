#pragma once

#include <sys/stat.h>

#include <array>
#include <cstdint>
#include <string_view>

#include "heapsmith/inspect/process.hpp"
#include "heapsmith/trace/perf_map.hpp"

namespace heapsmith::inspect {

/// The names of a process's generated code, as they were at some time, if it keeps a perf map.
class ScriptNames {
 public:
  explicit ScriptNames(const Process& process) noexcept {
    file_ = open(process, process);
    std::array<char, 2> start{};
    system_call(SYS_pread64, file_, start.data(), start.size(), 0);
    is_written_anew_ = std::string_view(start.data(), start.size()) == "0x";
    // A forked worker's map lacks the code that its parent ran.
    const auto parent = static_cast<std::uint32_t>(exists() ? process.status("PPid") : 0);
    const ProcPath folder("/proc/", parent, "");
    if (const long parents = parent != 0 ? open(process, Process(parent, folder.text(), -1)) : -1;
        parents >= 0) {
      map_.read(parents);
      map_.rewind();
      system_call(SYS_close, parents);
    }
  }

  ScriptNames(const ScriptNames&) = delete;
  ScriptNames& operator=(const ScriptNames&) = delete;
  ~ScriptNames() { system_call(SYS_close, file_); }

  [[nodiscard]] bool exists() const noexcept { return file_ >= 0; }

  /// Goes on to when the file had that length, or after 0 to now. True if stacks must be defined anew.
  bool advance(std::uint64_t length) noexcept {
    const bool replaced = map_.read(file_, length == 0 || is_written_anew_ ? UINT64_MAX : length);
    if (replaced) {
      map_.forget_definitions();
    }
    return replaced;
  }

  template <class Sink>
  void define(std::uint64_t address, Sink& sink) noexcept {
    map_.define(address, sink);
  }

 private:
  /// The map of `owner`, which has its number in its own namespace, as `process` sees it.
  static long open(const Process& process, const Process& owner) noexcept {
    const std::size_t inner = owner.status("NSpid");
    Process::Path path = process.path_of("root");
    path << trace::PerfMap::path_of(inner != 0 ? static_cast<std::uint32_t>(inner) : owner.number()).text();
    return system_call(SYS_openat, AT_FDCWD, path.c_str(), trace::PerfMap::kOpenFlags);
  }

  trace::PerfMap map_;
  long file_ = -1;
  bool is_written_anew_ = false;  ///< as a JVM's is, each time that it is asked for
};

}  // namespace heapsmith::inspect
