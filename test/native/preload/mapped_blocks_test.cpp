#include <doctest.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <thread>
#include <utility>
#include <vector>

#include "heapsmith/platform/host.hpp"
#include "support/pattern.hpp"
#include "support/process.hpp"

namespace {

using namespace test;

/// Doubles a block and fills the new half each time; with `fill_below`, only while it is that small.
char* double_up(std::size_t top, std::size_t fill_below = SIZE_MAX) {
  auto* block = static_cast<char*>(malloc(4 * kKiB));
  write_pattern(block, 4 * kKiB, top);
  for (std::size_t size = 4 * kKiB; size < top; size *= 2) {
    block = static_cast<char*>(realloc(block, 2 * size));
    REQUIRE(block != nullptr);
    if (size < fill_below) {
      std::memset(block + size, 1, size);
    }
    block[(2 * size) - 1] = 1;
  }
  CHECK(has_pattern(block, 4 * kKiB, top));
  return block;
}

/// Where the system has huge pages always on, each touch costs one under glibc too.
bool huge_pages_always() { return std::getenv("TEST_HUGE_PAGES_ALWAYS") != nullptr; }

void free_all(const std::vector<char*>& blocks) {
  for (char* block : blocks) {
    free(block);
  }
}

TEST_SUITE_BEGIN("mapped blocks");

TEST_CASE("realloc copies when mremap always fails") {
  make_fail(SYS_mremap, ENOMEM);
  SUBCASE("on one thread") { free(double_up(16 * kMiB)); }
  SUBCASE("with other threads about") {
    trim_heap(0);
    std::thread([] { free(double_up(16 * kMiB)); }).join();
    trim_heap(0);
    const std::size_t before = address_space();
    for (int round = 0; round < 3; ++round) {
      free(double_up(16 * kMiB));
      trim_heap(0);
    }
    CHECK_MESSAGE(address_space() < before + (8 * kMiB), "failures do not go on losing addresses");
  }
}

TEST_CASE("realloc copies when the program's own madvise has split the mapping") {
  for (const std::size_t size : {kMiB, 8 * kMiB}) {
    char* block = double_up(size);
    write_pattern(block, size, 2);
    char* middle = block + (size / 2);
    REQUIRE(madvise(middle + heapsmith::padding_to(middle, heapsmith::page_size()), 4096, MADV_DONTDUMP) ==
            0);
    void* grown = realloc(block, 4 * size);
    REQUIRE(grown != nullptr);
    CHECK(has_pattern(grown, size, 2));
    free(grown);
  }
}

TEST_CASE("growth across 2 GiB and 4 GiB keeps the contents and copies nothing") {
  auto* block = static_cast<char*>(malloc(kMiB));
  std::vector<std::size_t> sizes;
  for (const std::size_t size : {(2 * kGiB) - 1, (2 * kGiB) + 1, (4 * kGiB) - 1, (4 * kGiB) + 4097}) {
    block = static_cast<char*>(realloc(block, size));
    REQUIRE(block != nullptr);
    CHECK(malloc_usable_size(block) >= size);
    block[size - 1] = static_cast<char>(sizes.size() + 1);
    sizes.push_back(size);
    for (std::size_t index = 0; index < sizes.size(); ++index) {
      CHECK(block[sizes[index] - 1] == index + 1);
    }
  }
  free(block);
  CHECK(peak_resident() < 64 * kMiB);
}

TEST_CASE("growth to 256 MiB in 100-byte steps faults each page once and holds one copy") {
  constexpr std::size_t kTop = 256 * kMiB / 100 * 100;
  const long faults = page_faults();
  char* block = nullptr;
  for (std::size_t size = 0; size < kTop; size += 100) {
    block = static_cast<char*>(realloc(block, size + 100));
    std::memset(block + size, static_cast<int>(size / 100 % 127), 100);
  }
  for (std::size_t offset = 0; offset < kTop; offset += 99991) {
    CHECK(block[offset] == offset / 100 % 127);
  }
  CHECK(page_faults() - faults < (kTop / 4096) + 2000);
  CHECK(peak_resident() < kTop + (32 * kMiB));
  free(block);
}

TEST_CASE("many grown blocks that are barely touched stay small") {
  const std::size_t before = resident();
  std::size_t fill_below = 0;
  SUBCASE("never filled") {}
  SUBCASE("filled only while small") { fill_below = 128 * kKiB; }
  std::vector<char*> blocks(200);
  for (char*& block : blocks) {
    block = double_up(16 * kMiB, fill_below);
  }
  CHECK((huge_pages_always() || resident() < before + (blocks.size() * 192 * kKiB) + (20 * kMiB)));
  free_all(blocks);
}

TEST_CASE("buffers that start long and are barely touched stay small as they grow") {
  const std::size_t before = resident();
  std::vector<char*> blocks(200);
  for (char*& block : blocks) {
    block = static_cast<char*>(malloc(400 * kKiB));
    block[0] = 1;
    block = static_cast<char*>(realloc(block, 4 * kMiB));
    CHECK(block[0] == 1);
  }
  CHECK((huge_pages_always() || resident() < before + (20 * kMiB)));
  free_all(blocks);
}

TEST_CASE("a large shrink gives memory back") {
  char* block = double_up(32 * kMiB);
  const std::size_t full = resident();
  for (const std::size_t size : {4 * kMiB, std::size_t{100}}) {
    block = static_cast<char*>(realloc(block, size));
    CHECK(has_pattern(block, 100, 32 * kMiB));
    CHECK(resident() < full - (31 * kMiB) + size);
  }
  free(block);
}

TEST_CASE("growth is correct with huge pages off for the process") {
  REQUIRE(turn_huge_pages_off());
  const std::size_t before = in_huge_pages();
  char* block = double_up(16 * kMiB);
  CHECK(in_huge_pages() <= before);
  free(block);
}

TEST_CASE("parent and child of frequent forks keep their own contents") {
  char* block = double_up(8 * kMiB);
  free(double_up(4 * kMiB));
  for (std::uint64_t round = 0; round < 5; ++round) {
    write_pattern(block, 8 * kMiB, round);
    CHECK(true_in_child([&] {
      void* grown = realloc(block, 20 * kMiB);
      const bool inherited = has_pattern(grown, 8 * kMiB, round);
      write_pattern(grown, kMiB, 99);
      return inherited;
    }));
    CHECK(has_pattern(block, 8 * kMiB, round));
  }
  free(block);
}

TEST_CASE("a tight ulimit -v is enough for growth and for what follows it") {
  // A heap may keep a small share of the limit, and that includes what a base has reserved beforehand.
  const std::size_t room = (140 * kMiB) - (address_space() / 32);
  limit_address_space(160 * kMiB);
  free(double_up(128 * kMiB));
  void* own = mmap(nullptr, room, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  CHECK(own != MAP_FAILED);
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("composed");

TEST_CASE("freeing every other one of very many large blocks leaves the program room to map") {
  std::vector<void*> blocks(134000);
  for (void*& block : blocks) {
    block = malloc(132 * kKiB);
    REQUIRE(block != nullptr);
  }
  for (std::size_t index = 0; index < blocks.size(); index += 2) {
    free(blocks[index]);
  }
  CHECK_NOTHROW(std::thread([] {}).join());
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("brug");

TEST_CASE("the cache gives way to small blocks when addresses run out") {
  const std::size_t before = address_space();
  free(std::memset(malloc(120 * kMiB), 1, 120 * kMiB));
  REQUIRE(address_space() > before + (100 * kMiB));
  limit_address_space(8 * kMiB);
  for (int block = 0; block < 1000; ++block) {
    REQUIRE(malloc(64 * kKiB) != nullptr);
  }
}

TEST_CASE("more large blocks than vm.max_map_count go to the base and leave the program room to map") {
  const std::size_t most = 2 * heapsmith::host::mapping_allowance();
  // Where the limit is in the millions, no test has the memory to reach it.
  std::vector<char*> blocks(std::min<std::size_t>(most, 65530) + 2000);
  for (char*& block : blocks) {
    block = static_cast<char*>(realloc(malloc(16), 2 * kMiB));
    REQUIRE(block != nullptr);
  }
  // Brug's blocks start on a page; glibc's follow a header.
  const auto mapped =
      std::ranges::count_if(blocks, [](char* block) { return heapsmith::is_aligned(block, 4096); });
  CHECK(std::cmp_greater(mapped, blocks.size() / 8));
  CHECK(std::cmp_less(mapped, (most / 2) + 1000));
  for (int own = 0; own < 2000; ++own) {
    REQUIRE(mmap(nullptr, 4096, own % 2 == 0 ? PROT_READ : PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) !=
            MAP_FAILED);
  }
  free_all(blocks);
}

TEST_CASE("a large shrink gives memory back even when no more blocks can be mapped") {
  char* block = double_up(32 * kMiB);
  for (int other = 0; other < 40000; ++other) {
    REQUIRE(malloc(132 * kKiB) != nullptr);
  }
  const std::size_t full = resident();
  CHECK(has_pattern(realloc(block, kMiB), 100, 32 * kMiB));
  CHECK(resident() < full - (28 * kMiB));
}

TEST_CASE("barely touched blocks do not pin the pages of dense ones that came before") {
  void* (*keep)() = nullptr;
  std::size_t allowed = 16 * kMiB;
  SUBCASE("grown") {
    keep = []() -> void* { return double_up(32 * kMiB, 0); };
  }
  SUBCASE("zeroed") {
    keep = [] { return calloc(40, kMiB); };
  }
  SUBCASE("allocated at once") {
    keep = [] { return malloc(40 * kMiB); };
    allowed += 40 * kMiB;
  }
  const std::size_t before = resident();
  for (int round = 0; round < 8; ++round) {
    free(std::memset(malloc(40 * kMiB), 1, 40 * kMiB));
    *static_cast<char*>(keep()) = 1;
  }
  trim_heap(0);
  CHECK((huge_pages_always() || resident() < before + allowed));
}

TEST_CASE("growth survives a filter that kills for mincore") {
  filter_call(SYS_mincore, SECCOMP_RET_KILL);
  char* block = double_up(16 * kMiB);
  free(double_up(16 * kMiB, 0));
  free(block);
  CHECK(looks_zeroed(calloc(8, kMiB), 8 * kMiB));
}

TEST_CASE("a double free of a scratch buffer aborts") {
  CHECK_FALSE(true_in_child([] {
    signal(SIGABRT, SIG_DFL);
    free(malloc(200 * kKiB));
    void* volatile block = malloc(200 * kKiB);
    free(block);
    free(block);
    return true;
  }));
}

TEST_CASE("at most 128 MiB stays once all is freed and malloc_trim empties it") {
  const std::size_t before = resident();
  std::vector<char*> blocks(6);
  for (char*& block : blocks) {
    block = double_up(32 * kMiB);
  }
  free_all(blocks);
  CHECK(resident() > before + (100 * kMiB));
  CHECK(resident() < before + (134 * kMiB));
  CHECK(trim_heap(0) == 1);
  CHECK(resident() < before + (8 * kMiB));
}

TEST_CASE("a forked child drops the cache and the parent keeps it") {
  const std::size_t before = resident();
  free(double_up(32 * kMiB));
  CHECK(true_in_child([&] { return resident() < before + (4 * kMiB); }));
  CHECK(resident() > before + (28 * kMiB));
}

TEST_CASE("the cache does not raise the peak of a program that moves on to larger blocks") {
  std::vector<char*> blocks(8);
  for (char*& block : blocks) {
    block = double_up(8 * kMiB);
  }
  free_all(blocks);
  const std::size_t first_peak = peak_resident();
  free(double_up(64 * kMiB));
  CHECK(peak_resident() < first_peak + (24 * kMiB));
}

TEST_CASE("a large calloc over a barely touched freed block touches nothing") {
  auto* block = static_cast<char*>(malloc(30 * kMiB));
  block[5] = 1;
  free(block);
  const std::size_t before = resident();
  block = static_cast<char*>(calloc(30, kMiB));
  CHECK(block[5] == 0);
  CHECK(resident() < before + (8 * kMiB));
  free(block);
}

TEST_SUITE_END();

}  // namespace
