#include <doctest.h>
#include <malloc.h>

#include <csignal>
#include <cstdlib>
#include <cstring>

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

}  // namespace
