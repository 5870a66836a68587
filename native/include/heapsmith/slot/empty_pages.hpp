#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "heapsmith/core/bits.hpp"
#include "heapsmith/core/borrowing.hpp"
#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/list.hpp"
#include "heapsmith/slot/page.hpp"

namespace heapsmith::slot {

/// A shard's pages that have emptied and will soon be filled again, which spares closing and opening them.
/// They serve only their own size class, so room for them must be earned: by opening pages within a tick or
/// two of closing others. Only the gauges are thread-safe.
template <class Layout>
class EmptyPages {
 public:
  /// A thread that fills more between two frees of a block spends its time waiting for memory.
  static constexpr std::size_t kMostRoom = 64 * kMiB;

  [[nodiscard]] std::size_t bytes() const noexcept { return bytes_.value(); }
  [[nodiscard]] std::size_t room() const noexcept { return room_.value(); }

  /// False if there is no room, or they would be more than `most`.
  [[nodiscard, gnu::always_inline]] bool keep(Page& page, std::size_t most) noexcept {
    const std::size_t length = Layout::shapes[page.size_class()].length;
    if (bytes() + length > std::min(room(), most)) {
      return false;
    }
    lists_[page.size_class()].push_front(page);
    occupied_.add(page.size_class());
    bytes_.add(length);
    page.place = Page::Place::empty;
    return true;
  }

  /// The last to have emptied, which is the likeliest to be in a cache; or null.
  [[nodiscard, gnu::always_inline]] Page* take(std::size_t size_class) noexcept {
    return remove(lists_[size_class].front());
  }

  /// An old one, of each class in turn; or null.
  [[nodiscard]] Page* evict() noexcept {
    while (bytes() > 0) {
      last_evicted_ = occupied_.first_from((last_evicted_ + 1) % Layout::classes) % Layout::classes;
      if (Page* page = remove(lists_[last_evicted_].back())) {
        return page;
      }
      occupied_.remove(last_evicted_);
    }
    return nullptr;
  }

  void note_closed(std::size_t length, std::uint64_t now_ms) noexcept {
    closed_ = recently_closed(now_ms) + length;
    closed_in_tick_ = now_ms / kTickMs;
  }

  void note_opened(std::size_t length, std::uint64_t now_ms) noexcept {
    const std::size_t again = std::min(length, recently_closed(now_ms));
    closed_ = recently_closed(now_ms) - again;
    room_.set(std::min(room() + again, kMostRoom));
  }

  /// Gives the bytes that have not been needed since the last call, and gives up the room for them.
  [[nodiscard]] std::size_t end_period(bool all) noexcept {
    const std::size_t unneeded = all ? bytes() : least_;
    room_.set(all ? 0 : room() - std::min(room(), unneeded));
    least_ = bytes() - unneeded;
    return unneeded;
  }

  /// For tests.
  template <class Visit>
  void for_each(Visit visit) {
    for (const auto& list : lists_) {
      for (Page* page = list.front(); page != nullptr; page = page->links.next) {
        visit(*page);
      }
    }
  }

 private:
  [[nodiscard]] std::size_t recently_closed(std::uint64_t now_ms) const noexcept {
    return now_ms / kTickMs <= closed_in_tick_ + 1 ? std::min(closed_, kMostRoom) : 0;
  }

  [[gnu::always_inline]] Page* remove(Page* page) noexcept {
    if (page != nullptr) {
      lists_[page->size_class()].remove(*page);
      bytes_.subtract(Layout::shapes[page->size_class()].length);
      least_ = std::min(least_, bytes());
      page->place = Page::Place::full;
    }
    return page;
  }

  Gauge bytes_;
  Gauge room_;
  std::size_t least_ = 0;
  std::size_t closed_ = 0;
  std::uint64_t closed_in_tick_ = 0;
  std::size_t last_evicted_ = 0;
  Bits<Layout::classes> occupied_;  ///< and some that no longer are
  std::array<List<Page, &Page::links>, Layout::classes> lists_{};
};

}  // namespace heapsmith::slot
