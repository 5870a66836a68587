// [HEAPSMITH_HEAP=NAME] heapsmith-replay MODE SCRIPT CALLS SLOTS HEAP-SIZE BARE-SIZE THREADS
//
// Without a name, the heap is the process's own malloc. The mode `whole` gives the total time and the peak.
// `sampled` times single calls and watches the heap, which would distort those in a short script; `smallest`
// then searches for that heap too; and `both` gives the figures of `whole` and `sampled` from one run. `bare`
// gives the size of this process alone, so that what an allocator takes at its start counts as its own.

#include <sys/resource.h>

#include <array>
#include <cstdio>
#include <exception>
#include <optional>
#include <string>

#include "../format/reader.hpp"
#include "contender.hpp"
#include "crew.hpp"
#include "heap_map.hpp"
#include "heapsmith/platform/processor.hpp"
#include "instruments.hpp"

namespace {

using namespace heapsmith;
using namespace heapsmith::trace;

constexpr std::size_t kMoments = 100;

struct Job {
  const char* script;
  std::size_t calls;
  std::span<Slot> slots;
  std::span<Event> batch;
  std::size_t taken_at_start;
  Crew* crew;  ///< null for a script of one thread

  /// Without the allocator.
  [[nodiscard]] std::size_t own_resident_bytes() const { return resident_bytes() - taken_at_start; }
};

template <class Between>
std::size_t play_threads(const Job& job, Reader& reader, std::size_t batch_size, std::uint64_t& nanoseconds,
                         CallPicker& picker, Between between) {
  std::size_t calls = 0;
  for (bool more = true; more;) {
    const std::size_t played = calls;
    Event event;
    for (std::size_t count = std::min(batch_size, kThreadedBatch); count > 0 && (more = reader.next(event));
         --count) {
      if (!job.crew->add(event, event.kind < Kind::lock ? picker.sample_for(calls++) : nullptr)) {
        break;
      }
    }
    if (!job.crew->play(nanoseconds)) {
      return played;
    }
    more = between(calls) && more;
  }
  return calls;
}

/// Plays the script a batch at a time, timing the calls and not the reading. Gives the calls that were made.
/// `between(calls)` follows each batch of at most `batch_size`.
template <class H, class Between>
std::size_t play(const Job& job, Reader& reader, H& heap, std::size_t batch_size, std::uint64_t& nanoseconds,
                 CallPicker picker, Between between) {
  if (job.crew != nullptr) {
    return play_threads(job, reader, batch_size, nanoseconds, picker, between);
  }
  const std::span<Event> batch = job.batch;
  Player player(heap, job.slots);
  std::size_t calls = 0;
  for (bool more = true; more;) {
    std::size_t count = 0;
    while (count < std::min(batch_size, batch.size()) && (more = reader.next(batch[count]))) {
      heapsmith::processor::prefetch(&job.slots[slot_of(batch[count++])]);
    }
    const std::uint64_t start = now_ns();
    for (const Event& event : batch.first(count)) {
      if (!player.play(event, [&](auto call) { make_call(picker.sample_for(calls), call); })) [[unlikely]] {
        return calls;
      }
      calls += event.kind < Kind::lock ? 1 : 0;
    }
    nanoseconds += now_ns() - start;
    more = between(calls) && more;
  }
  return calls;
}

void require_all(const Job& job, std::size_t calls) {
  if (calls < job.calls) {
    std::fprintf(stderr, "out of memory at call %zu of %zu\n", calls + 1, job.calls);
    std::_Exit(1);
  }
}

double growth_since(std::size_t start, std::size_t now) {
  return static_cast<double>(now - std::min(start, now));
}

long page_faults() {
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  return usage.ru_minflt + usage.ru_majflt;
}

/// How things stand just before a script is played, and the time of its calls.
struct Totals {
  std::size_t resident;
  long faults = page_faults();
  std::uint64_t nanoseconds = 0;

