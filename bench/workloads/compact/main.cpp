// [HEAPSMITH_HEAP=NAME] compact documents CAPACITY LOCKED_PERCENT+1 | speed CAPACITY BYTES | pauses BLOCKS
// ROUNDS
//
// Without a name, the heap is the process's own malloc, which only `speed` takes.

#include <chrono>
#include <cmath>
#include <string_view>
#include <type_traits>

#include "contenders.hpp"
#include "documents.hpp"

namespace {

using namespace documents;
using namespace std::chrono_literals;

Tally tally;

template <class H>
void add_to_checksum(H& heap, const Stamped& stamped) {
  tally.checksum = stamp::fold(tally.checksum, digest_of(heap, stamped));
}

double quantile(std::vector<double> values, double share) {
  std::ranges::sort(values);
  return values[static_cast<std::size_t>(std::ceil(share * static_cast<double>(values.size()))) - 1];
}

double seconds_since(std::uint64_t start) { return static_cast<double>(now_ns() - start) / 1e9; }
double share_of(std::size_t part, std::size_t whole) {
  return static_cast<double>(part) / static_cast<double>(whole);
}

/// Compacts in steps of a millisecond, as a program would when idle. Gives the longest.
double compact_when_idle(Jeff& jeff, std::vector<double>& pauses) {
  double longest = 0;
  for (jeff_report report{}; report.done == 0;) {
    const std::uint64_t start = now_ns();
    report = jeff.heap.compact(1ms);
    longest = std::max(longest, pauses.emplace_back(seconds_since(start)));
  }
  return longest;
}

template <class H>
class Reader {
 public:
  Reader(H& heap, std::size_t capacity, std::size_t locked_percent)
      : heap_(heap), capacity_(capacity), locked_percent_(locked_percent) {}

  void run() {
    for (std::size_t sample = 0; sample < kSamples; ++sample) {
      const std::size_t each = script_.steps.size() / kSamples;
      for (const Step step : std::span(script_.steps).subspan(sample * each, each)) {
        step.size > 0 ? allocate(slots_[step.slot], step.size) : free(slots_[step.slot]);
      }
      if constexpr (std::is_same_v<H, Jeff>) {
        longest_pause_[sample] = compact_when_idle(heap_, pauses_);
        least_of_free_ = std::min(least_of_free_, share_of(heap_.largest(), heap_.heap.stats().free));
      }
      largest_[sample] = static_cast<double>(heap_.largest());
    }
    add_series("largestAllocationBytes", largest_.data(), kSamples);
    add_figure("largestBytes", quantile({largest_.begin(), largest_.end()}, 0.5));
    add_figure("failures", static_cast<double>(std::exchange(failures_, 0)));
    for (Sizes sizes(capacity_); failures_ == 0;) {
      allocate(slots_.emplace_back(), sizes.next());
    }
    add_figure("dataWhenFullShare", share_of(held_, capacity_));
    if constexpr (std::is_same_v<H, Jeff>) {
      const jeff_stats stats = heap_.heap.stats();
      add_series("longestPauseSeconds", longest_pause_.data(), kSamples);
      add_figure("inUseWhenFullShare", 1 - share_of(stats.free, capacity_));
      add_figure("largestOfFreeShare", least_of_free_);
      add_figure("headerBytes", share_of(stats.headers, stats.blocks));
    }
    // How many blocks it takes to fill a heap differs, so those are checked but stay out of the checksum.
    for (std::size_t index = 0; index < slots_.size(); ++index) {
      index < script_.slots ? add_to_checksum(heap_, slots_[index]) : void(digest_of(heap_, slots_[index]));
    }
  }

 private:
  static constexpr std::size_t kSamples = 41;

  struct Slot : Stamped {
    bool locked = false;
  };

  void allocate(Slot& slot, std::uint32_t size) {
    slot = {allocate_stamped(heap_, size, made_++), next_random(&state_) % 100 < locked_percent_};
    failures_ += slot.block == 0 ? 1 : 0;
    held_ += slot.block != 0 ? size : 0;
    if (slot.block != 0 && slot.locked) {
      escape(heap_.lock(slot.block));
    }
  }

  void free(Slot& slot) {
    add_to_checksum(heap_, slot);
    if (slot.block != 0) {
      if (slot.locked) {
        heap_.unlock(slot.block);
      }
      heap_.free(slot.block);
      held_ -= slot.size;
    }
    slot = {};
  }

