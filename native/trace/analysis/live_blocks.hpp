#pragma once

#include <algorithm>
#include <array>
#include <new>

#include "../format/reader.hpp"
#include "heapsmith/core/address_map.hpp"

namespace heapsmith::trace {

/// An `AddressMap` under a number other than 0, which throws when memory runs out.
template <class Value>
class NumberMap {
 public:
  [[nodiscard]] Value* find(std::uint64_t key) noexcept { return map_.find(as_pointer(key)); }
  void erase(std::uint64_t key) noexcept { map_.erase(as_pointer(key)); }
  void prefetch(std::uint64_t key) const noexcept { map_.prefetch(as_pointer(key)); }
  [[nodiscard]] std::size_t size() const noexcept { return map_.size(); }

  void set(std::uint64_t key, const Value& value) {
    if (!map_.reserve()) {
      throw std::bad_alloc();
    }
    map_.set(as_pointer(key), value);
  }

  template <class Visit>
  void for_each(Visit visit) {
    map_.for_each([&](void*, Value& value) { visit(value); });
  }

 private:
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  static const void* as_pointer(std::uint64_t key) noexcept { return reinterpret_cast<const void*>(key); }

  AddressMap<Value> map_;
};

/// Follows each block of a trace, with the `Follower::Block` that `born(event)` gives for it. It then calls
/// `resized(event, block)`, `touched(event, block)` for an access or a lock, and `died(event, block)`; and
/// `passed(event)` after every event. A forked child's trace frees blocks that it never saw: those are
/// counted, and a realloc of one is a birth.
template <class Follower>
class LiveBlocks {
 public:
  using Block = typename Follower::Block;

  explicit LiveBlocks(Follower& follower) : follower_(follower) {}

  /// In batches, so that the table's entries are fetched before they are needed. A trace that is still being
  /// written may have more than the `events` that were surveyed.
  template <class Define>
  void follow(Reader& reader, Define define, std::uint64_t events = UINT64_MAX) {
    std::array<Event, 32> batch;
    for (std::size_t count = batch.size(); count == batch.size(); events -= count) {
      const std::size_t wanted = std::min<std::uint64_t>(batch.size(), events);
      for (count = 0; count < wanted && reader.next(batch[count], define); ++count) {
        blocks_.prefetch(batch[count].address);
      }
      for (const Event& event : std::span(batch).first(count)) {
        apply(event);
        follower_.passed(event);
      }
    }
  }

  void follow(Reader& reader) {
    follow(reader, [](const Definition&) {});
  }

  [[nodiscard]] NumberMap<Block>& blocks() noexcept { return blocks_; }
  [[nodiscard]] std::uint64_t unknown_frees() const noexcept { return unknown_frees_; }

 private:
  /// Where a free was missed, as when a plugin has its own `free`.
  void clear_address(const Event& cause, std::uint64_t address) {
    if (Block* block = blocks_.find(address)) [[unlikely]] {
      follower_.died(Event{.kind = Kind::free, .thread = cause.thread, .address = address}, *block);
      blocks_.erase(address);
    }
  }

  void add(const Event& event) {
    clear_address(event, event.address);
    blocks_.set(event.address, follower_.born(event));
  }

  [[gnu::always_inline]] void apply(const Event& event) {
    if (allocates(event.kind)) {
      add(event);
    } else if (Block* block = blocks_.find(event.address); block == nullptr) [[unlikely]] {
      unknown_frees_ += frees(event.kind) ? 1 : 0;
      if (event.kind == Kind::realloc) {
        add({Kind::malloc, 0, event.thread, event.stack, event.site, event.other, event.size, 0});
      }
    } else if (frees(event.kind)) {
      follower_.died(event, *block);
      blocks_.erase(event.address);
    } else if (event.kind == Kind::realloc) {
      Block resized = *block;
      blocks_.erase(event.address);
      clear_address(event, event.other);
      follower_.resized(event, resized);
      blocks_.set(event.other, resized);
    } else {
      follower_.touched(event, *block);
    }
  }

  Follower& follower_;
  NumberMap<Block> blocks_;
  std::uint64_t unknown_frees_ = 0;
};

}  // namespace heapsmith::trace
