#include <doctest.h>
#include <malloc.h>
#include <sys/mman.h>

#include <array>
#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <latch>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "heapsmith/platform/host.hpp"
#include "support/pattern.hpp"
#include "support/process.hpp"

// NOLINTBEGIN(clang-analyzer-unix.Malloc): these tests misuse blocks on purpose
namespace anvil_test {
namespace {

using namespace test;

/// Slots from the first row to the last, and spans.
constexpr std::array<std::size_t, 9> kSizes{1,          48,         1000,     5 * kKiB,  60 * kKiB,
                                            128 * kKiB, 129 * kKiB, 3 * kMiB, 300 * kMiB};

std::size_t live_bytes() { return named<std::size_t()>("anvil_live_bytes")(); }
bool is_anvils(const void* block) { return named<int(const void*)>("anvil_owns")(block) != 0; }

char* allocate(std::size_t size) { return static_cast<char*>(malloc(size)); }

/// Hides from the compiler where a pointer came from.
char* opaque(void* pointer) {
  void* volatile hidden = pointer;
  return static_cast<char*>(hidden);
}

bool checking() { return std::getenv("ANVIL_CHECK") != nullptr; }

/// The checking heap would write all of the last one, many times over.
std::span<const std::size_t> all_sizes() {
  return std::span(kSizes).first(kSizes.size() - (checking() ? 1 : 0));
}

/// Like `last_words`. While Anvil checks, it writes only to the first stderr, which must then be a file.
template <class Work>
std::string words_of(Work work) {
  if (!checking()) {
    return last_words(work);
  }
  const int log = dup(STDERR_FILENO);
  const off_t from = lseek(log, 0, SEEK_END);
  REQUIRE(from >= 0);
  const bool aborted = !last_words([&] {
                          std::fputs("started", stderr);
                          dup2(log, STDERR_FILENO);
                          work();
                        }).empty();
  std::array<char, 512> words{};
  const bool spoke = pread(log, words.data(), words.size() - 1, from) > 0;
  close(log);
  return aborted && spoke ? words.data() : "";
}

/// `make()` gives a pointer that neither `free` nor `realloc` may take, from a block of `size`. One that is
/// no slot's may be musl's for all that Anvil knows, and musl stops the program with no message.
template <class Make>
void check_refused(std::size_t size, Make make) {
  for (const std::size_t new_size : {std::size_t{0}, std::size_t{40}, 4 * kMiB}) {
    const auto misuse = [&] {
      void* pointer = opaque(make());
      new_size == 0 ? free(pointer) : static_cast<void>(opaque(realloc(pointer, new_size)));
      return true;
    };
    if (!heapsmith::libc::kIsGlibc && size > 4 * kKiB) {
      CHECK_FALSE(true_in_child([&] {
        prepare_to_die();
        return misuse();
      }));
      continue;
    }
    const std::string words = words_of(misuse);
    INFO("new size ", new_size, ": ", words);
    CHECK((words.starts_with("heapsmith: double free") || words.starts_with("heapsmith: invalid free")));
  }
}

char* freed(char* block) {
  char* same = opaque(block);
  free(block);
  return same;
}

TEST_SUITE_BEGIN("anvil in either mode");

TEST_CASE("Anvil aborts on an immediate second free") {
  for (const std::size_t size : all_sizes()) {
    CAPTURE(size);
    check_refused(size, [&] { return freed(allocate(size)); });
    check_refused(size, [&] { return freed(static_cast<char*>(memalign(64 * kKiB, size))); });
  }
}

TEST_CASE("Anvil aborts on a later second free") {
  for (const std::size_t size : all_sizes()) {
    CAPTURE(size);
    std::vector<char*> blocks(std::clamp<std::size_t>(kMiB / size, 3, 300));
    const auto free_all_but = [&](std::size_t kept) {
      std::ranges::generate(blocks, [&] { return allocate(size); });
      std::for_each(blocks.begin() + static_cast<std::ptrdiff_t>(kept), blocks.end(), free);
      return blocks[1];
    };
    check_refused(size, [&] { return free_all_but(1); });
    check_refused(size, [&] {
      char* block = free_all_but(0);
      trim_heap(0);
      return block;
    });
    check_refused(size, [&] {
      char* block = nullptr;
      std::thread([&] { block = free_all_but(1); }).join();
      return block;
    });
  }
}

TEST_CASE("Anvil aborts on a pointer that is in no heap") {
  alignas(64) static std::array<char, 256> in_data;
  alignas(64) std::array<char, 256> on_stack{};
  check_refused(0, [&] { return &in_data[64]; });
  check_refused(0, [&] { return &on_stack[64]; });
  check_refused(0, [] { return mmap(nullptr, kMiB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0); });
}

TEST_CASE("Anvil aborts on a pointer inside a block") {
  for (const std::size_t size : std::span(kSizes).first(8)) {
    for (const std::size_t offset : {std::size_t{1}, std::size_t{8}, std::size_t{16}, 16 * kKiB}) {
      INFO(size, " + ", offset);
      if (offset < std::max<std::size_t>(size, 16)) {
        check_refused(size, [&] { return allocate(size) + offset; });
      }
    }
  }
}

TEST_CASE("Anvil lets libc's own blocks be sized and resized and freed") {
  auto* const libc_malloc =
      reinterpret_cast<void* (*)(std::size_t)>(heapsmith::find_symbol("malloc", heapsmith::is_libc));
  for (const std::size_t size : std::span(kSizes).first(8)) {
    CAPTURE(size);
    void* block = libc_malloc(size);
    write_pattern(block, size, 1);
    CHECK_FALSE(is_anvils(block));
    CHECK(malloc_usable_size(block) >= size);
    block = realloc(block, (2 * size) + 100);
    CHECK(has_pattern(block, size, 1));
    free(block);
  }
  void* block = libc_malloc(40);
  CHECK(opaque(libc_malloc(40)) != block);
  const char* same = freed(opaque(block));
  // musl's takes its slots in turn.
  CHECK((!heapsmith::libc::kIsGlibc || libc_malloc(40) == same));
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("anvil checking");

TEST_CASE("ANVIL_CHECK catches writes outside a block and after its free") {
  for (const std::size_t size : std::span(kSizes).first(8)) {
    CAPTURE(size);
    const auto words_after_write = [&](std::ptrdiff_t offset, bool after_free) {
      return words_of([&] {
        char* block = opaque(allocate(size));
        (after_free ? freed(block) : block)[offset] = 1;
        after_free ? static_cast<void>(trim_heap(0)) : free(block);
      });
    };
    CHECK(words_after_write(static_cast<std::ptrdiff_t>(size), false).starts_with("heapsmith: overrun"));
    CHECK(words_after_write(-1, false).starts_with("heapsmith: underrun"));
    CHECK(words_after_write(0, true).starts_with("heapsmith: write after free"));
  }
}

TEST_CASE("ANVIL_CHECK catches at exit an overrun of a block that is never freed") {
  CHECK(words_of([] {
          opaque(allocate(100))[100] = 1;
          std::exit(0);
        }).starts_with("heapsmith: overrun"));
}

TEST_CASE("ANVIL_CHECK catches a second free after the size has been asked for again") {
  check_refused(0, [] {
    char* block = freed(allocate(100));
    opaque(allocate(100));
    return block;
  });
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("anvil");

/// Chains blocks through their first words until one is refused. Gives the last.
void* exhaust(std::size_t size, std::size_t& count, int& error) {
  void* last = nullptr;
  errno = 0;
  count = 0;
  for (void* block = malloc(size); block != nullptr; block = malloc(size)) {
    ++count;
    *static_cast<void**>(block) = std::exchange(last, block);
  }
  error = errno;
  return last;
}

void free_chain(void* block) {
  while (block != nullptr) {
    free(std::exchange(block, *static_cast<void**>(block)));
  }
}

TEST_CASE("Anvil under ulimit -v gives NULL and ENOMEM and loses nothing") {
  constexpr std::size_t kRoom = 64 * kMiB;
  char* kept = allocate(kMiB);
  write_pattern(kept, kMiB, 1);
  limit_address_space(kRoom);
  for (const std::size_t size : {std::size_t{256}, 4 * kMiB, 20 * kKiB, 256 * kKiB, std::size_t{256}}) {
    trim_heap(0);
    const std::size_t before = live_bytes();
    std::size_t count = 0;
    int error = 0;
    void* chain = exhaust(size, count, error);
    errno = 0;
    const bool all_refused = calloc(1, 8 * kMiB) == nullptr && aligned_alloc(kMiB, 8 * kMiB) == nullptr &&
                             realloc(opaque(kept), 16 * kMiB) == nullptr && errno == ENOMEM;
    free_chain(chain);
    trim_heap(0);
    const std::size_t after = live_bytes();
    CAPTURE(size);
    CHECK(error == ENOMEM);
    CHECK(all_refused);
    CHECK(count * size > kRoom / 8 * 7);
    CHECK(after == before);
  }
  CHECK(has_pattern(kept, kMiB, 1));
}

TEST_CASE("Anvil under ulimit -v leaves room for its own records") {
  // Each such block starts where the address map needs a new node, unless huge pages have made one.
  REQUIRE(turn_huge_pages_off());
  constexpr std::size_t kSize = (64 * kMiB) + (512 * kKiB);
  void* first = opaque(malloc(kSize));
  trim_heap(0);
  for (std::size_t extra = 256 * kKiB; extra < 8 * kMiB; extra += 32 * kKiB) {
    CAPTURE(extra);
    CHECK(true_in_child([=] {
      limit_address_space(kSize + extra);
      return opaque(malloc(kSize)) != nullptr;
    }));
  }
  free(first);
}

TEST_CASE("Anvil at vm.max_map_count gives NULL and ENOMEM and loses nothing") {
  const std::size_t most = 2 * heapsmith::host::mapping_allowance();
  // Where the limit is in the millions, reaching it takes too long; there mmap refuses as it would.
  const bool reachable = most < 300000;
  constexpr std::size_t kPage = 4 * kKiB;
  const std::size_t length = 2 * (most + 2) * kPage;
  auto* own = static_cast<char*>(
      mmap(nullptr, length, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
  REQUIRE(own != MAP_FAILED);
  std::array<char*, 64> blocks{};
  for (char*& block : blocks) {
    write_pattern(block = allocate(kMiB), kMiB, 1);
  }
  trim_heap(0);
  const std::size_t before = live_bytes();
  int error = 0;
  bool kept = true;
  std::thread([&] {
    if (reachable) {
      for (char* page = own; mprotect(page, kPage, PROT_READ) == 0; page += 2 * kPage) {
      }
      for (int protection = PROT_READ;
           mmap(nullptr, kPage, protection, MAP_SHARED | MAP_ANONYMOUS, -1, 0) != MAP_FAILED;) {
      }
    } else {
      make_fail(SYS_mmap, ENOMEM);
    }
    for (std::size_t index = 0; index < blocks.size(); index += 2) {
      free(std::exchange(blocks[index], nullptr));
    }
    std::size_t count = 0;
    free_chain(exhaust(kMiB, count, error));
    // What has been freed must still serve, since no more can be mapped.
    void* again = malloc(kMiB);
    kept = count >= blocks.size() / 2 && (again != nullptr || !reachable);
    free(again);
  }).join();
  munmap(own, length);
  for (char* block : blocks) {
    CHECK((block == nullptr || has_pattern(block, kMiB, 1)));
    free(block);
  }
  CHECK(error == ENOMEM);
  CHECK(kept);
  CHECK(live_bytes() < before - (63 * kMiB));
}

/// Whether any of the process's memory has asked for huge pages. That holds whatever the system's mode.
bool asked_for_huge_pages() {
  std::ifstream lines("/proc/self/smaps");
  for (std::string line; std::getline(lines, line);) {
    if (line.starts_with("VmFlags:") && line.find(" hg") != std::string::npos) {
      return true;
    }
  }
  return false;
}

TEST_CASE("Anvil gives a tiny program no huge pages and a dense heap some") {
  for (std::size_t size = 16; size < 16 * kKiB; size += size / 4) {
    std::memset(allocate(size), 1, size);
  }
  CHECK_FALSE(asked_for_huge_pages());
  for (int count = 0; count < 100000; ++count) {
    std::memset(allocate(100), 1, 100);
  }
  CHECK(asked_for_huge_pages() == (heapsmith::host::huge_pages_available() &&
                                   access("/sys/kernel/mm/transparent_hugepage", F_OK) == 0));
}

TEST_CASE("Anvil keeps the pages of equal sparse blocks while those turn from spans into slots") {
  std::array<char*, 512> blocks{};
  constexpr long kRounds = 200;
  const long before = page_faults();
  for (long round = 0; round < kRounds; ++round) {
    for (char*& block : blocks) {
      *(block = allocate(16 * kKiB)) = 1;
    }
    std::ranges::for_each(blocks, free);
  }
  CHECK(page_faults() - before < kRounds * std::ssize(blocks) / 10);
}

TEST_CASE("Anvil gives sparse tables no huge pages") {
  for (int count = 0; count < 8; ++count) {
    auto* table = static_cast<char*>(calloc(64, kMiB));
    for (std::size_t offset = 0; offset < 64 * kMiB; offset += 100 * kKiB) {
      table[offset] = 1;
    }
  }
  CHECK_FALSE(asked_for_huge_pages());
}

TEST_CASE("Anvil copes with a thread whose last frees come after its destructors") {
  // libc frees the text of an unknown error then. Each thread gets the stack, and so the keys, of the last.
  const auto run_threads = [] {
    for (std::size_t calls = 0; calls < 40; ++calls) {
      std::vector<char*> blocks(calls);
      std::ranges::generate(blocks, [] { return allocate(100); });
      std::thread([&] {
        opaque(std::strerror(-1));
        std::ranges::for_each(blocks, free);
      }).join();
      std::thread([] {}).join();
    }
    trim_heap(0);
    return live_bytes();
  };
  const std::size_t before = run_threads();
  CHECK(run_threads() == before);
}

TEST_CASE("Anvil gives a thousand idle threads no huge pages") {
  constexpr int kThreads = 1000;
  std::latch ready(kThreads);
  std::latch measured(1);
  std::vector<std::jthread> threads;
  threads.reserve(kThreads);
  for (int count = 0; count < kThreads; ++count) {
    threads.emplace_back([&] {
      const std::array blocks{allocate(24), allocate(64), allocate(200)};
      ready.count_down();
      measured.wait();
      std::ranges::for_each(blocks, free);
    });
  }
  ready.wait();
  CHECK_FALSE(asked_for_huge_pages());
  measured.count_down();
}

TEST_SUITE_END();

}  // namespace
}  // namespace anvil_test
// NOLINTEND(clang-analyzer-unix.Malloc)
