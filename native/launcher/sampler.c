#include "sampler.h"

#include <errno.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "clock.h"
#include "resident.h"

/// The share of the run's time that samples may cost, and the part of that for walks. The rest of 1% is a
/// margin for a sample that is dearer than the last.
static const double kBudget = 0.007;
static const double kWalkingBudget = 0.003;
/// Until a walk has been timed.
static const double kWalkSecondsPerByte = 25e-12;
/// About what the thread's start and the first sample cost.
static const double kFirstCostSeconds = 0.0001;
/// A run gets a sample at every this share of its age, within bounds; a very long one, at the smaller share.
static const double kUsualStep = 0.005;
static const double kShortestSeconds = 0.002;
static const double kLongestSeconds = 0.05;
static const double kLongRunStep = 0.0001;

struct Sample {
  double seconds;
  size_t bytes;
};

static struct {
  struct Sampling sampling;
  double start;
  pthread_t thread;
  atomic_int stop;
  struct Sample* samples;
  size_t count;
  size_t room;
  double counting_seconds;
  double walking_seconds;
  double walked_bytes;
  double cost_seconds;  ///< while the run lasted
} sampler;

static double later(double one, double other) { return one > other ? one : other; }

/// A doubt is worth one walk on credit.
static bool can_afford_walk(struct Reading reading) {
  const double rate =
      sampler.walked_bytes > 0 ? sampler.walking_seconds / sampler.walked_bytes : kWalkSecondsPerByte;
  const double cost = reading.doubtful ? 0 : rate * (double)reading.bytes_to_walk;
  return sampler.walking_seconds + cost <= kWalkingBudget * (now_seconds() - sampler.start);
}

static void take_sample(bool exactly) {
  const struct Reading reading = count_memory(sampler.sampling.generations_skipped);
  size_t bytes = reading.bytes;
  if (reading.bytes_to_walk > 0 && (exactly || can_afford_walk(reading))) {
    const double before = seconds_on(CLOCK_THREAD_CPUTIME_ID);
    bytes = walk_memory();
    sampler.walking_seconds += seconds_on(CLOCK_THREAD_CPUTIME_ID) - before;
    sampler.walked_bytes += (double)reading.bytes_to_walk;
  }
  if (bytes == 0) {
    return;
  }
  if (sampler.count == sampler.room) {
    struct Sample* moved = realloc(sampler.samples, ((2 * sampler.room) + 64) * sizeof *moved);
    if (moved == NULL) {
      return;
    }
    sampler.samples = moved;
    sampler.room = (2 * sampler.room) + 64;
  }
  // The time is taken after the reading, so that no sample holds what came later than it says.
  sampler.samples[sampler.count++] = (struct Sample){now_seconds(), bytes};
}

static double next_moment(double last_cost) {
  const double now = now_seconds();
  if (sampler.sampling.interval_seconds > 0) {
    return now + sampler.sampling.interval_seconds;
  }
  const double age = now - sampler.start;
  const double usual = later(age * kUsualStep, kShortestSeconds);
  const double step = later(usual < kLongestSeconds ? usual : kLongestSeconds, age * kLongRunStep);
  const double walking =
      sampler.walking_seconds < kWalkingBudget * age ? sampler.walking_seconds : kWalkingBudget * age;
  return later(now + step, sampler.start + ((sampler.counting_seconds + walking + last_cost) / kBudget));
}

static void* run(void* unused) {
  for (double last_cost = kFirstCostSeconds;;) {
    const struct timespec moment = as_timespec(next_moment(last_cost));
    syscall(SYS_futex, &sampler.stop, FUTEX_WAIT_BITSET | FUTEX_PRIVATE_FLAG, 0, &moment, NULL,
            FUTEX_BITSET_MATCH_ANY);
    if (sampler.stop != 0) {
      return unused;
    }
    take_sample(sampler.sampling.interval_seconds > 0);
    last_cost = seconds_on(CLOCK_THREAD_CPUTIME_ID) - sampler.walking_seconds - sampler.counting_seconds;
    sampler.counting_seconds += last_cost;
    // The first has the thread's start in it.
    last_cost = sampler.count > 1 ? last_cost : kFirstCostSeconds;
  }
}

bool start_sampler(struct Sampling sampling, double start) {
  sampler.sampling = sampling;
  sampler.start = start;
  errno = pthread_create(&sampler.thread, NULL, run, NULL);
  return errno == 0;
}

void stop_sampler(bool with_last_sample) {
  sampler.stop = 1;
  syscall(SYS_futex, &sampler.stop, FUTEX_WAKE_PRIVATE, 1);
  pthread_join(sampler.thread, NULL);
  sampler.cost_seconds = sampler.counting_seconds + sampler.walking_seconds;
  if (with_last_sample) {
    take_sample(true);
  }
}

void print_samples(FILE* report) {
  fprintf(report, "\"samplingSeconds\":%.6f,\"samples\":[", sampler.cost_seconds);
  for (size_t index = 0; index < sampler.count; ++index) {
    fprintf(report, "%s{\"seconds\":%.6f,\"bytes\":%zu}", index > 0 ? "," : "",
            sampler.samples[index].seconds, sampler.samples[index].bytes);
  }
  fprintf(report, "],");
}
