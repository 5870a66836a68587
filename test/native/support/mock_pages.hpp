#pragma once

#include <doctest.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <mutex>
#include <random>
#include <source_location>
#include <vector>

#include "heapsmith/span/system_pages.hpp"

namespace test {

/// For checks that run millions of times or in a forked child, and after which nothing can be trusted.
inline void insist(bool holds, const char* what,
                   std::source_location where = std::source_location::current()) {
  if (!holds) [[unlikely]] {
    std::fprintf(stderr, "%s:%u: expected that %s\n", where.file_name(), where.line(), what);
    std::abort();
  }
}

/// What `MockPages` has mapped, and what it refuses. One lives for the length of a test, and fails it if
/// anything is still mapped at the end. It does not allocate after its start, so a forked child can use it.
class Kernel {
 public:
  struct Range {
    std::byte* start;
    std::byte* end;
  };

  static inline Kernel* current = nullptr;

  // Only while no other thread is using the heap.
  unsigned refuse_one_in = 0;
  std::size_t limit = SIZE_MAX;  ///< on the mapped bytes, like `ulimit -v`
  std::size_t most_tracts = 10000;
  bool grants_places = true;  ///< whether a mapping goes where it is wanted
  bool locked = false;        ///< as after `mlockall`: pages cannot be discarded

  std::size_t mapped = 0;
  std::size_t maps = 0;  ///< calls, the refused ones included
  std::size_t refusals = 0;
  std::vector<Range> ranges;  ///< in order, with those that adjoin made one
  std::mutex mutex;

  explicit Kernel(unsigned seed = 1) : random_(seed) {
    ranges.reserve(1U << 16U);
    current = this;
  }
  Kernel(const Kernel&) = delete;
  Kernel& operator=(const Kernel&) = delete;

  ~Kernel() {
    CHECK_MESSAGE(mapped == 0, "the system did not get all of its pages back");
    current = nullptr;
  }

 private:
  friend struct MockPages;

  bool refuses(std::size_t more) {
    const bool refused =
        more > limit - std::min(limit, mapped) || (refuse_one_in > 0 && random_() % refuse_one_in == 0);
    refusals += refused ? 1 : 0;
    return refused;
  }

  auto holder_of(std::byte* start, std::size_t length) {
    insist((heapsmith::address_of(start) | length) % heapsmith::page_size() == 0,
           "a heap changes only whole pages");
    const auto range = std::ranges::upper_bound(ranges, start, {}, &Range::end);
    insist(range != ranges.end() && range->start <= start && start + length <= range->end,
           "a heap changes only pages that it has mapped");
    return range;
  }

  void add(std::byte* start, std::size_t length) {
    mapped += length;
    auto range =
        ranges.insert(std::ranges::upper_bound(ranges, start, {}, &Range::end), {start, start + length});
    if (range + 1 != ranges.end() && range[1].start == range->end) {
      range->end = range[1].end;
      ranges.erase(range + 1);
    }
    if (range != ranges.begin() && range[-1].end == start) {
      range[-1].end = range->end;
      ranges.erase(range);
    }
  }

  void remove(std::byte* start, std::size_t length) {
    const auto range = holder_of(start, length);
    const Range whole = *range;
    mapped -= static_cast<std::size_t>(whole.end - whole.start);
    ranges.erase(range);
    for (const Range rest : {Range{whole.start, start}, Range{start + length, whole.end}}) {
      if (rest.start != rest.end) {
        add(rest.start, static_cast<std::size_t>(rest.end - rest.start));
      }
    }
  }

  std::minstd_rand random_;
};

/// Real pages for a `SpanHeap`, by way of the current `Kernel`.
struct MockPages {
  using System = heapsmith::span::SystemPages;

  static std::byte* map(std::byte* wanted, std::size_t length, std::size_t boundary) noexcept {
    Kernel& kernel = *Kernel::current;
    const std::lock_guard guard(kernel.mutex);
    insist(length > 0 && length % heapsmith::page_size() == 0, "a mapping is of whole pages");
    ++kernel.maps;
    std::byte* start = kernel.refuses(length)
                           ? nullptr
                           : System::map(kernel.grants_places ? wanted : nullptr, length, boundary);
    if (start != nullptr) {
      kernel.add(start, length);
    }
    return start;
  }

  static std::byte* remap(std::byte* start, std::size_t length, std::size_t new_length,
                          std::size_t keeping) noexcept {
    Kernel& kernel = *Kernel::current;
    const std::lock_guard guard(kernel.mutex);
    kernel.holder_of(start, length);
    std::byte* moved =
        kernel.refuses(new_length - length) ? nullptr : System::remap(start, length, new_length, keeping);
    if (moved != nullptr) {
      kernel.remove(start, length);
      kernel.add(moved, new_length);
    }
    return moved;
  }

  static void unmap(std::byte* start, std::size_t length) noexcept {
    if (length > 0) {
      const std::lock_guard guard(Kernel::current->mutex);
      Kernel::current->remove(start, length);
      System::unmap(start, length);
    }
  }

  static bool advise(std::byte* start, std::size_t length, heapsmith::pages::Advice advice) noexcept {
    using heapsmith::pages::Advice;
    Kernel& kernel = *Kernel::current;
    {
      const std::lock_guard guard(kernel.mutex);
      // This advice alone goes to the whole of a huge page, whoever has the rest.
      if (advice != Advice::never_huge) {
        kernel.holder_of(start, length);
      }
      if (kernel.refuses(0) || (kernel.locked && advice == Advice::discard)) {
        return false;
      }
    }
    return System::advise(start, length, advice);
  }

  static std::byte* open_ground() noexcept { return System::open_ground(); }
  static std::size_t most_spare() noexcept { return Kernel::current->limit / 64; }
  static std::size_t most_tracts() noexcept { return Kernel::current->most_tracts; }
};

}  // namespace test
