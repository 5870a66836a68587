#pragma once

// The resident memory of this process's descendants. A page that they share after a `fork`, or as shared
// memory, counts once. For mapped files it takes the process that has the most, so that other programs with
// the same libraries change nothing.
//
// The kernel's counts are cheap, but do not say what is shared. A walk of the page tables does, at a cost
// that grows with the memory. So counts are corrected by what the last walk found. Before any, a forked child
// is taken to share all that its parent has. Not thread-safe.

#include <stdbool.h>
#include <stddef.h>

struct Reading {
  size_t bytes;
  size_t bytes_to_walk;  ///< 0 where nothing can be shared, so that `bytes` is exact
  /// Enough faults to matter may or may not have been of shared pages, and they have now stopped.
  bool doubtful;
};

/// It leaves out the first `generations_skipped`.
struct Reading count_memory(unsigned generations_skipped);

/// The exact figure for the processes of the last count; or that count's, if one has left meanwhile.
size_t walk_memory(void);
