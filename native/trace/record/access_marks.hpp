#pragma once

#include <sys/mman.h>

#include <atomic>
#include <cstdint>
#include <string_view>

#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace {

/// Stores to fixed addresses, by which the recorder's events show among the accesses that valgrind lists.
class AccessMarks {
 public:
  /// False if the process is not under valgrind.
  bool start(char** environment) noexcept {
    while (*environment != nullptr && !std::string_view(*environment).starts_with("LD_PRELOAD=")) {
      ++environment;
    }
    if (*environment == nullptr ||
        std::string_view(*environment).find("vgpreload") == std::string_view::npos) {
      return false;
    }
    on_ = system_call(SYS_mmap, kEventMark, kPageSize, PROT_WRITE | PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS,
                      -1, 0) == kEventMark;
    return true;
  }

  [[nodiscard]] bool are_on() const noexcept { return on_; }

  /// Requires that the event is in the trace.
  void note_event() const noexcept {
    if (on_) {
      mark(kEventMark);
    }
  }

  /// Around a realloc, whose copying is no access of the program's. The mark shows whether any thread is in
  /// one.
  void toggle_busy() noexcept {
    if (on_) [[unlikely]] {
      if (busy_ ? busy_threads_.fetch_sub(1) == 1 : busy_threads_.fetch_add(1) == 0) {
        mark(kBusyMark);
      }
    }
    busy_ = !busy_;
  }

 private:
  static void mark(std::uint64_t address) noexcept {
    *reinterpret_cast<volatile char*>(address) = 1;  // NOLINT(performance-no-int-to-ptr)
  }

  static inline HEAPSMITH_THREAD_LOCAL bool busy_ = false;
  bool on_ = false;
  std::atomic<int> busy_threads_ = 0;
};

}  // namespace heapsmith::trace
