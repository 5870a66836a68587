// Shapes of program under which an allocator holds on to memory that it should not.

#include <doctest.h>
#include <fcntl.h>
#include <linux/kernel-page-flags.h>
#include <malloc.h>
#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <semaphore>
#include <thread>
#include <utility>
#include <vector>

#include "support/process.hpp"

namespace {

using namespace test;

void* filled(std::size_t size) { return std::memset(malloc(size), 1, size); }

TEST_SUITE_BEGIN("retention of large blocks");

TEST_CASE("small blocks after a large one do not add to its peak") {
  std::size_t size = 1000;
  bool on_thread = false;
  SUBCASE("of a kilobyte") {}
  SUBCASE("of a hundred") { size = 100 * kKiB; }
  SUBCASE("on another thread") { on_thread = true; }
  CHECK(true_in_child([&] {
    const auto work = [&] {
      for (std::size_t made = 0; made < 60 * kMiB; made += size) {
        filled(size);
      }
    };
    const std::size_t before = resident();
    free(filled(60 * kMiB));
    on_thread ? std::thread(work).join() : work();
    return resident() < before + (68 * kMiB) && peak_resident() < before + (76 * kMiB);
  }));
}

TEST_CASE("aligned frames that come and go reuse their pages") {
  for (const std::size_t boundary : {std::size_t{64}, 4 * kKiB, 64 * kKiB, 2 * kMiB}) {
    CAPTURE(boundary);
    constexpr std::size_t kFrame = 3000000;
    const long before = page_faults();
    void* last = nullptr;
    for (int frame = 0; frame < 40; ++frame) {
      void* block = memalign(boundary, kFrame);
      REQUIRE(heapsmith::is_aligned(block, boundary));
      free(std::exchange(last, std::memset(block, frame, kFrame)));
      filled(200);
    }
    free(last);
    CHECK(page_faults() - before < 5 * kFrame / 4096);
  }
}

TEST_CASE("sparse tables between dense buffers stay small") {
  constexpr std::size_t kTable = 24 * kMiB;
  const std::size_t before = resident();
  for (int table = 0; table < 10; ++table) {
    char* buffer = nullptr;
    for (std::size_t size = 0; size < kTable; size += 256 * kKiB) {
      buffer = static_cast<char*>(realloc(buffer, size + (256 * kKiB)));
      std::memset(buffer + size, 1, 256 * kKiB);
    }
    free(buffer);
    auto* cells = static_cast<char*>(calloc(1, kTable));
    for (std::size_t cell = 0; cell < kTable; cell += 2 * kMiB) {
      REQUIRE(cells[cell]++ == 0);
    }
  }
  CHECK((std::getenv("TEST_HUGE_PAGES_ALWAYS") != nullptr || resident() < before + (60 * kMiB)));
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("guard pages");

TEST_CASE("a stack that is freed with its guard page does not harm later blocks") {
  void* stack = valloc(kMiB);
  REQUIRE(mprotect(stack, 4 * kKiB, PROT_NONE) == 0);
  free(stack);
  for (int block = 0; block < 4; ++block) {
    CHECK(*static_cast<char*>(filled(kMiB)) == 1);
  }
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("retention of small objects");

struct Letter {
  Letter* next;
  std::array<char, 72> text;
};

constexpr std::size_t kLetters = 600000;

Letter* write_letters() {
  Letter* first = nullptr;
  for (std::size_t letter = 0; letter < kLetters; ++letter) {
    first = new Letter{first, {1}};
  }
  return first;
}

TEST_CASE("objects go back and are reused while the thread that made them sleeps") {
  const std::size_t before = resident();
  Letter* first = nullptr;
  std::binary_semaphore written(0);
  std::binary_semaphore over(0);
  const std::jthread writer([&] {
    first = write_letters();
    written.release();
    over.acquire();
  });
  written.acquire();
  const std::size_t full = resident();
  while (first != nullptr) {
    delete std::exchange(first, first->next);
  }
  trim_heap(0);
  CHECK(resident() < before + (6 * kMiB));
  write_letters();
  CHECK(resident() < full + (6 * kMiB));
  over.release();
}

/// Only root is told; anyone else gets false.
bool lies_in_huge_page(const void* address) {
  const auto word = [](const char* path, std::uint64_t index) {
    std::uint64_t value = 0;
    const int file = open(path, O_RDONLY);
    const bool known = pread(file, &value, sizeof value, static_cast<off_t>(index * sizeof value)) > 0;
    close(file);
    return known ? value : 0;
  };
  const std::uint64_t frame =
      word("/proc/self/pagemap", heapsmith::address_of(address) / 4096) % (1ULL << 55U);
  return frame != 0 && (word("/proc/kpageflags", frame) >> KPF_THP & 1U) != 0;
}

// The RSS falls even if the kernel keeps a huge page whole, and charges for it.
TEST_CASE("a few survivors do not pin their huge pages") {
  const std::size_t before = resident();
  std::vector<Letter*> survivors;
  Letter* first = write_letters();
  WARN_MESSAGE(lies_in_huge_page(first), "the RSS alone is checked: this needs root, and huge pages");
  for (std::size_t index = 0; first != nullptr; ++index) {
    Letter* letter = std::exchange(first, first->next);
    index % 20000 == 0 ? survivors.push_back(letter) : delete letter;
  }
  trim_heap(0);
  CHECK(resident() < before + (8 * kMiB));
  // The kernel may be too busy with a page to split it.
  CHECK(std::ranges::count_if(survivors, lies_in_huge_page) < 5);
}

TEST_SUITE_END();

}  // namespace
