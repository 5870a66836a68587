#pragma once

// The descendants of this process, from /proc. Any of them may end at any moment.

#include <stddef.h>
#include <sys/types.h>

struct Process {
  pid_t id;
  unsigned generation;
  size_t parent;  ///< an index
};

/// The first is this process, and parents come before their children.
struct Tree {
  struct Process* processes;  ///< the caller frees it
  size_t count;
  size_t room;
};

struct Tree list_tree(void);

void signal_tree(int signal);
