#pragma once

/* Brug's modes, scopes and monitor, for a program that is linked with libbrug.so. All of it is
   thread-safe, but for the first use of tcmalloc, which sets an environment variable.

   A mode is "plain", "glibc", "jemalloc", "mimalloc", "tcmalloc", "anvil", "mremap", "template" or "auto".
   A function that gives -1 has changed nothing, and brug_error() says why. Whichever allocator made a
   block, it goes to the ordinary free and realloc. */

/* NOLINTBEGIN(modernize-*) */
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

/* The error of this thread's last call; after one that succeeded, a warning or "". */
const char* brug_error(void);

/* For the whole program. */
int brug_set_mode(const char* mode);
const char* brug_mode(void);
/* Such as "0-4K:jemalloc,4K-64K:glibc,64K-:mremap", which is the preset. */
int brug_set_template(const char* text);

/* Loads what a mode needs, and gives a number for the functions below. They take any other number,
   -1 included, for the program's own mode. */
int brug_allocator(const char* mode);

/* For one function on one thread: pass what brug_enter_scope gives to brug_leave_scope. Scopes nest.
   It cannot fail: its -1 says that there was no scope before. */
int brug_enter_scope(int allocator);
void brug_leave_scope(int outer);

/* For one data structure. They are otherwise like malloc and realloc. */
void* brug_malloc(int allocator, size_t size);
void* brug_realloc(int allocator, void* block, size_t size);

/* The allocator that holds a block; "plain" is the base. */
const char* brug_owner(const void* block);

/* One cell of auto's table: the mean cost of a call for sizes up to `size`, later page faults included. */
typedef struct brug_cost {
  size_t size;
  const char* allocator;
  double nanoseconds;
  uint32_t samples;
  int chosen;
} brug_cost;

enum { BRUG_MOST_COSTS = 192 }; /* NOLINT(performance-enum-size) */

/* Fills at most `capacity` cells, by rising size, and gives how many. */
size_t brug_table(brug_cost* costs, size_t capacity);
int brug_save_profile(const char* path);
int brug_load_profile(const char* path);

/* An object that has been reallocated while the monitor was on. */
typedef struct brug_object {
  uint64_t id;
  uint64_t reallocations;
  uint64_t remaps;
  uint64_t bytes_copied;
  uint64_t nanoseconds; /* inside realloc */
  size_t first_size;    /* the usable size before its first reallocation */
  size_t peak_size;
  size_t size;
  const char* allocator;
  int live;
} brug_object;

int brug_set_monitor(int on);
/* Fills at most `capacity` objects, the costliest first, and gives how many. */
size_t brug_objects(brug_object* objects, size_t capacity);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif
/* NOLINTEND(modernize-*) */
