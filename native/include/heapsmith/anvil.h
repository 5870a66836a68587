#pragma once

/* For a program that is linked with libanvil.so or libanvil.a, which is then its malloc. All of it is
 * thread-safe. */

/* NOLINTBEGIN(modernize-*,performance-enum-size) */
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Blocks of one size class; or, with `is_span`, those of no class that are up to that size and above half of
 * it. */
struct anvil_size_class {
  size_t size;
  size_t is_span;
  size_t live_blocks;
  size_t live_bytes;
  size_t resident_bytes; /* of those */
  size_t gap_bytes;      /* resident between them */
  size_t cache_bytes;
};

/* The parts of RSS. */
struct anvil_resident {
  size_t live_bytes;
  size_t gap_bytes; /* free, between live blocks */
  size_t cache_bytes;
  size_t warm_bytes; /* free, and fit for later blocks */
  size_t record_bytes;
  size_t file_bytes; /* this and the next two are not the heap's */
  size_t shared_bytes;
  size_t other_bytes;
};

/* Whether a helper thread runs, or why not. */
enum anvil_helper {
  ANVIL_HELPER_UNAVAILABLE,
  ANVIL_HELPER_UNNEEDED,
  ANVIL_HELPER_TURNED_OFF,
  ANVIL_HELPER_OWN_FILTER,
  ANVIL_HELPER_INHERITED_FILTER,
  ANVIL_HELPER_SCHEDULING,
  ANVIL_HELPER_TASK_LIMIT,
  ANVIL_HELPER_FORKED,
  ANVIL_HELPER_CHANGED,
  ANVIL_HELPER_FAILED,
  ANVIL_HELPER_RUNNING
};

/* Whether ANVIL_DUMP_DIR is set, and whether the last use of it has failed. */
enum anvil_dumping { ANVIL_DUMPING_OFF, ANVIL_DUMPING_ARMED, ANVIL_DUMPING_FAILED };

/* docs/inspecting.md explains each figure. A later release may add more at the end. */
struct anvil_stats {
  size_t rss_bytes;
  size_t live_bytes; /* unlike anvil_live_bytes, with nothing from any thread's cache */
  size_t kept_bytes; /* the gaps, the caches and the warm memory of `resident` */
  size_t returned_bytes;
  size_t peak_bytes;
  struct anvil_resident resident;
  size_t is_estimated; /* the kernel would not say which pages are resident */
  size_t swap_bytes;
  size_t huge_page_bytes;
  size_t threads;
  size_t thread_caches;
  size_t helper;       /* an `anvil_helper` */
  size_t cgroup_limit; /* 0 for none, or if it has not been read */
  size_t cgroup_room;  /* at the last reading */
  size_t warm_ms;      /* these four are the settings */
  size_t soft_limit;   /* 0 for none */
  size_t huge_pages;
  size_t sample;           /* 0 for none */
  size_t is_checking;      /* with ANVIL_CHECK, whose blocks count as `other_bytes` */
  size_t waiting_requests; /* from outside */
  size_t samples;
  size_t sampler_bytes; /* a part of `record_bytes` */
  size_t dumps;
  size_t dumping; /* an `anvil_dumping` */
  size_t size_class_count;
  struct anvil_size_class size_classes[256];
};

#pragma GCC visibility push(default)

/* The usable bytes of the live blocks. Free ones in the caches of other threads count too. */
size_t anvil_live_bytes(void);

/* Free memory that is held for later blocks. */
size_t anvil_kept_bytes(void);

/* All that has been given back to the system since the start. */
size_t anvil_returned_bytes(void);

/* Whether Anvil made a live block, which may be of any allocator. */
int anvil_owns(const void* block);

/* Gives all free memory back to the system, and says whether there was any. */
int anvil_trim(void);

/* The rest give 0, or an error number. ENOSYS means that the program's own seccomp filter may forbid the
 * work. */

/* What `heapsmith stats` shows; `size` is `sizeof *stats`. It reads all of the heap's records. */
int anvil_get_stats(struct anvil_stats* stats, size_t size);

/* The same in JSON, to an open file. Signals wait meanwhile, so give it no pipe or socket that may fill. */
int anvil_write_stats(int file);

/* As `heapsmith set`. ENOENT for an unknown key, and EINVAL for a bad value. */
int anvil_set(const char* key, const char* value);

/* As `heapsmith snapshot`, to an open file. ENODATA while the setting `sample` is off. */
int anvil_write_snapshot(int file);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif
/* NOLINTEND(modernize-*,performance-enum-size) */
