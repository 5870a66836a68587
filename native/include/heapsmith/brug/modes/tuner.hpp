#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/brug/modes/cost_table.hpp"
#include "heapsmith/platform/fault_cost.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith::brug {

/// The tuner's view of the machine; tests have their own.
struct HostMeter {
  static std::uint64_t nanoseconds() noexcept { return host::nanoseconds(); }
  static std::uint64_t page_faults() noexcept { return host::thread_page_faults().value_or(0); }
  static std::uint64_t fault_nanoseconds() noexcept { return page_fault_nanoseconds(8, 2); }
};

/// Fills a `CostTable` while the program runs. Now and then a thread opens a window on one size class,
/// which one allocator then serves: the chosen one, or a challenger on trial. The sample is the time in
/// those calls, plus the page faults that the thread takes before the window closes.
template <class Meter = HostMeter>
class Tuner {
 public:
  /// A request for this much is dear enough, and rare enough, to be measured by itself.
  static constexpr std::size_t kLarge = 128 * kKiB;

  CostTable table;

  /// `available(allocator)` tells what may be chosen. A class with no usable choice starts from a guess.
  /// Several threads may call it at once, and each may serve as soon as its own call has returned.
  template <class Available>
  void start(Available available) noexcept {
    for (const Mode allocator : kAllocators) {
      candidates_ |= available(allocator) ? bit(allocator) : 0;
    }
    // No caller waits for another, which a fork may have left behind. Each does it all, with `id_` last.
    if (id_ == 0) {
      static constinit std::atomic<unsigned> tuners{0};
      set_once(fault_ns_, std::max<std::uint64_t>(Meter::fault_nanoseconds(), 1));
      set_once(started_ns_, Meter::nanoseconds());
      set_once(id_, ++tuners);
    }
    for (std::size_t size_class = 0; size_class < CostTable::kClasses; ++size_class) {
      // Short runs of a program take their turns where the last one left off, or only one challenger would
      // get any.
      turns_[size_class] = static_cast<unsigned>(table.samples_of(size_class));
      if ((candidates_ & bit(table.choice(size_class))) == 0) {
        table.choose(size_class, first_guess(CostTable::size_of(size_class)));
      }
    }
  }

  /// Makes one more allocator available.
  void admit(Mode allocator) noexcept { candidates_ |= bit(allocator); }

  [[nodiscard]] std::uint64_t run_ms() const noexcept {
    return id_ != 0 ? (Meter::nanoseconds() - started_ns_) / 1000000 : 0;
  }

  /// Calls `serve(allocator)` for a request of `size`, of which `new_bytes` are new to the program.
  template <class Serve>
  [[gnu::always_inline]] void* serve(std::size_t size, std::size_t new_bytes, Serve serve) noexcept {
    const std::size_t size_class = CostTable::class_of(size);
    if (skip(weight_of(size_class, new_bytes))) [[likely]] {
      return serve(table.choice(size_class));
    }
    return serve_measured(size_class, size, new_bytes, serve);
  }

  /// Counts that many small calls of this thread, unless a measurement is due before their end.
  [[nodiscard, gnu::always_inline]] bool skip(int calls) noexcept {
    int& left = own_window().calls_until_next;
    const bool skipped = left >= calls;
    left -= skipped ? calls : 0;
    return skipped;
  }

 private:
  /// Calls between windows, and in one: the clock then costs about 1% of the fastest allocator's time.
  static constexpr int kPeriod = 1 << 20;
  static constexpr int kWindowCalls = 1024;
  /// Large requests of a settled class between windows, each of which costs two system calls.
  static constexpr int kLargePeriod = 16;
  /// Trials may cost one part in this many of the time that has passed.
  static constexpr std::uint64_t kTrialShare = 50;
  /// Below this, a page for each block wastes more memory than any gain in time is worth.
  static constexpr std::size_t kSmallestMapped = 4 * kPageSize;

  struct Window {
    int calls_until_next = 0;
    unsigned tuner = 0;  ///< 0 while it is closed
    Mode allocator = Mode::plain;
    bool large = false;
    int calls = 0;
    int own_calls = 0;
    std::size_t size_class = 0;
    std::size_t bytes = 0;
    std::size_t own_bytes = 0;
    std::uint64_t own_ns = 0;
    std::uint64_t faults_before = 0;
  };

  template <class Number>
  static void set_once(std::atomic<Number>& field, Number value) noexcept {
    Number unset = 0;
    field.compare_exchange_strong(unset, value);
  }

  static unsigned bit(Mode allocator) noexcept { return 1U << index_of(allocator); }

