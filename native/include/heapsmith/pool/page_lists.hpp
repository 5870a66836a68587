#pragma once

//   slot   the place of one object
//   page   an aligned run of slots of one size, with a header

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <utility>

#include "heapsmith/core/list.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/message.hpp"

namespace heapsmith::pool {

/// A slot is aligned to the largest power of two that divides its size.
constexpr std::size_t slot_alignment(std::size_t slot_size) noexcept { return slot_size & (~slot_size + 1); }

[[noreturn, gnu::noinline, gnu::cold]] inline void double_free(const void* slot) noexcept {
  (ShortMessage() << "heapsmith: double free of the pool's object at " << slot).send();
  std::abort();
}

/// What every kind of page starts with. The objects in a page number `countdown + beyond`, less one in
/// the current page; so a free makes one test, and only the free that changes a page's list does more.
struct PageHeader {
  std::uint32_t countdown = 0;
  std::uint32_t beyond = 0;
  std::uint32_t slot_size = 0;
  bool full = false;
  ListLinks<PageHeader> links;
};

/// The pages of one slot size: the current one, those with room, and the full ones. Every operation takes
/// constant time. It neither gets nor frees a page itself.
template <class Page>
class PageLists {
 public:
  /// A slot of the current page, or null.
  [[nodiscard, gnu::always_inline]] void* take() noexcept {
    Page* page = current_;
    void* slot = page != nullptr ? page->take() : nullptr;
    if (slot != nullptr) [[likely]] {
      ++page->countdown;
    }
    return slot;
  }

  // NOLINTBEGIN(misc-no-recursion): a page that is started has room, so it goes one level deep

  /// After `take` gave null: a slot from any page, or null if that needs `start`.
  [[nodiscard]] void* take_further() noexcept {
    if (current_ != nullptr && current_->extend()) {
      return take();
    }
    if (Page* page = std::exchange(current_, nullptr)) {
      const std::uint32_t objects = page->countdown - 1;
      page->countdown = std::max(objects / kReopenShare, 1U);
      page->beyond = objects - page->countdown;
      page->full = true;
      full_.push_front(*page);
    }
    Page* page = take_roomy();
    return page != nullptr ? start(*page) : nullptr;
  }

  /// Requires that there is no current page. Takes on one with room, new or not, and gives a slot of it.
  [[nodiscard]] void* start(Page& page) noexcept {
    if (roomy_count_ >= kMostWarm) {
      page.prepare();
    }
    ++page.countdown;
    current_ = &page;
    void* slot = take();
    return slot != nullptr ? slot : take_further();
  }

  // NOLINTEND(misc-no-recursion)

  /// True if `settle` must follow.
  [[nodiscard, gnu::always_inline]] static bool give(Page& page, void* slot) noexcept {
    page.give(slot);
    return --page.countdown == 0;
  }

  /// True if the page is empty, and so has left.
  [[nodiscard]] bool settle(Page& page) noexcept {
    remove(page);
    page.full = false;
    page.countdown = std::exchange(page.beyond, 0);
    if (page.countdown > 0) {
      insert(page);
    }
    return page.countdown == 0;
  }

  /// Leaves no page current. Gives the one that was if it is empty, and so has left.
  [[nodiscard]] Page* put_down() noexcept {
    Page* page = std::exchange(current_, nullptr);
    if (page == nullptr) {
      return nullptr;
    }
    if (--page->countdown == 0) {
      return page;
    }
    insert(*page);
    return nullptr;
  }

  [[nodiscard]] Page* take_any() noexcept {
    return taken(full_.back() != nullptr ? full_.back() : roomy_.back());
  }

 private:
  /// A full page is used again once one slot in this many is free. Sooner, and a steady mix of calls
  /// would change pages on every one.
  static constexpr std::uint32_t kReopenShare = 64;
  /// While fewer pages have room, the frees into the oldest are likely to be in the processor's cache still.
  static constexpr std::size_t kMostWarm = kMiB / Page::size;

  // These move pages that hold objects and are not current.
  void insert(Page& page) noexcept {
    (page.full ? full_ : roomy_).push_front(page);
    roomy_count_ += page.full ? 0 : 1;
  }

  void remove(Page& page) noexcept {
    (page.full ? full_ : roomy_).remove(page);
    roomy_count_ -= page.full ? 0 : 1;
  }

  /// The page that has had longest to gather free slots.
  [[nodiscard]] Page* take_roomy() noexcept { return taken(roomy_.back()); }

  Page* taken(PageHeader* header) noexcept {
    auto* page = static_cast<Page*>(header);
    if (page != nullptr) {
      remove(*page);
    }
    return page;
  }

  Page* current_ = nullptr;
  std::size_t roomy_count_ = 0;
  List<PageHeader, &PageHeader::links> roomy_;
  List<PageHeader, &PageHeader::links> full_;
};

}  // namespace heapsmith::pool
