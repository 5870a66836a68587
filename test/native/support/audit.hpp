#pragma once

// The invariants of the span layers and the slot layers. No other thread may be using the heap.

#include <sys/mman.h>

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <map>
#include <set>
#include <vector>

#include "heapsmith/slot/page.hpp"
#include "heapsmith/span/tracts.hpp"
#include "support/mock_pages.hpp"

namespace test {

inline bool is_zero(const void* start, std::size_t length) {
  const auto* bytes = static_cast<const unsigned char*>(start);
  return length == 0 || (bytes[0] == 0 && std::memcmp(bytes, bytes + 1, length - 1) == 0);
}

/// Reads only the pages that are resident, so that it changes nothing that the heap can see.
inline bool resident_pages_are_zero(std::byte* start, std::size_t length) {
  // An emulator answers for its host's pages, which may be smaller than the ones that it pretends to have.
  constexpr unsigned char kUnanswered = 0xFE;
  std::vector<unsigned char> resident(length / heapsmith::kPageSize, kUnanswered);
  insist(mincore(start, length, resident.data()) == 0, "a span is mapped");
  std::erase(resident, kUnanswered);
  for (std::size_t page = 0; page < resident.size(); ++page) {
    const std::size_t size = length / resident.size();
    if ((resident[page] & 1U) != 0 && !is_zero(start + (page * size), size)) {
      return false;
    }
  }
  return true;
}

namespace detail {

using heapsmith::span::Span;
using heapsmith::span::State;

template <class Bins>
void audit_bins(const Bins& bins, State state, std::size_t shard,
                std::map<const std::byte*, const Span*>& free) {
  std::size_t bytes = 0;
  const bool sound = bins.inspect([&](const Span& span) {
    insist(span.state == state && span.shard == shard, "bins hold their shard's spans of one state");
    insist(free.emplace(span.start, &span).second, "a span is filed once");
    bytes += span.in_pages();
  });
  insist(sound, "each free span is in the bin for its length");
  insist(bytes == bins.bytes(), "the gauge of free bytes agrees with the bins");
}

/// Gives whether the tract goes on from `previous`, which adjoins it or is null.
inline bool audit_link(const Span& span, const Span* previous) {
  using heapsmith::span::Side;
  using Tracts = heapsmith::span::Tracts<heapsmith::kPageSize>;
  const bool goes_on = !Tracts::ends<Side::below>(span);
  insist(goes_on == (previous != nullptr && !Tracts::ends<Side::above>(*previous)),
         "neighbours agree on where a tract ends");
  if (span.below != nullptr && span.below->state == State::seam) {
    insist(span.below->above == &span && span.below->below == (goes_on ? previous : nullptr),
           "a seam is linked to both sides");
    insist(!goes_on || (previous->above == span.below && previous->shard != span.shard &&
                        Tracts::shard_past<Side::below>(span) == previous->shard &&
                        Tracts::shard_past<Side::above>(*previous) == span.shard),
           "a seam lies between two shards, and knows them");
  } else if (goes_on) {
    insist(span.below == previous && previous->above == &span && previous->shard == span.shard,
           "neighbours in a shard adjoin, and are linked both ways");
  }
  return goes_on;
}

inline void audit_span(const Span& span, std::size_t unit) {
  insist(span.length > 0 && span.length % unit == 0 && heapsmith::is_aligned(span.start, unit),
         "a span is of whole units");
  insist(span.is_free() || span.length >= heapsmith::kPageSize, "a block is at least a page long");
  insist(span.state != State::cold || span.is_whole_pages(), "cold spans are whole pages");
  insist((span.below != nullptr && span.below->state != State::seam) || span.before_pages() == 0,
         "tracts and shards meet between pages");
  insist(span.state != State::passing, "no span is passing at rest");
  insist(!span.is_free() || span.below == nullptr || span.below->state != span.state,
         "free neighbours in one state are merged");
  insist(span.state != State::cold || resident_pages_are_zero(span.start, span.length),
         "cold memory is zero");
}

template <class Spans>
void audit_map(Spans& heap, const Span& span) {
  const void* label = span.is_free() ? nullptr : heap.label_of(span.start);
  // With a fine unit, the start is followed by one place in each later page.
  constexpr std::size_t kStep = std::max(Spans::unit, heapsmith::kPageSize);
  for (const std::byte* unit = span.start; unit < span.end(); unit += kStep) {
    insist(heap.find(unit) == (unit == span.start && !span.is_free() ? &span : nullptr),
           "the map has only the starts of blocks");
    insist(heap.label_of(unit) == label, "a label covers its block and no more");
  }
}

}  // namespace detail

/// For a heap over `MockPages`. Walks all that is mapped, and gives the blocks that it meets.
template <class Spans>
std::vector<const heapsmith::span::Span*> audit_spans(Spans& heap) {
  using detail::Span;
  std::map<const std::byte*, const Span*> free;
  std::set<const Span*> frontiers;
  for (std::size_t shard = 0; shard < heap.shard_count(); ++shard) {
    detail::audit_bins(heap.tracts(shard).warm, detail::State::warm, shard, free);
    detail::audit_bins(heap.tracts(shard).cold, detail::State::cold, shard, free);
    if (const Span* frontier = heap.tracts(shard).frontier()) {
      insist(frontier->shard == shard && frontier->above == nullptr, "a frontier is the end of a tract");
      frontiers.insert(frontier);
    }
  }

  std::vector<const Span*> blocks;
  std::vector<std::size_t> live(heap.shard_count());
  std::vector<std::size_t> touched(heap.shard_count());
  std::size_t tracts = 0;
  for (const Kernel::Range range : Kernel::current->ranges) {
    const Span* previous = nullptr;
    for (const std::byte* next = range.start; next < range.end; next = previous->end()) {
      const auto filed = free.extract(next);
      const Span* span = filed ? filed.mapped() : heap.find(next);
      insist(span != nullptr && span->start == next && span->end() <= range.end, "spans tile what is mapped");
      insist(span->is_free() == !filed.empty(), "a span is filed just if it is free");
      detail::audit_span(*span, Spans::unit);
      detail::audit_map(heap, *span);
      if (!filed) {
        blocks.push_back(span);
        live.at(span->shard) += span->length;
        touched.at(span->shard) += span->touched();
      }
      tracts += detail::audit_link(*span, previous) ? 0 : 1;
      frontiers.erase(span);
      previous = span;
    }
    insist(heapsmith::span::Tracts<Spans::unit>::template ends<heapsmith::span::Side::above>(*previous),
           "a tract ends with its mapping");
  }
  insist(free.empty(), "every free span is mapped");
  insist(frontiers.empty(), "every frontier is mapped");
  insist(tracts == heap.tract_count(), "the count of tracts is right");
  for (std::size_t shard = 0; shard < live.size(); ++shard) {
    insist(live[shard] == heap.usage_of(shard).live, "the gauges of live bytes agree with the blocks");
    insist(touched[shard] == heap.weight_of(shard).touched, "so do those of touched bytes");
  }
  return blocks;
}

/// Gives the bytes of a page that are not in slots that it has handed out.
inline std::size_t audit_page(heapsmith::slot::Page& page, const heapsmith::slot::Shape& shape) {
  std::size_t free = 0;
  std::uint32_t with_free = 0;
  for (std::size_t index = 0; index < heapsmith::align_up(shape.slots, 64); ++index) {
    if (page.is_free(index)) {
      insist(index < shape.slots, "a bitmap ends with its page");
      ++free;
      with_free |= 1U << (index / 64);
    }
  }
  insist(page.size() == shape.size, "a page has its class's size");
  insist(free == page.free_count() && with_free == page.words_with_free(),
         "a page's counts agree with its bitmap");
  insist(!page.is_empty(), "an empty page goes back");
  insist(page.cold == 0 || (page.cold & ~page.vacant()) == 0,
         "only what is between live slots has gone back");
  insist(page.is_full() == (page.place == heapsmith::slot::Page::Place::full),
         "a page knows whether it is filed");
  return shape.length - ((shape.slots - free) * shape.size);
}

/// For a `SlotHeap`, given all of its pages. Gives their idle bytes.
template <class Slots>
std::size_t audit_pages(Slots& heap, const std::vector<heapsmith::slot::Page*>& pages) {
  using heapsmith::slot::Page;
  std::set<const Page*> filed;
  const bool sound = heap.inspect([&](const Page& page, std::size_t shard) {
    insist(page.shard() == shard, "a page is in its own shard");
    insist(filed.insert(&page).second, "a page is filed once");
  });
  insist(sound, "a shard's counts agree with its lists");
  std::size_t idle = 0;
  for (Page* page : pages) {
    idle += audit_page(*page, Slots::Layout::shapes[page->size_class()]);
    insist((filed.erase(page) == 0) == page->is_full(), "a page is filed just if it has a free slot");
  }
  insist(filed.empty(), "every filed page is a live block");
  return idle;
}

}  // namespace test
