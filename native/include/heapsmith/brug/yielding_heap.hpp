#pragma once

#include <algorithm>
#include <atomic>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/core/usage.hpp"
#include "heapsmith/platform/file_lines.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/text.hpp"

namespace heapsmith::brug {

/// What `YieldingHeap` sees of the process.
struct OwnProcess {
  static std::uint64_t milliseconds() noexcept { return host::coarse_milliseconds(); }

  /// The anonymous memory in its RSS; 0 if the kernel will not say.
  static std::size_t resident() noexcept {
    std::size_t pages = 0;
    if (!host::may_open_files()) {
      return 0;
    }
    for_each_line<128>("/proc/self/statm", [&](std::string_view line) {
      const auto field = [&] { return text::parse_count(text::take_until(line, ' ')).value_or(0); };
      field();
      pages = field();
      pages -= std::min(pages, field());
    });
    return pages * kPageSize;
  }
};

/// Gives the cache up as the rest of the process grows past its peak. The base cannot reuse the cache, so a
/// program that goes from large blocks to small ones would otherwise hold the memory of both. No base tells
/// cheaply of its growth, and so this watches the RSS.
template <Heap Super, class Process = OwnProcess>
  requires requires(Super& heap, std::size_t bytes) {
    { heap.usage() } -> std::same_as<Usage>;
    { heap.release(bytes) } -> std::same_as<std::size_t>;
  }
class YieldingHeap : public Super {
 public:
  /// The base is asked for this much between looks, and so the peak may rise by as much.
  static constexpr std::size_t kStep = 512 * kKiB;

  /// The base has been asked for about `bytes` since the last call. True if the next call should come within
  /// `kStep`.
  bool yield_to_base(std::size_t bytes) noexcept {
    const Pace pace = pace_.load(std::memory_order_relaxed);
    if (this->usage().kept < (pace == Pace::eager ? kStep : kLeastWatched)) {
      if (pace != Pace::asleep) {
        pace_.store(Pace::asleep, std::memory_order_relaxed);
      }
      return false;
    }
    // Threads may lose each other's sums, which only delays a look.
    const std::size_t asked = asked_.load(std::memory_order_relaxed) + bytes;
    if (asked - bytes < kStep) {
      asked_.store(asked, std::memory_order_relaxed);
    }
    const bool due = asked >= kStep && (pace == Pace::eager || Process::milliseconds() >= next_ms_);
    if ((due || (pace == Pace::asleep && Process::milliseconds() >= next_ms_)) &&
        !looking_.exchange(true, std::memory_order_acquire)) {
      look(pace == Pace::asleep);
      looking_.store(false, std::memory_order_release);
    }
    return pace_.load(std::memory_order_relaxed) == Pace::eager;
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(static_cast<Super&>(*this), in_child);
    if (in_child) {
      looking_ = false;
    }
  }

 private:
  /// With little kept it does not look; and once a look has found no growth, only now and then.
  enum class Pace : std::uint8_t { asleep, slow, eager };

  /// The span layers allow themselves as much beside the peak.
  static constexpr std::size_t kLeastWatched = 4 * kMiB;
  /// A look takes a few microseconds, and a thread faults in a few MiB in this time.
  static constexpr std::uint64_t kSlowMs = 4;
  /// Less growth in a step is not worth hurrying for.
  static constexpr std::ptrdiff_t kLeastGrowth = kStep / 8;

  static std::ptrdiff_t signed_size(std::size_t bytes) noexcept { return static_cast<std::ptrdiff_t>(bytes); }

  [[gnu::noinline]] void look(bool first) noexcept {
    const Usage usage = this->usage();
    const std::ptrdiff_t resident = signed_size(Process::resident());
    // This falls short of the truth by the parent's untouched pages. Touching those brings it back up to its
    // mark, and only the growth of others takes it past. So the mark follows only those falls that new memory
    // of the parent's does not explain.
    const std::ptrdiff_t others = resident - signed_size(usage.live + usage.kept);
    const std::ptrdiff_t taken = signed_size(usage.live + usage.kept + usage.returned);
    bool eager = false;
    if (resident > 0) {
      mark_ -= std::max<std::ptrdiff_t>(others_ - others - (taken - taken_), 0);
      const std::ptrdiff_t growth = first ? 0 : others - mark_;
      const std::ptrdiff_t excess = std::min(growth, resident - peak_);
      const std::size_t released = excess > 0 ? this->release(static_cast<std::size_t>(excess)) : 0;
      peak_ = std::max(peak_, resident - signed_size(released));
      // What was freed during a sleep is taken to have been touched.
      mark_ = std::max(first ? std::min(mark_, others + signed_size(usage.live)) : mark_, others);
      others_ = others;
      taken_ = taken;
      eager = first || growth >= kLeastGrowth;
    }
    pace_.store(eager ? Pace::eager : Pace::slow, std::memory_order_relaxed);
    asked_.store(0, std::memory_order_relaxed);
    next_ms_ = Process::milliseconds() + kSlowMs;
  }

  std::atomic<Pace> pace_{Pace::asleep};
  std::atomic<std::size_t> asked_{0};
  std::atomic<std::uint64_t> next_ms_{0};
  /// Guards what follows.
  std::atomic<bool> looking_{false};
  std::ptrdiff_t peak_ = 0;    ///< the most that a look has left resident
  std::ptrdiff_t others_ = 0;  ///< at the last look: the RSS, less all that the parent holds
  std::ptrdiff_t mark_ = 0;    ///< the highest of those
  std::ptrdiff_t taken_ = 0;   ///< at the last look: all that the parent had ever had from the system
};

}  // namespace heapsmith::brug
