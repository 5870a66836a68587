// Each piece of assembly and its plain twin must give the same answers, so this file is built both ways.

#include <doctest.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <thread>

#include "heapsmith/platform/bare_thread.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/platform/system_call.hpp"

namespace {

using namespace heapsmith;

#ifdef HEAPSMITH_PLAIN
static_assert(HEAPSMITH_ASSEMBLY == 0);
#endif

TEST_CASE("processor: finds the highest bit") {
  static_assert(processor::highest_bit(1) == 0 && processor::highest_bit(SIZE_MAX) == 63);
  for (std::size_t bit = 0; bit < 64; ++bit) {
    const std::size_t least = processor::opaque(std::size_t{1} << bit);
    CHECK(processor::highest_bit(least) == bit);
    CHECK(processor::highest_bit(least | (least - 1)) == bit);
  }
}

TEST_CASE("processor: hides a value and does not change it") {
  int object = 0;
  CHECK(processor::opaque(&object) == &object);
  CHECK(processor::opaque(SIZE_MAX) == SIZE_MAX);
  const int hidden = processor::opaque(7);
  CHECK(__builtin_constant_p(hidden) == 0);
}

TEST_CASE("processor: tests the latest value of an atomic, as unsigned") {
  std::atomic<unsigned char> byte{1};
  CHECK(processor::equals<1>(byte));
  CHECK_FALSE(processor::equals<200>(byte));
  byte = 200;
  CHECK_FALSE(processor::equals<1>(byte));
  CHECK(processor::equals<200>(byte));

  std::atomic<std::size_t> limit{0};
  CHECK_FALSE(processor::is_below(0, limit));
  limit = 10;
  CHECK(processor::is_below(9, limit));
  CHECK_FALSE(processor::is_below(10, limit));
  CHECK_FALSE(processor::is_below(SIZE_MAX, limit));

  std::atomic<std::uintptr_t> bits{UINTPTR_MAX};
  CHECK(processor::has_any(&bits, bits));
  CHECK_FALSE(processor::has_any(nullptr, bits));
  bits = ~address_of(&bits);
  CHECK_FALSE(processor::has_any(&bits, bits));
}

TEST_CASE("processor: ticks rise with time, and hints do no harm") {
  const std::uint64_t before = processor::ticks();
  processor::prefetch(nullptr);
  processor::pause();
  processor::serialize();
  std::this_thread::sleep_for(std::chrono::milliseconds(1));
  CHECK(processor::ticks() > before);
}

TEST_CASE("system call: gives the answer or minus the error, and keeps errno") {
  const long process = getpid();
  errno = EDOM;
  const long answer = system_call(SYS_getpid);
  const long error = system_call(SYS_close, -1);
  const int kept = errno;
  CHECK(answer == process);
  CHECK(error == -EBADF);
  CHECK(kept == EDOM);
}

TEST_CASE("system call: passes six arguments") {
  std::FILE* stream = std::tmpfile();
  const int file = fileno(stream);
  REQUIRE(pwrite(file, "x", 1, page_size()) == 1);
  const long start = system_call(SYS_mmap, nullptr, page_size(), PROT_READ, MAP_SHARED, file, page_size());
  REQUIRE(start > 0);
  CHECK(*reinterpret_cast<const char*>(start) == 'x');  // NOLINT(performance-no-int-to-ptr)
  CHECK(system_call(SYS_munmap, start, page_size()) == 0);
  std::fclose(stream);
}

TEST_CASE("errand: runs on another stack, where a second errand can run too") {
  // Further than the frames of a few calls reach.
  constexpr std::uintptr_t kFar = 16 * kKiB;
  const std::uintptr_t home = address_of(__builtin_frame_address(0));
  std::uintptr_t outer = 0;
  std::uintptr_t inner = 0;
  Errand::insist([&](const signals::Held&) {
    outer = address_of(__builtin_frame_address(0));
    Errand::insist([&](const signals::Held&) { inner = address_of(__builtin_frame_address(0)); });
  });
  CHECK((home - outer > kFar) == !pages::detail::kSanitized);
  CHECK(outer - inner < kFar);
}

TEST_CASE("bare thread: runs with an errno of its own, ends, and can start again") {
  // A sanitizer needs its own variables in every thread.
  if (pages::detail::kSanitized) {
    return;
  }
  static std::atomic<long> thread{0};
  for (int round = 0; round < 2; ++round) {
    thread = 0;
    errno = EDOM;
    const bool started = BareThread::start([]() noexcept {
      errno = ERANGE;
      thread = BareThread::is_caller() && BareThread::exists() ? system_call(SYS_gettid) : -1;
      return 0;
    });
    while (started && BareThread::exists()) {
      system_call(SYS_sched_yield);
    }
    BareThread::join(1000);
    const int kept = errno;
    CHECK(started);
    CHECK(kept == EDOM);
    CHECK(thread > 0);
    CHECK(thread != system_call(SYS_gettid));
    CHECK_FALSE(BareThread::is_caller());
  }
}

}  // namespace
