#pragma once

// Samples the memory of this process's descendants, on a thread, so that the end of a run is seen on time.

#include <stdbool.h>
#include <stdio.h>

struct Sampling {
  /// Each is then exact, whatever it costs. 0 takes as many as 1% of the time pays for.
  double interval_seconds;
  unsigned generations_skipped;
};

/// Requires that all signals are blocked. `start` is when the run began.
bool start_sampler(struct Sampling sampling, double start);

void stop_sampler(bool with_last_sample);

/// Prints `samples` and `samplingSeconds` as JSON fields, each with a comma after it.
void print_samples(FILE* report);
