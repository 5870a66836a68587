#pragma once

#include <dlfcn.h>
#include <pthread.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cstdlib>
#include <cstring>
#include <optional>
#include <utility>

#include "heapsmith/brug/modes/anvil_mode.hpp"
#include "heapsmith/brug/modes/mode.hpp"
#include "heapsmith/brug/modes/mode_heap.hpp"
#include "heapsmith/brug/modes/package_files.hpp"
#include "heapsmith/core/usage.hpp"
#include "heapsmith/platform/message.hpp"
#include "heapsmith/platform/processor.hpp"

/// Null unless one of our libraries is preloaded; see preload/fork.hpp.
extern "C" [[gnu::weak, gnu::visibility("default")]] void heapsmith_loading_allocator(int on) noexcept;

namespace heapsmith::brug {

/// Opens an allocator's library for good, out of the global scope; or gives null, with the reason and
/// the remedy in `error`. It allocates, so it must not be called from inside `malloc`.
inline void* open_allocator(const char* path, Message& error) noexcept {
  // tcmalloc would otherwise move the break, which glibc moves too, under a lock of its own.
  if (std::strstr(path, "tcmalloc") != nullptr) {
    // Safe Rust must not race with a reader of the environment.
    if (linked_from != nullptr && !libc::has_one_thread() && std::getenv("TCMALLOC_SKIP_SBRK") == nullptr) {
      error << "it needs TCMALLOC_SKIP_SBRK=true; set that, or ask for it before a second thread starts";
      return nullptr;
    }
    setenv("TCMALLOC_SKIP_SBRK", "true", 0);
  }
  const auto announce =
      heapsmith_loading_allocator != nullptr ? heapsmith_loading_allocator : [](int) noexcept {};
  announce(1);
  void* library = dlopen(path, RTLD_NOW | RTLD_LOCAL | RTLD_NODELETE);
  announce(0);
  if (const char* reason = library == nullptr ? HEAPSMITH_LIBC(dlerror)() : nullptr) {
    error << reason;
    if (std::strstr(reason, "static TLS") != nullptr) {
      error << "; start the process with GLIBC_TUNABLES=glibc.rtld.optional_static_tls=4096";
    }
  }
  return library;
}

/// glibc, jemalloc, mimalloc and tcmalloc, each loaded on demand, and Anvil. Thread-safe.
class Libraries {
 public:
  AnvilMode anvil;

  [[nodiscard]] bool has(Mode mode) const noexcept {
    return is_library(mode) ? slots_[index_of(mode)].state == kReady : mode != Mode::anvil || anvil.started();
  }

  /// The path that the user has given for one of `kOutsiders`, or null.
  static const char* named_path(Mode mode) noexcept {
    const char* path = secure_getenv(source_of(mode).variable);
    return path != nullptr && *path != '\0' ? path : nullptr;
  }

  /// Requires `is_library(mode)` and `has(mode)`.
  [[nodiscard]] ModeHeap& operator[](Mode mode) noexcept { return slots_[index_of(mode)].heap; }

  /// Tries the path in HEAPSMITH_NAME; or else the package's copy, and then the system's.
  [[nodiscard]] bool load(Mode mode, Message& error) noexcept {
    if (mode == Mode::anvil) {
      anvil.start();
    }
    if (has(mode)) {
      return true;
    }
    // For a fork that begins while the library is loading: it runs no handler that is registered later.
    if (!guarded_) {
      guard_forks();
    }
    Message reason;
    void* library = open(mode, reason);
    if (library == nullptr || !LibraryHeap().bind(library)) {
      error << "cannot load " << name_of(mode) << ": "
            << (library == nullptr ? reason.text() : "it is not an allocator");
      return false;
    }
    // No lock is held around the loader, which allocates and registers fork handlers.
    const ModeHeap::Binding binding(library);
    guard_forks();
    Slot& slot = slots_[index_of(mode)];
    // The process is named, so that a child does not wait for a thread that the fork left behind.
    const int self = getpid();
    for (int state = slot.state; state != kReady; state = slot.state) {
      if (state != self && slot.state.compare_exchange_strong(state, self)) {
        slot.heap.assign(binding);
        slot.state = kReady;
      }
      processor::pause();
    }
    return true;
  }

  /// glibc speaks for itself.
  void add_usage(Usage& usage) noexcept {
    for (const Mode mode : kOutsiders) {
      usage.live += has(mode) ? (*this)[mode].live_bytes() : 0;
    }
    anvil.add_usage(usage);
  }

 private:
  static constexpr int kAbsent = 0;
  static constexpr int kReady = -1;

  struct Slot {
    ModeHeap heap;
    std::atomic<int> state{kAbsent};  ///< or the process that is filling `heap`
  };

  struct Source {
    const char* variable;
    std::array<const char*, 2> sonames;
  };

  static constexpr std::array<Source, 3> kSources{{
      {"HEAPSMITH_JEMALLOC", {"libjemalloc.so.2", "libjemalloc.so"}},
      {"HEAPSMITH_MIMALLOC", {"libmimalloc.so.3", "libmimalloc.so.2"}},
      {"HEAPSMITH_TCMALLOC", {"libtcmalloc_minimal.so.4", "libtcmalloc.so.4"}},
  }};

  static const Source& source_of(Mode mode) noexcept {
    return kSources[index_of(mode) - index_of(Mode::jemalloc)];
  }

  /// With no library of ours to order them, an allocator that is loaded late has outer fork handlers, so
  /// those of other libraries run while it holds its locks. These keep this thread's allocations away from
  /// it, and so must be in place before any thread can use it. They may be registered any number of times.
  static void guard_forks() noexcept {
    if (heapsmith_loading_allocator == nullptr) {
      pthread_atfork(enter_fork, leave_fork, leave_fork);
    }
    guarded_ = true;
  }

  static void enter_fork() noexcept {
    if (fork_depth_++ == 0) {
      scope_before_fork_ = std::exchange(thread_scope, Mode::plain);
    }
  }

  static void leave_fork() noexcept {
    if (--fork_depth_ == 0) {
      thread_scope = scope_before_fork_;
    }
  }

  static constinit inline std::atomic<bool> guarded_{false};
  static inline HEAPSMITH_THREAD_LOCAL int fork_depth_ = 0;
  static inline HEAPSMITH_THREAD_LOCAL std::optional<Mode> scope_before_fork_;

  static void* open(Mode mode, Message& reason) noexcept {
    if (!libc::load_libdl()) {
      reason << "this glibc needs libdl.so.2 for that, and it does not load";
      return nullptr;
    }
    if (mode == Mode::glibc) {
      return open_allocator("libc.so.6", reason);
    }
    const Source& source = source_of(mode);
    if (const char* chosen = named_path(mode)) {
      return open_allocator(chosen, reason);
    }
    // One that the program has already must not be loaded a second time.
    for (const char* soname : source.sonames) {
      if (void* library = dlopen(soname, RTLD_NOW | RTLD_NOLOAD)) {
        return library;
      }
    }
    // The package's copy may be too new for this system. The first failure is the one to report.
    Path path{};
    void* library = find_vendored(name_of(mode), path) ? open_allocator(path.data(), reason) : nullptr;
    for (const char* soname : source.sonames) {
      if (Message later; library == nullptr) {
        library = open_allocator(soname, reason.text().empty() ? reason : later);
      }
    }
    reason << "; or install it, or set " << source.variable << " to its path";
    return library;
  }

  std::array<Slot, index_of(Mode::anvil)> slots_{};
};

}  // namespace heapsmith::brug