  /// What wins most often in this project's benchmarks, so that a cold start is not a slow one.
  [[nodiscard]] Mode first_guess(std::size_t size) const noexcept {
    if ((candidates_ & bit(Mode::anvil)) != 0) {
      return Mode::anvil;
    }
    return size > kLarge ? Mode::mremap : Mode::glibc;
  }

  /// How many small calls a request counts as. Until its class has settled, every large one is measured.
  [[nodiscard]] int weight_of(std::size_t size_class, std::size_t new_bytes) const noexcept {
    if (new_bytes < kLarge) {
      return 1;
    }
    return table.is_settled(size_class) ? kPeriod / kLargePeriod : kPeriod + 1;
  }

  /// Every other window of a class is a trial of its next challenger, if the budget covers the worst
  /// that can come of it: every page is faulted in, and again on the way back.
  Mode allocator_for_window(std::size_t size_class, std::size_t size) noexcept {
    const unsigned turn = turns_[size_class].fetch_add(1, std::memory_order_relaxed);
    const Mode chosen = table.choice(size_class);
    std::array<Mode, kAllocators.size()> challengers{};
    std::size_t count = 0;
    for (const Mode allocator : kAllocators) {
      if ((candidates_ & bit(allocator)) != 0 && allocator != chosen &&
          (allocator != Mode::mremap || size >= kSmallestMapped)) {
        challengers[count++] = allocator;
      }
    }
    if (turn % 2 == 0 || count == 0 || size > kMaxSize) {
      return chosen;
    }
    const std::size_t bytes = size >= kLarge ? size : std::min(size * kWindowCalls, kLarge);
    const std::uint64_t risk_ns = 2 * ((bytes / kPageSize) + 1) * fault_ns_;
    if (risked_ns_ + risk_ns > (Meter::nanoseconds() - started_ns_) / kTrialShare) {
      return chosen;
    }
    risked_ns_ += risk_ns;
    return challengers[turn / 2 % count];
  }

  /// The faults are shared out by bytes between the window's class and any others.
  void close(Window& window) noexcept {
    const std::uint64_t faults_now = Meter::page_faults();  // it starts again from 0 in a forked child
    const auto faults = static_cast<float>(faults_now - std::min(window.faults_before, faults_now));
    const float share = static_cast<float>(window.own_bytes + 1) / static_cast<float>(window.bytes + 1);
    const float nanoseconds =
        static_cast<float>(window.own_ns) + (faults * share * static_cast<float>(fault_ns_));
    table.record(window.size_class, window.allocator, nanoseconds / static_cast<float>(window.own_calls));
    window = {kPeriod};
  }

  template <class Serve>
  [[gnu::noinline]] void* serve_measured(std::size_t size_class, std::size_t size, std::size_t new_bytes,
                                         Serve serve) noexcept {
    Window& window = own_window();
    const bool large = new_bytes >= kLarge;
    // A large block's window outlasts small calls, which may well come before the block is filled.
    if (window.tuner == id_ &&
        (large || window.calls >= kWindowCalls || (!window.large && window.bytes >= kLarge))) {
      close(window);
      if (skip(weight_of(size_class, new_bytes))) {
        return serve(table.choice(size_class));
      }
    }
    const bool opening = window.tuner != id_;
    if (opening) {
      window = {0, id_, allocator_for_window(size_class, size), large};
      window.size_class = size_class;
    }
    window.calls_until_next = 0;
    ++window.calls;
    window.bytes += new_bytes;
    if (size_class != window.size_class) {
      return serve(table.choice(size_class));
    }
    const std::uint64_t start = Meter::nanoseconds();
    void* block = serve(window.allocator);
    const std::uint64_t elapsed = Meter::nanoseconds() - start;
    // A small call that took longer has had a fault, which is counted as one, or was interrupted.
    window.own_ns +=
        size < kPageSize ? std::min(elapsed, std::max<std::uint64_t>(fault_ns_ / 2, 500)) : elapsed;
    window.own_bytes += new_bytes;
    ++window.own_calls;
    if (opening) {
      window.faults_before = Meter::page_faults();
    }
    if (block == nullptr) {
      window = {kPeriod};
    }
    return block;
  }

  /// A thread may use several heaps in turn; those that share a window only learn more slowly.
  Window& own_window() noexcept { return windows_[id_.load(std::memory_order_relaxed) % windows_.size()]; }

  static inline HEAPSMITH_THREAD_LOCAL std::array<Window, 4> windows_{};
  std::atomic<unsigned> id_{0};
  std::atomic<unsigned> candidates_{0};
  std::atomic<std::uint64_t> fault_ns_{0};
  std::atomic<std::uint64_t> started_ns_{0};
  std::atomic<std::uint64_t> risked_ns_{0};
  std::array<std::atomic<unsigned>, CostTable::kClasses> turns_{};
};

}  // namespace heapsmith::brug
