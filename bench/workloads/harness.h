#pragma once

// What every compiled workload shares: argument parsing, a seeded generator, and the report on stdout.

// NOLINTBEGIN(modernize-*,performance-enum-size): this is C, which C++ workloads include too
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/// Sizes are grouped by the power of two at or above them.
enum { kSizeSteps = 64 };

/// What one thread saw of `realloc`.
typedef struct {
  uint64_t checksum;
  uint64_t moves;
  uint64_t realloc_ns[kSizeSteps];  ///< by the new size
  uint64_t fill_ns[kSizeSteps];
} Tally;

/// A whole number above 0 from the command line; exits with status 2 on anything else.
size_t number_argument(int argc, char** argv, int index);

/// Exits with status 1 and says why.
__attribute__((noreturn)) void give_up(const char* why);

static const uint64_t kMillisecondNs = 1000000;

uint64_t now_ns(void);

/// Sleeps until that time of `now_ns`, and gives the number of signals that woke it before.
size_t sleep_until(uint64_t time_ns);

/// The resident size of this process, now and at its peak; and the part that is of no file.
size_t resident_bytes(void);
size_t peak_resident_bytes(void);
size_t anonymous_bytes(void);

size_t thread_count(void);

/// Zeroed, resident memory for a workload's own tables, from no allocator under test.
void* table_memory(size_t bytes);

/// Adds to the report. A name is in camel case, and ends in Seconds, Bytes or Share where that is its unit.
void add_figure(const char* name, double value);

/// Adds values that were taken at even steps through the run. It is named like a figure.
void add_series(const char* name, const double* values, size_t count);

/// Names a time of `now_ns`, for a workload whose memory is sampled: see lib/measure/timeline.ts.
void add_mark(const char* name, uint64_t time_ns);

/// Prints the sum of the tallies as one JSON line, with the library that really served `malloc`.
void report(const Tally* tallies, size_t threads);

static inline uint64_t next_random(uint64_t* state) {
  *state ^= *state << 13U;
  *state ^= *state >> 7U;
  *state ^= *state << 17U;
  return *state;
}

/// A number below `bound` from 32 random bits, without a division that would outweigh a small malloc.
static inline size_t below(uint32_t random, size_t bound) { return (random * bound) >> 32U; }

/// Keeps the compiler from dropping an allocation, or the writes to it.
static inline void escape(void* block) { __asm__ volatile("" : : "r"(block) : "memory"); }

#ifdef __cplusplus
}
#endif
// NOLINTEND(modernize-*,performance-enum-size)
