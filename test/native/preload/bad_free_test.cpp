#include <doctest.h>
#include <malloc.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <ranges>

#include "support/process.hpp"

namespace {

using namespace test;

TEST_SUITE_BEGIN("second frees");

TEST_CASE("a second free of a free block aborts with a message") {
  for (const std::size_t size : {std::size_t{24}, std::size_t{400}, 5 * kKiB, 60 * kKiB}) {
    for (const bool another_between : {false, true}) {
      INFO(size, " ", another_between);
      CHECK(last_words([&] {
              void* volatile before = malloc(size);
              void* volatile block = malloc(size);
              void* volatile after = malloc(size);
              free(block);
              free(another_between ? before : nullptr);
              free(block);
              free(after);
            }).find("free") != std::string::npos);
    }
  }
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("bad frees");

TEST_CASE("a free of the inside of a block aborts with a message") {
  for (const std::size_t offset : {1, 16, 32}) {
    CAPTURE(offset);
    CHECK(last_words([&] {
            free(static_cast<char*>(std::memset(malloc(64), 0, 64)) + offset);
          }).find("invalid") != std::string::npos);
  }
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("bad deletes");

TEST_CASE("a second delete aborts even with another between") {
  // A thread's first few calls take another path than the rest.
  for (const int earlier : {0, 1000}) {
    CAPTURE(earlier);
    CHECK(last_words([&] {
            for ([[maybe_unused]] const int turn : std::views::iota(0, earlier)) {
              ::operator delete(::operator new(24));
            }
            void* volatile object = ::operator new(24);
            void* volatile other = ::operator new(24);
            ::operator delete(object);
            ::operator delete(other);
            ::operator delete(object);
          }).find("free") != std::string::npos);
  }
}

TEST_CASE("a delete of the inside of an object aborts with a message") {
  CHECK(last_words([] {
          void* volatile inside = static_cast<char*>(std::memset(::operator new(64), 0, 64)) + 16;
          ::operator delete(inside);
        }).find("invalid") != std::string::npos);
}

TEST_SUITE_END();

TEST_SUITE_BEGIN("large second frees");

TEST_CASE("a freed large block is refused even where its neighbour looks like a header") {
  for (const bool by_realloc : {false, true}) {
    CAPTURE(by_realloc);
    CHECK(last_words([&] {
            constexpr std::size_t kWords = 256 * kKiB / sizeof(long);
            constexpr long kSmallChunkInUse = 48 + 1;
            std::array<long*, 6> blocks{};
            for (long*& block : blocks) {
              block = static_cast<long*>(malloc(kWords * sizeof(long)));
              std::fill_n(block, kWords, kSmallChunkInUse);
            }
            void* volatile freed = blocks[3];
            free(freed);
            free(by_realloc ? realloc(freed, 30) : freed);
          }).starts_with("heapsmith: "));
  }
}

TEST_SUITE_END();

}  // namespace
