#pragma once

// The property test for a source of spans: seeded random operations, checked against a model.

#include <doctest.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <random>

#include "heapsmith/span/span.hpp"
#include "support/pattern.hpp"

namespace test {

template <heapsmith::span::Source Spans>
class SpanModel {
  using From = heapsmith::span::From;
  using Fate = heapsmith::span::Fate;

 public:
  SpanModel(Spans& spans, std::uint64_t seed) : spans_(spans), random_(seed) {}
  SpanModel(const SpanModel&) = delete;
  SpanModel& operator=(const SpanModel&) = delete;

  ~SpanModel() {
    for (Block& block : blocks_) {
      give(block);
    }
    CHECK(spans_.usage().live == 0);
  }

  void run(int steps) {
    int placed = 0;
    for (int step = 0; step < steps; ++step) {
      Block& block = blocks_[random_() % blocks_.size()];
      const std::uint64_t choice = random_() % 16;
      if (block.span == nullptr) {
        placed += place(block) ? 1 : 0;
      } else if (choice < 7) {
        give(block);
      } else if (choice < 12) {
        grow(block, choice < 10);
      } else if (choice < 15) {
        truncate(block);
      } else {
        const std::size_t kept = spans_.usage().kept;
        const std::size_t bytes = random_length();
        const std::size_t released = spans_.release(bytes);
        CHECK((released >= std::min(bytes, kept) && spans_.usage().kept == kept - released));
      }
      std::size_t live = 0;
      for (const Block& each : blocks_) {
        live += each.span != nullptr ? each.span->length : 0;
      }
      CHECK(spans_.usage().live == live);
    }
    CHECK(placed > 0);
  }

 private:
  struct Block {
    heapsmith::span::Span* span = nullptr;
    std::uint64_t seed = 0;
  };

  template <class Choice>
  Choice up_to(Choice last) {
    return static_cast<Choice>(random_() % (static_cast<unsigned>(last) + 1));
  }

  std::size_t random_length() {
    const std::size_t bytes =
        heapsmith::kPageSize + (random_() % (std::size_t{1} << (12 + (random_() % 11))));
    return heapsmith::align_up(bytes,
                               random_() % 2 == 0 ? Spans::unit : heapsmith::span::cold_unit<Spans::unit>());
  }

  void adopt(Block& block) {
    CHECK(spans_.find(block.span->start) == block.span);
    CHECK(heapsmith::is_aligned(block.span->start, Spans::unit));
    block.seed = random_();
    write_pattern(block.span->start, block.span->length, block.seed);
  }

  bool place(Block& block) {
    using namespace heapsmith::span;
    Request request{random_length(),          0,
                    up_to(Filling::unproven), random_() % 2 == 0 ? From::anywhere : up_to(From::apart),
                    random_() % 4 == 0,       up_to(Paging::huge)};
    request.boundary = request.from != From::apart && random_() % 2 == 0 ? Spans::unit << (random_() % 9) : 0;
    request.grown = random_() % 4 == 0;
    const Span* span = block.span = spans_.place(request);
    if (span == nullptr) {
      return false;
    }
    CHECK(span->length == request.length);
    CHECK((request.boundary == 0 || heapsmith::is_aligned(span->start, request.boundary)));
    CHECK((request.from != From::warm || span->reused == span->length));
    CHECK((request.from < From::cold || span->reused <= span->before_pages()));
    CHECK(looks_zeroed(span->start + span->reused, span->length - span->reused));
    adopt(block);
    return true;
  }

  void grow(Block& block, bool in_place) {
    const heapsmith::span::Span before = *block.span;
    const heapsmith::span::Request request{.length = before.length + random_length(),
                                           .from = in_place ? up_to(From::cold) : From::anywhere,
                                           .growing = true,
                                           .paging = up_to(heapsmith::span::Paging::huge)};
    const bool grown = in_place ? spans_.extend(*block.span, request) : spans_.remap(*block.span, request);
    CHECK(block.span->length == (grown ? request.length : before.length));
    CHECK((block.span->start == before.start || (grown && !in_place)));
    CHECK(has_pattern(block.span->start, before.length, block.seed));
    adopt(block);
  }

  void truncate(Block& block) {
    if (const std::size_t length = random_length(); length < block.span->length) {
      spans_.truncate(*block.span, length, up_to(Fate::release));
      CHECK(block.span->length == length);
    }
  }

  void give(Block& block) {
    if (block.span != nullptr) {
      const std::byte* start = block.span->start;
      CHECK(has_pattern(start, block.span->length, block.seed));
      spans_.give(*block.span, random_() % 4 == 0 ? Fate::release : Fate::keep);
      CHECK(spans_.find(start) == nullptr);
      block = {};
    }
  }

  Spans& spans_;
  std::mt19937_64 random_;
  std::array<Block, 24> blocks_{};
};

}  // namespace test
