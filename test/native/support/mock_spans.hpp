#pragma once

#include <doctest.h>

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <map>
#include <random>
#include <vector>

#include "heapsmith/span/span.hpp"

namespace test {

/// A source of spans for one thread, that notes what it is asked and fails on demand. Each block is a mapping
/// with room to double; warm memory is only a count, of bytes that come back dirty.
class MockSpans {
  using Span = heapsmith::span::Span;
  using Request = heapsmith::span::Request;
  using From = heapsmith::span::From;
  using Fate = heapsmith::span::Fate;
  using Paging = heapsmith::span::Paging;

 public:
  static constexpr std::size_t unit = 16 * heapsmith::kKiB;

  heapsmith::Usage counts;
  Request last{};  ///< of those that were granted
  unsigned refuse_one_in = 0;
  bool extends = true;
  bool remaps = true;
  bool stalls = false;
  std::size_t spare = SIZE_MAX;

  MockSpans() = default;
  MockSpans(const MockSpans&) = delete;
  MockSpans& operator=(const MockSpans&) = delete;
  ~MockSpans() { CHECK_MESSAGE(blocks_.empty(), "the parent did not get all of its spans back"); }

  Span* place(const Request& request) noexcept {
    CHECK((request.length > 0 && request.length % unit == 0 && request.length <= heapsmith::kMaxSize));
    if (refuses(request, request.length) || request.boundary > heapsmith::kGiB) {
      return nullptr;
    }
    std::byte* start = map(request);
    Block& block = blocks_[start] = {{}, 2 * request.length, request.paging == Paging::huge};
    block.span.start = start;
    block.span.reused = grow(block.span, request);
    return &block.span;
  }

  bool extend(Span& span, const Request& request) noexcept {
    if (!extends || request.length > blocks_.at(span.start).mapped ||
        refuses(request, request.length - span.length)) {
      return false;
    }
    grow(span, request);
    return true;
  }

  bool remap(Span& span, const Request& request) noexcept {
    if (!remaps || refuses(request, request.length - span.length)) {
      return false;
    }
    auto node = blocks_.extract(span.start);
    node.key() = static_cast<std::byte*>(std::memcpy(map(request), span.start, span.length));
    heapsmith::pages::unmap(std::exchange(span.start, node.key()),
                            std::exchange(node.mapped().mapped, 2 * request.length));
    blocks_.insert(std::move(node));
    grow(span, request);
    return true;
  }

  void truncate(Span& span, std::size_t length, Fate fate) noexcept {
    CHECK((length < span.length && length % unit == 0));
    counts.live -= span.length - length;
    (fate == Fate::keep ? counts.kept : counts.returned) += span.length - length;
    span.length = length;
  }

  void give(Span& span, Fate fate) noexcept {
    std::byte* start = span.start;
    truncate(span, 0, fate);
    heapsmith::pages::unmap(start, blocks_.at(start).mapped);
    blocks_.erase(start);
  }

  Span* find(const void* start) noexcept {
    const auto found = blocks_.find(start);
    return found != blocks_.end() ? &found->second.span : nullptr;
  }

  std::size_t release(std::size_t bytes) noexcept {
    bytes = std::min(bytes, counts.kept);
    counts.kept -= bytes;
    counts.returned += bytes;
    return bytes;
  }

  bool trim() noexcept { return release(SIZE_MAX) > 0; }
  [[nodiscard]] heapsmith::Usage usage() const noexcept { return counts; }
  [[nodiscard]] std::size_t most_spare() const noexcept { return spare; }
  [[nodiscard]] bool huge_pages_stall() const noexcept { return stalls; }
  [[nodiscard]] static Paging dense_paging() noexcept { return Paging::huge; }
  [[nodiscard]] static std::size_t allowance() noexcept { return heapsmith::kHugePageSize; }
  [[nodiscard]] static bool are_filled_at(std::size_t /*length*/) noexcept { return false; }
  static void note_growth(std::size_t /*length*/, heapsmith::span::Share /*touched*/) noexcept {}
  static void before_fork() noexcept {}
  static void after_fork(bool /*in_child*/) noexcept {}

  /// Requires an address in a block.
  [[nodiscard]] bool is_huge(const void* address) const noexcept {
    return std::prev(blocks_.upper_bound(address))->second.huge;
  }

 private:
  struct Block {
    Span span;
    std::size_t mapped;
    bool huge;
  };

  /// On small pages, whatever the system's habit, so that residency tells what was touched.
  static std::byte* map(const Request& request) {
    using namespace heapsmith;
    std::byte* start =
        pages::map_near(nullptr, 2 * request.length,
                        std::max(request.boundary, request.paging == Paging::huge ? kHugePageSize : unit));
    pages::advise(start, 2 * request.length, pages::Advice::never_huge);
    return start;
  }

  bool refuses(const Request& request, std::size_t more) {
    return more > heapsmith::kGiB || (request.from == From::warm && more > counts.kept) ||
           (refuse_one_in > 0 && random_() % refuse_one_in == 0);
  }

  /// Gives how much of the growth was warm.
  std::size_t grow(Span& span, const Request& request) {
    CHECK(request.length > span.length);
    const std::size_t more = request.length - span.length;
    const std::size_t warm =
        request.from <= From::anywhere ? heapsmith::align_down(std::min(more, counts.kept), unit) : 0;
    std::memset(span.end(), 0xA5, warm);
    counts.kept -= warm;
    counts.live += more;
    span.length = request.length;
    span.state = request.growing ? heapsmith::span::State::growing : heapsmith::span::State::fixed;
    span.untouched = request.untouched;
    span.sparse = span.sparse || request.sparse;
    last = request;
    return warm;
  }

  std::map<std::byte*, Block, std::less<>> blocks_;
  std::minstd_rand random_;
};

}  // namespace test
