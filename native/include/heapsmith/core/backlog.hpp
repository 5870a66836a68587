#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/bare_thread.hpp"

namespace heapsmith {

/// Where layers say that they have memory waiting to be released, and learn whether anyone will come for it
/// by calling their `tidy`. In a preloaded library the helper thread does. Elsewhere nobody listens.
class [[gnu::visibility("hidden")]] Backlog {
 public:
  /// Less is not worth a thread.
  static constexpr std::size_t kWorthReporting = 4 * kMiB;

  /// The listener takes no lock of a heap.
  static void report() noexcept {
    if (listening_.load(std::memory_order_acquire)) [[unlikely]] {
      tell_listener();
    }
  }

  /// Gives the microseconds until it is to be called again, or 0 for never.
  using Look = std::uint64_t (*)() noexcept;

  [[nodiscard]] static bool has_listener() noexcept { return listener_.on_report != nullptr; }

  /// For work that cannot wait for a `tidy`. Requires `has_listener()`; even so, nobody may come.
  static void ask_for_looks(Look look) noexcept {
    look_.store(look);
    hurry_listener();
  }

  /// For slow paths: the program is not quiet.
  static void note_work() noexcept {
    if (quiet_.load(std::memory_order_relaxed)) [[unlikely]] {
      quiet_.store(false, std::memory_order_relaxed);
    }
  }

  /// The heap's user counts on memory going back while the program idles, whether or not anyone listens.
  static void expect_attention() noexcept { expected_ = true; }

  [[nodiscard]] static bool is_attended(std::uint64_t now_ms) noexcept {
    return now_ms < overdue_at_ms_.load(std::memory_order_relaxed);
  }

  /// True where attention is expected, and there is none or it is long overdue. A heap must then keep no
  /// surplus.
  [[nodiscard]] static bool is_neglected(std::uint64_t now_ms) noexcept {
    const std::uint64_t overdue_ms = overdue_at_ms_.load(std::memory_order_relaxed);
    return expected_.load(std::memory_order_relaxed) &&
           (overdue_ms == 0 || now_ms >= overdue_ms + kPatienceMs);
  }

  /// For each step of a long `tidy`: its caller must end, and a later call will go on.
  [[nodiscard]] static bool must_stop() noexcept { return BareThread::is_caller() && !listener_.may_go_on(); }

 protected:
  struct Listener {
    void (*on_report)() noexcept;
    bool (*may_go_on)() noexcept;  ///< asked on its own thread
    void (*on_hurry)() noexcept;
  };

  static constinit inline Listener listener_{};
  static constinit inline std::atomic<Look> look_{nullptr};  ///< null unless one is wanted
  static constinit inline std::atomic<bool> expected_{false};
  static constinit inline std::atomic<bool> listening_{false};           ///< a report would be news
  static constinit inline std::atomic<bool> quiet_{false};               ///< no work since the last `tidy`
  static constinit inline std::atomic<std::uint64_t> overdue_at_ms_{0};  ///< 0 while nobody is due to come

 private:
  /// A listener that waits its turn among too many threads comes as soon as they idle. Giving back what they
  /// are about to need would only add to their load.
  static constexpr std::uint64_t kPatienceMs = 2000;

  [[gnu::noinline]] static void tell_listener() noexcept { listener_.on_report(); }
  [[gnu::noinline]] static void hurry_listener() noexcept { listener_.on_hurry(); }
};

}  // namespace heapsmith
