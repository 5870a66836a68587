#include "tree.h"

#include <dirent.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { kPathSize = 64 };

static void add(struct Tree* tree, struct Process process) {
  if (tree->count == tree->room) {
    const size_t room = (2 * tree->room) + 8;
    struct Process* moved = realloc(tree->processes, room * sizeof *moved);
    if (moved == NULL) {
      return;
    }
    tree->processes = moved;
    tree->room = room;
  }
  tree->processes[tree->count++] = process;
}

static void add_children_of_thread(struct Tree* tree, size_t parent, long thread) {
  char text[kPathSize];
  snprintf(text, sizeof text, "/proc/%d/task/%ld/children", tree->processes[parent].id, thread);
  FILE* children = fopen(text, "re");
  if (children == NULL) {
    return;
  }
  const unsigned generation = tree->processes[parent].generation + 1;
  while (fscanf(children, "%15s", text) == 1) {
    add(tree,
        (struct Process){.id = (pid_t)strtol(text, NULL, 10), .generation = generation, .parent = parent});
  }
  fclose(children);
}

static void add_children(struct Tree* tree, size_t parent) {
  char path[kPathSize];
  snprintf(path, sizeof path, "/proc/%d/task", tree->processes[parent].id);
  DIR* threads = opendir(path);
  if (threads == NULL) {
    return;
  }
  for (const struct dirent* entry = readdir(threads); entry != NULL; entry = readdir(threads)) {
    if (entry->d_name[0] != '.') {
      add_children_of_thread(tree, parent, strtol(entry->d_name, NULL, 10));
    }
  }
  closedir(threads);
}

struct Tree list_tree(void) {
  struct Tree tree = {0};
  add(&tree, (struct Process){.id = getpid()});
  for (size_t index = 0; index < tree.count; ++index) {
    // Orphans come to our first thread.
    index == 0 ? add_children_of_thread(&tree, 0, tree.processes[0].id) : add_children(&tree, index);
  }
  return tree;
}

void signal_tree(int signal) {
  const struct Tree tree = list_tree();
  for (size_t index = 1; index < tree.count; ++index) {
    kill(tree.processes[index].id, signal);
  }
  free(tree.processes);
}
