#pragma once

// One fork protocol for every allocator in the process.
//
// glibc takes its own heap's locks last of all, when no other thread can be holding a lock that the fork
// needs and waiting for memory. A fork handler runs earlier than that, and in an order that depends on which
// library started first. So the first of our libraries wraps the registration of handlers: it keeps those of
// allocators, its own included, and runs them from one handler that it has registered before any other.
// That handler first takes the locks of libc under which libc allocates.

#include <algorithm>
#include <array>
#include <cstdio>
#include <cstring>
#include <optional>
#include <ranges>
#include <span>
#include <string_view>

#include "heapsmith/platform/filters.hpp"
#include "heapsmith/platform/lock.hpp"
#include "heapsmith/platform/signals.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::preload {

class [[gnu::visibility("hidden")]] Fork {
 public:
  using Handler = void (*)();

  /// `pthread_atfork`; under glibc, `__register_atfork`, which is behind that.
  [[gnu::cold]] static int add(Handler prepare, Handler parent, Handler child, void* library) noexcept {
    start();
    if (const auto allocator = as_allocator(prepare, parent, child); allocator && keep(*allocator)) {
      return 0;
    }
    // libc may grow its list under a lock that `fork` takes again after each handler. musl and glibc
    // before 2.36 hold that lock throughout, and the gate would come in the wrong order.
    const auto in_libc = [&] { return register_.load()(prepare, parent, child, library); };
    return libc::is_glibc_from("2.36") ? gate_.around(in_libc) : in_libc();
  }

  /// Since glibc 2.41, `fork` takes a lock after the handlers under which `popen` allocates. Before 2.29,
  /// `popen` itself runs the handlers, and the gate would come in the wrong order.
  static FILE* popen(const char* command, const char* mode) noexcept {
    auto* next = popen_.get();
    return libc::is_glibc_from("2.41") ? gate_.around([&] { return next(command, mode); })
                                       : next(command, mode);
  }

  /// For musl, whose `fork` takes the lock of the list of streams after the handlers. Flushing them all holds
  /// that, while it waits for a stream under whose lock another thread may allocate.
  static int flush(FILE* stream) noexcept {
    auto* next = flush_.get();
    if (stream != nullptr) {
      return next(stream);
    }
    // musl waits for these two with no such lock, so they should not hold up a fork.
    const int standard = next(stdout) | next(stderr);
    return standard | gate_.around([&] { return next(nullptr); });
  }

  /// While this is on, the libraries that this thread loads stay for good, so their handlers can be kept.
  static void set_loading_allocator(bool on) noexcept { loading_allocator_ = on; }

 private:
  /// musl's takes only the first three.
  using Register = int(Handler, Handler, Handler, void*);

  struct Allocator {
    Handler prepare;
    Handler parent;
    Handler child;
    std::size_t position;  ///< among the loaded objects; an allocator rests on later ones, so it locks first
    bool only_locks;       ///< its handlers have nothing to do in a process with one thread
  };

  /// A recorder, a stack of ours, and the allocators of Brug's modes. Any more go to libc.
  static constexpr std::size_t kMostAllocators = 16;

  /// The first call comes from a constructor, before the program has threads.
  static void start() noexcept {
    if (register_.load() == nullptr) {
      any_loaded_object([](const LoadedObject&) { return ++first_objects_ == 0; });
      register_ = reinterpret_cast<Register*>(
          find_symbol(libc::kIsGlibc ? "__register_atfork" : "pthread_atfork", is_libc));
      register_.load()(before, [] { after(false); }, [] { after(true); }, nullptr);
    }
  }

  /// A plugin may be unloaded. An executable or a library that has an allocator linked into it has other
  /// handlers too, which must always run and may wait for a thread that allocates; only its name tells it
  /// apart.
  static std::optional<Allocator> as_allocator(Handler prepare, Handler parent, Handler child) noexcept {
    Allocator allocator{prepare, parent, child, 0, false};
    bool is_allocator = false;
    const auto examine = [&](const LoadedObject& object) {
      if (!object.contains(reinterpret_cast<void*>(prepare))) {
        return ++allocator.position == 0;
      }
      const bool named = loading_allocator_ || object.soname().find("alloc") != std::string_view::npos;
      is_allocator = is_ours(object) || (named && object.defines("malloc"));
      allocator.only_locks = !is_ours(object) && (object.defines("mallctl") || object.defines("tc_malloc"));
      return true;
    };
    loading_allocator_ ? any_loaded_object(examine) : FirstObjects::any(examine);
    const bool stays = allocator.position < first_objects_ || loading_allocator_;
    return is_allocator && stays ? std::optional(allocator) : std::nullopt;
  }

  static bool keep(const Allocator& allocator) noexcept {
    return gate_.around([&] {
      if (count_ == allocators_.size()) {
        return false;
      }
      std::size_t place = count_++;
      for (; place > 0 && allocators_[place - 1].position > allocator.position; --place) {
        allocators_[place] = allocators_[place - 1];
      }
      allocators_[place] = allocator;
      return true;
    });
  }

  static void run(const Allocator& allocator, Handler handler) noexcept {
    if (handler != nullptr && (threaded_ || !allocator.only_locks)) {
      handler();
    }
  }

  /// No signal handler runs until `after`, since it might fork or allocate; unless the program's own filter
  /// may forbid that.
  static void before() noexcept {
    const auto mask = Filters::has_new_one() ? std::nullopt : std::optional(signals::hold_back());
    gate_.before_fork();
    mask_ = mask;
    threaded_ = !libc::has_one_thread();
    if (threaded_) {
      libc::lock_streams();
    }
    for (const Allocator& allocator : std::span(allocators_).first(count_)) {
      run(allocator, allocator.prepare);
    }
  }

  static void after(bool in_child) noexcept {
    for (std::size_t index = count_; index-- > 0;) {
      run(allocators_[index], in_child ? allocators_[index].child : allocators_[index].parent);
    }
    if (threaded_) {
      libc::unlock_streams(in_child);
    }
    const std::optional<signals::Mask> mask = mask_;
    gate_.after_fork();
    if (mask) {
      signals::restore(*mask);
    }
  }

  static inline HEAPSMITH_THREAD_LOCAL bool loading_allocator_ = false;
  static constinit inline Wrapped<FILE*(const char*, const char*)> popen_{"popen"};
  static constinit inline Wrapped<int(FILE*)> flush_{"fflush"};
  static constinit inline std::atomic<Register*> register_{nullptr};
  static constinit inline std::size_t first_objects_ = 0;  ///< those that the program started with
  /// Keeps a fork apart from the calls into libc above, and guards what follows.
  static constinit inline Lock gate_;
  static constinit inline std::array<Allocator, kMostAllocators> allocators_{};
  static constinit inline std::size_t count_ = 0;
  static constinit inline std::optional<signals::Mask> mask_;
  static constinit inline bool threaded_ = false;
};

}  // namespace heapsmith::preload
