#pragma once

// Containers for tens of millions of items. They throw when memory runs out.

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <new>
#include <type_traits>

#include "heapsmith/core/address_map.hpp"

namespace heapsmith::trace {

/// An `AddressMap` under a number other than 0, which throws when memory runs out.
template <class Value>
class NumberMap {
 public:
  [[nodiscard]] Value* find(std::uint64_t key) noexcept { return map_.find(as_key(key)); }
  void erase(std::uint64_t key) noexcept { map_.erase(as_key(key)); }
  [[nodiscard]] std::size_t size() const noexcept { return map_.size(); }

  void set(std::uint64_t key, const Value& value) {
    if (!map_.reserve()) {
      throw std::bad_alloc();
    }
    map_.set(as_key(key), value);
  }

  /// Calls `visit(key, value)`, which must not change the map.
  template <class Visit>
  void for_each(Visit visit) {
    map_.for_each([&](void* key, Value& value) { visit(address_of(key), value); });
  }

 private:
  AddressMap<Value> map_;
};

/// Items under small numbers, from 1. It grows by `realloc`, which moves a long list without copying it.
template <class Item>
  requires std::is_trivially_copyable_v<Item>
class Slab {
 public:
  Slab() = default;
  Slab(const Slab&) = delete;
  Slab& operator=(const Slab&) = delete;
  ~Slab() { std::free(places_); }

  Item& operator[](std::uint32_t number) noexcept { return places_[number].item; }

  /// The items may move.
  [[gnu::always_inline]] std::uint32_t add(const Item& item) {
    std::uint32_t number = spare_;
    if (number != 0) {
      spare_ = places_[number].next_spare;
    } else if (number = ++used_; used_ >= room_) [[unlikely]] {
      grow();
    }
    places_[number].item = item;
    return number;
  }

  void remove(std::uint32_t number) noexcept {
    places_[number].next_spare = spare_;
    spare_ = number;
  }

 private:
  union Place {
    Item item;
    std::uint32_t next_spare;
  };

  [[gnu::noinline]] void grow() {
    room_ = std::max<std::size_t>(2 * room_, 64);
    void* moved = room_ <= UINT32_MAX ? std::realloc(places_, room_ * sizeof(Place)) : nullptr;
    if (moved == nullptr) {
      throw std::bad_alloc();
    }
    places_ = static_cast<Place*>(moved);
  }

  Place* places_ = nullptr;
  std::size_t room_ = 0;
  std::uint32_t used_ = 0;
  std::uint32_t spare_ = 0;
};

}  // namespace heapsmith::trace