  template <class H>
  void add_figures(const H& heap) const {
    const double peak = growth_since(resident, std::max(peak_resident_bytes(), resident_bytes()));
    add_figure("seconds", static_cast<double>(nanoseconds) / 1e9);
    add_figure("peakRssBytes", peak);
    add_figure("pageFaults", static_cast<double>(page_faults() - faults));
    if constexpr (std::is_same_v<H, DrivenHeap>) {
      if (heap.driver.out_of_memory != nullptr) {
        add_figure("outOfMemoryCalls", static_cast<double>(heap.hook_calls));
        add_figure("outOfMemorySeconds", static_cast<double>(heap.hook_nanoseconds) / 1e9);
      }
    }
  }
};

template <class H>
void play_whole(const Job& job, H& heap) {
  Reader reader(job.script);
  Totals totals{job.own_resident_bytes()};
  require_all(job,
              play(job, reader, heap, SIZE_MAX, totals.nanoseconds, {}, [](std::size_t) { return true; }));
  totals.add_figures(heap);
}

template <class H>
void play_sampled(const Job& job, H& heap, std::span<std::byte> buffer, bool with_totals) {
  const CallPicker picker(job.calls);
  const auto samples = picker.samples();
  const auto resident = table_of<double>(kMoments);
  const auto largest = table_of<double>(kMoments);
  const auto maps = table_of<HeapMap::Digits>(kMoments);
  std::array<double, 101> idle{};
  std::ranges::generate(idle, [] { return ticks_of([] {}); });
  std::ranges::sort(idle);

  Reader reader(job.script);
  std::size_t moments = 0;
  bool fixed = false;
  Totals totals{job.own_resident_bytes()};
  const auto watch = [&](std::size_t calls) {
    for (; moments < kMoments && calls * kMoments >= (moments + 1) * job.calls; ++moments) {
      resident[moments] = growth_since(totals.resident, resident_bytes());
      if constexpr (std::is_same_v<H, DrivenHeap>) {
        fixed = heap.driver.largest != nullptr;
        if (fixed) {
          maps[moments] = HeapMap::of(heap.driver, buffer, job.slots);
          largest[moments] = static_cast<double>(heap.driver.largest(heap.driver.heap));
        }
      }
    }
    return true;
  };
  const std::uint64_t start = now_ns();
  const std::uint64_t first_tick = heapsmith::processor::ticks();
  require_all(job,
              play(job, reader, heap, (job.calls / (4 * kMoments)) + 1, totals.nanoseconds, picker, watch));
  if (with_totals) {
    totals.add_figures(heap);
  }
  const double tick = static_cast<double>(now_ns() - start) / 1e9 /
                      static_cast<double>(heapsmith::processor::ticks() - first_tick);
  for (double& sample : samples) {
    sample = std::max(sample - idle[idle.size() / 2], 1.0) * tick;
  }
  add_series("callSeconds", samples.data(), samples.size());
  add_series("residentBytes", resident.data(), kMoments);
  if (fixed) {
    add_series("largestAllocationBytes", largest.data(), kMoments);
    std::ranges::for_each(maps, [](const HeapMap::Digits& map) { std::printf("map %s\n", map.data()); });
  }
}

/// By halving, to 1%. Near the limit a heap may compact on every call, so an attempt has a deadline.
std::size_t smallest_heap(const Job& job, const std::string& name, std::size_t enough,
                          std::uint64_t usual_nanoseconds) {
  const auto finishes = [&](std::size_t size) {
    const drivers::Mapping buffer(size);
    std::ranges::fill(job.slots, Slot{});
    Reader reader(job.script);
    try {
      DrivenHeap heap{open_contender(name, buffer.bytes())};
      std::uint64_t nanoseconds = 0;
      const auto in_time = [&](std::size_t) { return nanoseconds < 1000000000 + (10 * usual_nanoseconds); };
      return play(job, reader, heap, 64, nanoseconds, {}, in_time) == job.calls;
    } catch (const std::runtime_error&) {
      return false;
    }
  };
  for (std::size_t too_small = 0; enough - too_small > std::max<std::size_t>(enough / 100, 16);) {
    const std::size_t size = (too_small + enough) / 2;
    (finishes(size) ? enough : too_small) = size;
  }
  return enough;
}

void run(int argc, char** argv) {
  const std::size_t at_start = anonymous_bytes();
  const std::size_t heap_size = number_argument(argc, argv, 5);
  const std::size_t bare_size = std::min(number_argument(argc, argv, 6), at_start);
  const auto slots = table_of<Slot>(number_argument(argc, argv, 4));
  const std::size_t threads = number_argument(argc, argv, 7);
  std::optional<Crew> crew;
  const Job job{argv[2],
                number_argument(argc, argv, 3),
                slots,
                table_of<Event>(1024),
                at_start - bare_size,
                threads > 1 ? &crew.emplace(argv[2], threads, slots) : nullptr};
  const std::string_view mode = argv[1];
  const auto play_on = [&](auto& heap, std::span<std::byte> buffer) {
    mode == "whole" ? play_whole(job, heap) : play_sampled(job, heap, buffer, mode == "both");
  };
  if (mode == "bare") {
    add_figure("bareBytes", static_cast<double>(at_start));
  } else if (const char* name = std::getenv("HEAPSMITH_HEAP")) {
    const drivers::Mapping buffer(heap_size);
    DrivenHeap heap{open_contender(name, buffer.bytes())};
    const std::uint64_t start = now_ns();
    play_on(heap, buffer.bytes());
    if (mode == "smallest" && heap.driver.largest != nullptr) {
      add_figure("smallestHeapBytes",
                 static_cast<double>(smallest_heap(job, name, heap_size, now_ns() - start)));
    }
  } else {
    ProcessHeap heap;
    play_on(heap, {});
  }
  static Tally tally;
  tally.checksum = job.calls;
  report(&tally, 1);
}

}  // namespace

int main(int argc, char** argv) {
  try {
    run(argc, argv);
  } catch (const std::exception& error) {
    give_up(error.what());
  }
}
