// A seeded run that takes an allocator down its slow paths. Between its calls of the allocator it makes no
// system call, and needs next to no stack.
#pragma once

#include <malloc.h>
#include <stdint.h>

#include "helper-probes.h"

/// Each call of the allocator goes through this, which the program that includes the file defines.
static void* call(void* (*function)(void*, size_t), void* block, size_t size);

static inline void* by_malloc(void* unused, size_t size) { return (void)unused, malloc(size); }
static inline void* by_calloc(void* unused, size_t size) { return (void)unused, calloc(size, 1); }
static inline void* by_memalign(void* unused, size_t size) {
  return (void)unused, memalign(64 << (size % 12), size);
}
static inline void* by_realloc(void* block, size_t size) { return realloc(block, size); }
static inline void* by_free(void* block, size_t unused) { return (void)unused, free(block), NULL; }
static inline void* by_trim(void* unused, size_t pad) { return (void)unused, malloc_trim(pad), NULL; }

static inline size_t below(size_t bound) {
  static uint64_t state = 1;
  state = (state * 6364136223846793005U) + 1442695040888963407U;
  return (state >> 33U) % bound;
}

/// Writes to all of a block's pages, or to few. One from `calloc` must have zeroes there.
static inline void* touched(unsigned char* block, size_t size, bool dense, bool zeroed) {
  for (size_t offset = 0; block != NULL && offset < size; offset += dense ? 4096 : 64 * 4096) {
    CHECK(!zeroed || block[offset] == 0);
    block[offset] = 1;
  }
  return block;
}

/// Fills `count` places with blocks below `1 << bits` bytes, and frees all but one in `kept`; and then those.
static inline void wave(size_t count, unsigned bits, size_t kept, bool dense) {
  static void* blocks[100000];
  for (size_t index = 0; index < count; ++index) {
    const size_t size = 1 + below((size_t)1 << (bits - below(4)));
    static void* (*const makers[])(void*, size_t) = {by_calloc, by_malloc, by_malloc, by_memalign};
    const size_t kind = below(bits > 9 ? 4 : 3);
    blocks[index] = touched(call(makers[kind], NULL, size), size, dense, kind == 0);
  }
  for (size_t index = 0; index < count; ++index) {
    blocks[index] = index % kept == 0 ? blocks[index] : call(by_free, blocks[index], 0);
  }
  if (below(2) == 0) {
    call(by_trim, NULL, 0);
  }
  for (size_t index = 0; index < count; index += kept) {
    void* moved = call(by_realloc, blocks[index], 1 + below((size_t)1 << bits));
    call(by_free, moved != NULL ? moved : blocks[index], 0);
  }
}

/// Several buffers grow by turns, and shrink.
static inline void grow(size_t count, size_t most, bool dense) {
  static void* blocks[16];
  for (size_t size = 100; size < most; size += size / 2) {
    for (size_t index = 0; index < count; ++index) {
      void* moved = touched(call(by_realloc, blocks[index], size), size, dense, false);
      blocks[index] = moved != NULL ? moved : blocks[index];
    }
  }
  for (size_t index = 0; index < count; ++index) {
    blocks[index] = call(by_free, call(by_realloc, blocks[index], 1 + below(most / 256)), 0);
  }
}

/// `small` is the number of small blocks in a wave.
static inline void take_every_path(size_t small) {
  for (int round = 0; round < 2; ++round) {
    const bool dense = round == 0;
    wave(small, 9, 300, dense);
    wave(small / 20, 13, 20, dense);
    wave(300, 17, 7, dense);
    wave(40, 21, 5, dense);
    wave(4, 25, 2, dense);
    grow(1, 40 * kMiB, dense);
    grow(12, 3 * kMiB, dense);
    for (int table = 0; table < 20; ++table) {
      call(by_free, touched(call(by_calloc, NULL, 2 * kMiB), 2 * kMiB, dense, true), 0);
    }
    CHECK(call(by_malloc, NULL, (size_t)1 << 60) == NULL);
  }
}
