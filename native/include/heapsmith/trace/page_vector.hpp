#pragma once

#include <algorithm>
#include <cstddef>
#include <span>
#include <type_traits>
#include <utility>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/pages.hpp"

namespace heapsmith::trace {

/// A list in pages of its own, so it works inside `malloc`. Not thread-safe.
template <class Item>
  requires std::is_trivially_copyable_v<Item>
class PageVector {
 public:
  constexpr PageVector() noexcept = default;
  PageVector(const PageVector&) = delete;
  PageVector& operator=(const PageVector&) = delete;
  ~PageVector() { pages::unmap(items_, bytes_); }

  [[nodiscard]] std::size_t size() const noexcept { return size_; }
  [[nodiscard]] std::size_t bytes() const noexcept { return size_ * sizeof(Item); }
  [[nodiscard]] std::span<Item> all() const noexcept { return {items_, size_}; }
  Item& operator[](std::size_t index) const noexcept { return items_[index]; }

  /// False if there is no memory for it. The items may move.
  [[nodiscard]] bool reserve(std::size_t more) noexcept {
    return (size_ + more) * sizeof(Item) <= bytes_ || grow((size_ + more) * sizeof(Item));
  }

  /// These two require `reserve`.
  void push(const Item& item) noexcept { items_[size_++] = item; }
  void append(std::span<const Item> more) noexcept {
    std::ranges::copy(more, items_ + size_);
    size_ += more.size();
  }

  Item pop() noexcept { return items_[--size_]; }
  /// It keeps its memory.
  void clear() noexcept { size_ = 0; }

 private:
  [[gnu::noinline]] bool grow(std::size_t least) noexcept {
    const std::size_t bytes = align_up(std::max(least, 2 * bytes_), page_size());
    auto* items = reinterpret_cast<Item*>(pages::map(bytes));
    if (items != nullptr) {
      std::ranges::copy(all(), items);
      pages::unmap(std::exchange(items_, items), std::exchange(bytes_, bytes));
    }
    return items != nullptr;
  }

  Item* items_ = nullptr;
  std::size_t size_ = 0;
  std::size_t bytes_ = 0;
};

}  // namespace heapsmith::trace
