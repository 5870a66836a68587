#pragma once

// Takes the threads of a run through the warm-up and the steady phase, and measures the second.

#include <ctime>
#include <latch>
#include <thread>

#include "../general/threads.hpp"
#include "../memory/barrier.hpp"
#include "counts.hpp"
#include "job.hpp"
#include "limit.hpp"

namespace scale {

class Phases {
 public:
  explicit Phases(const Job& job)
      : job_(job),
        asleep_(static_cast<std::ptrdiff_t>(job.sleepers)),
        busy_(job.threads),
        laps_(general::make_table<Lap>(job.threads)) {}

  /// Returns the sum of the ledgers.
  template <Shape Work>
  Checksum run() {
    const Checksum balance = general::on_threads(job_.sleepers + job_.threads, [&](std::size_t index) {
      return index < job_.sleepers ? sleep(index) : work<Work>(index - job_.sleepers);
    });
    report_figures();
    return balance;
  }

 private:
  /// The warm-up has this part of the calls, and of the time limit.
  static constexpr std::size_t kWarmUpDivisor = 4;

  struct Lap {
    std::uint64_t start_ns;
    std::uint64_t end_ns;
    std::size_t calls;
  };

  struct Reading {
    std::clock_t processor_time = std::clock();
    Counts counts = Counts::now();
  };

  /// The counts stand for a machine with a processor for each thread, so threads that share one get longer.
  [[nodiscard]] std::size_t warm_up_ms() const {
    constexpr std::size_t kMostStretch = 8;
    const std::size_t sharing = job_.threads / std::max(std::thread::hardware_concurrency(), 1U);
    const std::size_t stretch = Counts::exist() ? std::clamp<std::size_t>(sharing, 1, kMostStretch) : 1;
    return ((stretch * job_.limit_ms) + kWarmUpDivisor - 1) / kWarmUpDivisor;
  }

  /// Enough calls for an allocator to give the thread a cache.
  Checksum sleep(std::size_t index) {
    Ledger ledger(job_.threads + index);
    for (int step = 0; step < 20; ++step) {
      ledger.drop(ledger.make(32));
    }
    asleep_.count_down();
    over_.wait();
    return ledger.balance();
  }

  template <Shape Work>
  Checksum work(std::size_t thread) {
    asleep_.wait();
    Work shape(job_, thread);
    while_all_wait(thread, [&] { set_time_limit(warm_up_ms()); });
    shape.warm_up(job_.calls / kWarmUpDivisor);
    while_all_wait(thread, [&] {
      before_ = {};
      set_time_limit(job_.limit_ms);
    });
    const std::uint64_t start_ns = now_ns();
    const std::size_t calls = shape.run(job_.calls);
    laps_[thread] = {start_ns, now_ns(), calls};
    while_all_wait(thread, [&] {
      after_ = {};
      set_time_limit(0);
      over_.count_down();
    });
    return shape.finish();
  }

  template <class Action>
  void while_all_wait(std::size_t thread, const Action& action) {
    busy_.wait();
    if (thread == 0) {
      action();
    }
    busy_.wait();
  }

  void report_figures() const {
    Lap whole{UINT64_MAX, 0, 0};
    for (const Lap& lap : laps_) {
      whole = {std::min(whole.start_ns, lap.start_ns), std::max(whole.end_ns, lap.end_ns),
               whole.calls + lap.calls};
    }
    const auto calls = static_cast<double>(whole.calls);
    const double rate = calls / (static_cast<double>(whole.end_ns - whole.start_ns) / 1e9);
    add_figure("seconds", static_cast<double>(job_.threads * job_.calls) / rate);
    add_figure("callsPerSecond", rate);
    if (Counts::exist()) {
      add_figure("calls", calls);
      add_figure("busySeconds",
                 static_cast<double>(after_.processor_time - before_.processor_time) / CLOCKS_PER_SEC);
      after_.counts.report_since(before_.counts);
    }
  }

  Job job_;
  std::latch asleep_;
  std::latch over_{1};
  memory::Barrier busy_;
  std::span<Lap> laps_;
  Reading before_;
  Reading after_;
};

}  // namespace scale
