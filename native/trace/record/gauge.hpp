#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <string_view>

#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/text.hpp"
#include "kept_file.hpp"

namespace heapsmith::trace {

/// Says when the clock and RSS are to be read, and reads them. No thread or timer is added to the program, so
/// its calls do the counting. Not thread-safe.
class Gauge {
 public:
  /// Microseconds since the start; KiB resident; and KiB of those that belong to files.
  using Reading = std::array<std::uint64_t, 3>;

  void start() noexcept {
    file_.close();
    open();
    start_ = now();
    next_ = looked_ = latest_ = 0;
    calls_left_ = stride_ = 1;
  }

  [[gnu::always_inline]] bool should_look() noexcept { return --calls_left_ == 0; }

  /// After a call that may change RSS by much.
  void look_at_next_call() noexcept { calls_left_ = 1; }

  /// In place of `should_look`. False, with the call not counted, if that would be true.
  [[gnu::always_inline]] bool lets_pass() noexcept {
    if (calls_left_ <= 1) [[unlikely]] {
      return false;
    }
    --calls_left_;
    return true;
  }

  /// In microseconds, on a clock that all processes share.
  [[nodiscard]] std::uint64_t started_at() const noexcept { return start_; }

  /// Under the program's own filter the clock is the coarse one, which lags.
  std::uint64_t since_start() noexcept { return latest_ = std::max(now(), start_ + latest_) - start_; }

  bool is_due() noexcept {
    const std::uint64_t elapsed = since_start();
    stride_ = elapsed - looked_ < kBusyGap ? std::min(2 * stride_, kMostStride) : 1;
    calls_left_ = stride_;
    looked_ = elapsed;
    return elapsed >= next_;
  }

  [[gnu::noinline]] Reading read() noexcept {
    const std::uint64_t elapsed = since_start();
    next_ = elapsed + std::clamp(elapsed / kShareOfRun, kLeastInterval, kMostInterval);
    if (file_.number() >= 0 && !file_.is_open()) {
      open();
    }
    std::array<char, 128> buffer{};
    system_call(SYS_pread64, file_.number(), buffer.data(), buffer.size() - 1, 0);
    std::string_view line = buffer.data();
    const auto field = [&] { return text::parse_count(text::take_until(line, ' ')).value_or(0); };
    field();
    return {elapsed, field() * (kPageSize / kKiB), field() * (kPageSize / kKiB)};
  }

 private:
  // In microseconds. A reading takes about two, so these keep it under 0.2% of the run. lib/trace/clock.ts
  // finds pauses by them.
  static constexpr std::uint64_t kLeastInterval = 1000;
  static constexpr std::uint64_t kMostInterval = 1000000;
  static constexpr std::uint64_t kShareOfRun = 256;
  /// While calls come faster than this, the clock is asked at ever fewer of them.
  static constexpr std::uint64_t kBusyGap = 100;
  static constexpr unsigned kMostStride = 128;

  static std::uint64_t now() noexcept { return host::nanoseconds() / 1000; }

  void open() noexcept {
    file_.keep(system_call(SYS_openat, AT_FDCWD, "/proc/self/statm", O_RDONLY | O_CLOEXEC));
  }

  KeptFile file_;
  std::uint64_t start_ = 0;
  std::uint64_t latest_ = 0;
  std::uint64_t next_ = 0;
  std::uint64_t looked_ = 0;
  unsigned calls_left_ = 0;
  unsigned stride_ = 0;
};

}  // namespace heapsmith::trace
