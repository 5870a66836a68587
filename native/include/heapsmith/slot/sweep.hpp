#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>

#include "heapsmith/core/usage.hpp"
#include "heapsmith/slot/shard.hpp"

namespace heapsmith::slot {

/// One walk over a shard's partial pages of one class, which rests those that are not needed. A page is held
/// while the memory between its live slots is released, since that is done with the lock free. Every function
/// requires the lock.
template <class Layout>
class Sweep {
  using Place = Page::Place;

 public:
  /// A page whose `pieces` are the holder's to release.
  struct Held {
    Page* page;
    std::uint64_t pieces;
    std::size_t free_count;
  };

  /// Unless it is for `all` pages, this begins a new period.
  Sweep(Shard<Layout>& shard, std::size_t size_class, Tidying which, std::size_t most_pages) noexcept
      : shard_(shard),
        bin_(shard.bins_[size_class]),
        pages_left_(std::min(bin_.with_free.value(), most_pages)),
        which_(which) {
    if (which != Tidying::all) {
      ++bin_.period;
      surplus_ = std::exchange(bin_.least_loose, bin_.loose);
    }
  }

  [[nodiscard]] bool is_over() const noexcept { return pages_left_ == 0; }

  /// Goes on for at most as many pages as `held` has room for, and gives those that it now holds.
  [[nodiscard]] std::span<Held> hold_unneeded(std::span<Held> held, Index<Layout>& index) noexcept {
    std::size_t count = 0;
    for (std::size_t step = 0; step < held.size() && !is_over(); ++step) {
      Page* page = bin_.partial.back();
      if (page == nullptr || page == first_passed_) {
        pages_left_ = 0;
        break;
      }
      --pages_left_;
      shard_.unlink(*page, Place::held);
      if (!is_unneeded(*page)) {
        first_passed_ = first_passed_ != nullptr ? first_passed_ : page;
        shard_.link(*page);
      } else if (const std::uint64_t pieces = page->releasable(); pieces != 0) {
        held[count++] = {page, pieces, page->free_count()};
        if (page->with_starts(pieces) != 0) {
          page->lost_marks.store(true, std::memory_order_relaxed);
          index.remove(page->start(), page->size_class());
        }
      } else {
        shard_.rest(*page);
      }
    }
    return held.first(count);
  }

  /// Ends a hold, in which `pieces` have been released. True if the page has emptied meanwhile; it is then
  /// off the books.
  [[nodiscard]] bool let_go(const Held& held) noexcept {
    Page& page = *held.page;
    shard_.returned_bytes.add(Shard<Layout>::bytes_in(held.pieces));
    shard_.set_cold(page, page.cold | held.pieces);
    page.free_count() == held.free_count ? shard_.rest(page) : shard_.link(page);
    if (page.is_empty()) {
      shard_.remove(page);
    }
    return page.is_empty();
  }

 private:
  /// Pages take turns, so a busy program can keep visiting far more nearly empty ones than it needs.
  bool is_unneeded(const Page& page) noexcept {
    const bool unused = static_cast<std::uint8_t>(bin_.period - page.used_in) > 1;
    const bool surplus = page.free_count() <= surplus_ &&
                         (which_ == Tidying::surplus ||
                          8 * page.free_count() >= std::size_t{7} * Layout::shapes[page.size_class()].slots);
    surplus_ -= unused || surplus ? std::min(surplus_, page.free_count()) : 0;
    return which_ == Tidying::all || unused || surplus;
  }

  Shard<Layout>& shard_;
  typename Shard<Layout>::Bin& bin_;
  std::size_t pages_left_;
  std::size_t surplus_ = 0;             ///< slots that were loose throughout the last period
  const Page* first_passed_ = nullptr;  ///< only compared: the walk has come round when it meets this again
  Tidying which_;
};

}  // namespace heapsmith::slot