  H& heap_;
  std::size_t capacity_;
  std::size_t locked_percent_;
  Script script_ = write_script(capacity_, 4 * capacity_);
  std::vector<Slot> slots_{script_.slots};
  std::uint64_t state_ = 1234567;
  std::uint32_t made_ = 0;
  std::size_t held_ = 0;
  std::size_t failures_ = 0;
  double least_of_free_ = 1;
  std::array<double, kSamples> largest_{};
  std::array<double, kSamples> longest_pause_{};
  std::vector<double> pauses_;
};

/// The calls that are timed touch no block, so they are made once more, with contents.
template <class H>
void check_calls(H& heap, const Script& script) {
  std::vector<Stamped> slots(script.slots);
  for (std::uint32_t serial = 0; const Step step : script.steps) {
    Stamped& slot = slots[step.slot];
    if (step.size == 0) {
      add_to_checksum(heap, slot);
      heap.free(std::exchange(slot, {}).block);
      continue;
    }
    slot = allocate_stamped(heap, step.size, serial++);
    if (slot.block == 0) {
      give_up("an allocation failed");
    }
  }
  for (const Stamped& slot : slots) {
    add_to_checksum(heap, slot);
  }
}

/// The same calls three times over, from an empty heap. The first brings the memory in, and is not timed.
template <class H>
void time_calls(H& heap, std::size_t capacity, std::size_t total) {
  const Script written = write_script(capacity, total);
  const std::span steps(static_cast<Step*>(table_memory(written.steps.size() * sizeof(Step))),
                        written.steps.size());
  const std::span blocks(static_cast<Block*>(table_memory(written.slots * sizeof(Block))), written.slots);
  std::ranges::copy(written.steps, steps.begin());
  double seconds = 0;
  for (int round = 0; round < 3; ++round) {
    const std::uint64_t start = now_ns();
    for (const Step step : steps) {
      if (step.size == 0) {
        heap.free(std::exchange(blocks[step.slot], 0));
        continue;
      }
      blocks[step.slot] = heap.allocate(step.size);
      if (blocks[step.slot] == 0) {
        give_up("an allocation failed");
      }
    }
    seconds += round > 0 ? seconds_since(start) / 2 : 0;
    for (Block& block : blocks) {
      if (block != 0) {
        heap.free(std::exchange(block, 0));
      }
    }
  }
  add_figure("eachCallSeconds", seconds / static_cast<double>(steps.size()));
  check_calls(heap, written);
}

/// Leaves `count` blocks of 8 to 64 bytes, among as many that were freed at random.
void scatter(Jeff& jeff, std::vector<Stamped>& blocks, std::size_t count) {
  static std::uint64_t state = 88172645463325252U;
  while (blocks.size() < 2 * count) {
    const std::uint64_t random = next_random(&state);
    blocks.push_back(allocate_stamped(jeff, 8 + (random % 57), random >> 32U));
  }
  while (blocks.size() > count) {
    std::swap(blocks[next_random(&state) % blocks.size()], blocks.back());
    add_to_checksum(jeff, blocks.back());
    jeff.free(blocks.back().block);
    blocks.pop_back();
  }
}

void time_compaction(jeff_variant variant, std::size_t count, std::size_t rounds) {
  std::vector<double> pauses;
  std::array<std::vector<double>, 2> whole;
  for (std::size_t scale = 0; scale < whole.size(); ++scale) {
    const std::size_t live = scale == 0 ? count / 10 : count;
    Jeff jeff(160 * live, variant);
    std::vector<Stamped> blocks;
    for (std::size_t round = 0; round < rounds; ++round) {
      scatter(jeff, blocks, live);
      const std::uint64_t start = now_ns();
      tally.checksum += jeff.heap.compact().done;
      whole[scale].push_back(seconds_since(start));
      if (scale == 1) {
        scatter(jeff, blocks, live);
        compact_when_idle(jeff, pauses);
      }
    }
    for (const Stamped& block : blocks) {
      add_to_checksum(jeff, block);
    }
  }
  add_figure("pauses", static_cast<double>(pauses.size()));
  add_figure("medianPauseSeconds", quantile(pauses, 0.5));
  add_figure("percentile99Seconds", quantile(pauses, 0.99));
  add_figure("longestPauseSeconds", quantile(pauses, 1));
  add_figure("wholeOfTenthSeconds", quantile(whole[0], 0.5));
  add_figure("wholeSeconds", quantile(whole[1], 0.5));
}

template <class H>
void run(H heap, std::string_view workload, std::size_t capacity, std::size_t amount) {
  if (workload == "speed") {
    time_calls(heap, capacity, amount);
  } else if constexpr (!std::is_same_v<H, ProcessMalloc>) {
    Reader(heap, capacity, amount - 1).run();
  }
}

}  // namespace

int main(int argc, char** argv) {  // NOLINT(bugprone-exception-escape)
  const std::size_t size = number_argument(argc, argv, 2);
  const std::size_t amount = number_argument(argc, argv, 3);
  const char* chosen = std::getenv("HEAPSMITH_HEAP");
  const std::string_view name = chosen != nullptr ? chosen : "";
  constexpr std::array<std::string_view, 3> kVariants{"jeff", "jeff-no-compaction", "jeff-smallest"};
  const auto variant = static_cast<jeff_variant>(std::ranges::find(kVariants, name) - kVariants.begin());
  if (name.empty()) {
    run(ProcessMalloc(), argv[1], size, amount);
  } else if (name == "LeaHeap") {
    run(Lea{size}, argv[1], size, amount);
  } else if (std::string_view(argv[1]) == "pauses") {
    time_compaction(variant, /*count=*/size, /*rounds=*/amount);  // NOLINT(*-suspicious-call-argument)
  } else {
    run(Jeff(size, variant), argv[1], size, amount);
  }
  report(&tally, 1);
}
