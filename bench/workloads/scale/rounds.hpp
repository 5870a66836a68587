#pragma once

// The shapes in which each thread repeats a round of work on blocks of its own.

#include <bit>

#include "job.hpp"
#include "limit.hpp"

namespace scale {

/// Makes a shape of `Round`, which does its work once and returns its number of calls.
template <class Round>
class Repeated {
 public:
  Repeated(const Job& job, std::size_t thread) : ledger_(thread), round_(job, thread, ledger_) {}

  /// At least two rounds: the first finds the heap empty, and the second shows it that blocks come back.
  void warm_up(std::size_t calls) {
    run(1);
    run(calls);
  }

  std::size_t run(std::size_t calls) {
    // Copies can stay in registers across the calls.
    Ledger ledger = ledger_;
    Round round = round_;
    const std::size_t made = repeat(calls, [&] { return round(ledger); });
    ledger_ = ledger;
    round_ = round;
    return made;
  }

  Checksum finish() {
    if constexpr (requires { round_.live; }) {
      ledger_.drop_all(round_.live);
    }
    return ledger_.balance();
  }

 private:
  Ledger ledger_;
  Round round_;
};

/// Enough for the look at the time limit to cost nothing.
inline constexpr std::size_t kShortRound = 64;

struct Pairs {
  std::size_t size;

  Pairs(const Job& job, std::size_t, Ledger&) : size(job.size) {}

  std::size_t operator()(Ledger& ledger) const {
    for (std::size_t step = 0; step < kShortRound; ++step) {
      ledger.drop(ledger.make(size));
    }
    return 2 * kShortRound;
  }
};

/// Buffers of four sizes a page apart, of which only the start is used.
struct Scratch {
  static constexpr std::size_t kUsedBytes = 2 * kKiB;
  std::size_t size;

  Scratch(const Job& job, std::size_t, Ledger&) : size(std::max(job.size, kUsedBytes)) {}

  std::size_t operator()(Ledger& ledger) const {
    for (std::size_t step = 0; step < kShortRound; ++step) {
      unsigned char* buffer = general::checked(std::malloc(size + (step % 4 * 4 * kKiB)));
      std::memset(buffer, static_cast<int>(step), kUsedBytes);
      ledger.write(buffer);
      ledger.drop(buffer);
    }
    return 2 * kShortRound;
  }
};

struct Batches {
  static constexpr std::size_t kBytes = 4 * kMiB;
  std::size_t size;
  std::span<unsigned char*> batch;

  Batches(const Job& job, std::size_t, Ledger&)
      : size(job.size), batch(job.table(std::max<std::size_t>(kBytes / size, 2))) {}

  std::size_t operator()(Ledger& ledger) const {
    ledger.make_all(batch, size);
    ledger.drop_all(batch);
    return 2 * batch.size();
  }
};

/// Sizes above half of `top`, up to `top`.
struct UpperHalf {
  std::size_t top;

  [[nodiscard]] std::size_t live_blocks(std::size_t most) const {
    return std::clamp<std::size_t>(32 * kMiB / top, 8, most);
  }
  [[nodiscard]] std::size_t draw(std::uint32_t random) const { return top - below(random, top / 2); }
};

/// Sizes from 16 B to below `top`, with each doubling as likely as the next.
struct EveryDoubling {
  static constexpr std::size_t kLeast = 16;
  std::size_t top;

  [[nodiscard]] std::size_t live_blocks(std::size_t most) const { return most; }
  [[nodiscard]] std::size_t draw(std::uint32_t random) const {
    const std::size_t least = kLeast << below(random, std::bit_width(top / (2 * kLeast)));
    return least + (random & (least - 1));
  }
};

/// Replaces live blocks at random.
template <class Sizes>
struct Churn {
  static constexpr std::size_t kMostLive = 2000;
  /// Even a warm-up that is cut short must bring a heap of a few large blocks near its peak.
  static constexpr std::size_t kLeastSteps = 256;
  Sizes sizes;
  general::Random random;
  std::span<unsigned char*> live;

  Churn(const Job& job, std::size_t thread, Ledger& ledger)
      : sizes{job.size}, random(thread), live(job.table(sizes.live_blocks(kMostLive))) {
    for (unsigned char*& block : live) {
      block = ledger.make(sizes.draw(static_cast<std::uint32_t>(random.next())));
    }
  }

  std::size_t operator()(Ledger& ledger) {
    const std::size_t steps = std::max(live.size(), kLeastSteps);
    for (std::size_t step = 0; step < steps; ++step) {
      const std::uint64_t bits = random.next();
      unsigned char*& block = live[below(static_cast<std::uint32_t>(bits >> 32U), live.size())];
      ledger.drop(block);
      block = ledger.make(sizes.draw(static_cast<std::uint32_t>(bits)));
    }
    return 2 * steps;
  }
};

/// A buffer doubles from one word. Its last word is written at each size, and read at the next.
struct Growing {
  static constexpr std::size_t kWord = sizeof(stamp::Word);
  std::size_t top;

  Growing(const Job& job, std::size_t, Ledger&) : top(job.size) {}

  std::size_t operator()(Ledger& ledger) const {
    std::size_t calls = 2;
    std::size_t size = kWord;
    unsigned char* buffer = ledger.make(size);
    for (; size < top; ++calls) {
      const std::size_t grown = std::min(2 * size, top);
      buffer = general::checked(std::realloc(buffer, grown));
      ledger.read(buffer + size - kWord);
      ledger.write(buffer + grown - kWord);
      size = grown;
    }
    ledger.read(buffer + size - kWord);
    std::free(buffer);
    return calls;
  }
};

}  // namespace scale
