#pragma once

/* Any allocator behind one C interface, as `heapsmith replay` drives it: on one thread, with sizes above 0.
 * A block is whatever `malloc` gave, an address or a handle, and NULL is a failure.
 * Later releases add members only at the end, and those that a driver does not set are zero. */

#include <stddef.h> /* NOLINT(modernize-deprecated-headers) */

/* NOLINTNEXTLINE(performance-enum-size): this is C */
enum { HEAPSMITH_FREE, HEAPSMITH_USED, HEAPSMITH_LOCKED, HEAPSMITH_OVERHEAD };

struct heapsmith_driver {
  void* heap; /* the first argument of each function */
  void* (*malloc)(void* heap, size_t size);
  void (*free)(void* heap, void* block);

  /* The rest are optional. */

  void* (*malloc_zeroed)(void* heap, size_t size);
  void* (*malloc_aligned)(void* heap, size_t size, size_t boundary);
  /* On NULL the block is intact. */
  void* (*resize)(void* heap, void* block, size_t size);
  /* Gives idle memory back to the system. */
  void (*trim)(void* heap);
  /* Requires that every block has been freed. Replay does not call it. */
  void (*destroy)(void* heap);

  /* For a heap of handles: the block's address, which holds until it is unlocked. Locks nest two deep. */
  void* (*lock)(void* heap, void* block);
  void (*unlock)(void* heap, void* block);
  /* A request for `size` has failed. Anything but 0 has it tried once more. */
  int (*out_of_memory)(void* heap, size_t size);

  /* For a heap that lives in the buffer: the largest block that it could give now. */
  size_t (*largest)(void* heap);
  /* For its map: every region of the buffer that is not free, with one of the kinds above. */
  void (*walk)(void* heap, void (*visit)(void* context, int kind, size_t offset, size_t size), void* context);

  /* The free bytes that it holds for later blocks, and those that it has given back to the system so far. */
  void (*usage)(void* heap, size_t* kept, size_t* returned);
};

#ifdef __cplusplus
extern "C"
#endif
    /* What a driver's shared library defines. It fills in `driver` and gives 0. The buffer, which it need not
     * use, is zeroed and aligned to a page. It may be called again, for a new heap, and the old one is then
     * dead. */
    __attribute__((visibility("default"))) int
    heapsmith_open_driver(struct heapsmith_driver* driver, void* buffer, size_t size);
