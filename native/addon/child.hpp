#pragma once

// The addon's own child processes: the launcher and the sweeper. None outlives the thread that started it:
// when that ends, by `process.exit()` or `worker.terminate()` too, it first ends them, the newest first.
// Failures throw std::system_error.

#include <string>

#include "process.hpp"

namespace heapsmith::addon {

/// What a child wrote to descriptors 1, 2 and 3.
struct Output {
  std::string out;
  std::string error;
  std::string report;
};

/// Starts the program at `arguments[0]` as native/launcher/lifeline.h describes, and gives its process ID.
int start_child(const Strings& arguments, const Strings& environment);

/// A new descriptor, for the caller to close, that reaches its end when the child does.
int watch_child(int id);

/// Asks the child to end if it has not, and waits for that. Call it once, on the thread that started it.
Output end_child(int id);

}  // namespace heapsmith::addon
