// These run in a plain program under a preloaded library, each in a process of its own. They run under
// glibc too, which keeps them honest: glibc's behaviour is the reference.

#include <doctest.h>
#include <malloc.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <string>
#include <utility>
#include <vector>

#include "support/model.hpp"
#include "support/pattern.hpp"
#include "support/process.hpp"

namespace {

using namespace test;
using heapsmith::is_aligned;

/// Hides a size from the compiler's own checks.
std::size_t opaque(std::size_t value) {
  const volatile std::size_t hidden = value;
  return hidden;
}

void* resize_array(void* block, std::size_t count, std::size_t size) {
  return named<void*(void*, std::size_t, std::size_t)>("reallocarray")(block, count, size);
}

void* whole_pages(std::size_t size) { return named<void*(std::size_t)>("pvalloc")(size); }

void* by_posix_memalign(std::size_t size) {
  void* block = nullptr;
  return posix_memalign(&block, 256, size) == 0 ? block : nullptr;
}

struct Source {
  const char* name;
  std::size_t boundary;
  void* (*allocate)(std::size_t);
};

const std::array<Source, 11> kSources{{
    {"malloc", 16, malloc},
    {"calloc", 16, [](std::size_t size) { return calloc(size, 1); }},
    {"realloc", 16, [](std::size_t size) { return realloc(nullptr, size); }},
    {"reallocarray", 16, [](std::size_t size) { return resize_array(nullptr, 1, size); }},
    {"memalign", 64, [](std::size_t size) { return memalign(64, size); }},
    {"memalign, 2 MiB", 2 * kMiB, [](std::size_t size) { return memalign(2 * kMiB, size); }},
    {"posix_memalign", 256, by_posix_memalign},
    {"aligned_alloc", 32, [](std::size_t size) { return aligned_alloc(32, size); }},
    {"valloc", heapsmith::page_size(), valloc},
    {"pvalloc", heapsmith::page_size(), whole_pages},
    {"strdup", 16, [](std::size_t size) -> void* { return strdup(std::string(size - 1, 'x').c_str()); }},
}};

struct ProcessHeap {
  static constexpr std::size_t alignment = 16;
  static constexpr bool thread_safe = true;
  void* malloc(std::size_t size) noexcept { return ::malloc(size); }
  void free(void* block) noexcept { ::free(block); }
  std::size_t usable_size(const void* block) noexcept { return malloc_usable_size(const_cast<void*>(block)); }
  void* resize(void* block, std::size_t size) noexcept { return realloc(block, size); }
  void* malloc_zeroed(std::size_t size) noexcept { return calloc(1, size); }
  void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept { return memalign(boundary, size); }
  bool trim() noexcept { return trim_heap(0) != 0; }
};

TEST_SUITE_BEGIN("every library");

TEST_CASE("the malloc family follows the model on several threads") {
  ProcessHeap heap;
  check_model_on_threads(heap, {.steps = 250, .largest_bits = 20, .live = 16});
}

TEST_CASE("a block from any function works with malloc_usable_size and realloc and free") {
  for (const Source& source : kSources) {
    for (const std::size_t size : {std::size_t{17}, 5 * kKiB, 128 * kKiB, 300 * kKiB}) {
      INFO(std::string(source.name), " of ", size);
      void* block = source.allocate(size);
      REQUIRE(block != nullptr);
      CHECK(is_aligned(block, source.boundary));
      const std::size_t usable = malloc_usable_size(block);
      CHECK(usable >= size);
      write_pattern(block, usable, size);
      block = realloc(block, usable + (200 * kKiB));
      CHECK(has_pattern(block, usable, size));
      block = realloc(block, 9);
      CHECK(has_pattern(block, 9, size));
      free(block);
    }
  }
  CHECK(malloc_usable_size(nullptr) == 0);
}

TEST_CASE("calloc gives zeroes from reused memory") {
  for (const std::size_t size : {std::size_t{24}, 9 * kKiB, 200 * kKiB, 5 * kMiB}) {
    for (const std::size_t dirtied : {size, size / 8}) {
      free(std::memset(static_cast<char*>(malloc(size)), 0xFF, dirtied));
      auto* block = static_cast<char*>(calloc(size, 1));
      CHECK(std::count(block, block + size, 0) == size);
      free(block);
    }
  }
}

TEST_CASE("size zero and bad alignments behave as in libc") {
  void* empty = realloc(nullptr, 0);
  CHECK(empty != nullptr);
  free(empty);
  for (const std::size_t size : {std::size_t{10}, kMiB}) {
    empty = realloc(malloc(size), 0);
    CHECK((empty == nullptr) == heapsmith::libc::kIsGlibc);
    free(empty);
  }

  for (const std::size_t boundary : {0, 1, 4, 24, 4097}) {
    void* untouched = &empty;
    CHECK(posix_memalign(&untouched, boundary, 8) == EINVAL);
    CHECK(untouched == &empty);
  }
  void* rounded = memalign(opaque(48), 100);
  CHECK((rounded != nullptr && is_aligned(rounded, 64)));
  free(rounded);
  CHECK(memalign(opaque(SIZE_MAX), 1) == nullptr);
  CHECK(errno == EINVAL);
  void* odd = aligned_alloc(opaque(48), 96);
  CHECK((odd == nullptr) == (!heapsmith::libc::kIsGlibc || heapsmith::libc::is_glibc_from("2.38")));
  free(odd);
}

TEST_CASE("an impossible size gives null and ENOMEM and leaves the old block") {
  const auto refused = [](const void* result) {
    return result == nullptr && std::exchange(errno, 0) == ENOMEM;
  };
  for (const std::size_t old_size : {std::size_t{100}, std::size_t{60000}, kMiB}) {
    void* volatile block = malloc(old_size);
    write_pattern(block, old_size, 3);
    for (const std::size_t size : {SIZE_MAX, SIZE_MAX - 4000, SIZE_MAX / 2, (SIZE_MAX / 2) + 1,
                                   (SIZE_MAX / 2) + 4097, std::size_t{1} << 50U}) {
      CAPTURE(size);
      errno = 0;
      CHECK(refused(malloc(size)));
      CHECK(refused(calloc(size, 1)));
      CHECK(refused(calloc(size, opaque(1 << 20))));
      CHECK(refused(realloc(block, size)));
      CHECK(refused(resize_array(block, size, opaque(1 << 20))));
      CHECK(refused(memalign(64, size)));
      CHECK(refused(valloc(size)));
      CHECK(refused(whole_pages(size)));
      void* result = nullptr;
      CHECK(posix_memalign(&result, 64, size) == ENOMEM);
    }
    CHECK(has_pattern(block, old_size, 3));
    free(block);
  }
}

TEST_CASE("free keeps errno while system calls fail") {
  std::vector<void*> blocks;
  for (const std::size_t size : {std::size_t{8}, 100 * kKiB, kMiB, 40 * kMiB, 300 * kMiB}) {
    blocks.push_back(malloc(size));
  }
  make_fail(SYS_munmap, ENOMEM);
  make_fail(SYS_madvise, EINVAL);
  for (void* block : blocks) {
    errno = EDOM;
    free(block);
    const int after = errno;
    CHECK(after == EDOM);
  }
}

TEST_SUITE_END();

// Over another base, these are as that base has them.
TEST_SUITE_BEGIN("in place of glibc");

TEST_CASE("the smallest blocks are aligned to 16") {
  for (std::size_t round = 0; round < 100; ++round) {
    CHECK(is_aligned(malloc(round % 9), 16));
    CHECK(is_aligned(calloc(1, round % 9), 16));
    CHECK(is_aligned(realloc(malloc(300), 1 + (round % 8)), 16));
  }
}

TEST_CASE("mallinfo2 counts the live blocks") {
  const auto in_use = [] { return heap_info().uordblks + heap_info().hblkhd; };
  for (const std::size_t size : {std::size_t{100}, 10 * kKiB, 400 * kKiB}) {
    CAPTURE(size);
    std::vector<void*> blocks((size < kKiB ? 500 * kKiB : 8 * kMiB) / size);
    const std::size_t bytes = blocks.size() * size;
    const std::size_t before = in_use();
    std::ranges::generate(blocks, [&] { return ::operator new(size); });
    const std::size_t full = in_use();
    CHECK(full > before + (bytes * 3 / 4));
    std::ranges::for_each(blocks, [](void* block) { ::operator delete(block); });
    CHECK(in_use() < full - (bytes / 2));
  }
}

TEST_SUITE_END();

}  // namespace
