#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <type_traits>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/processor.hpp"

namespace heapsmith {

/// Any number but 0 will do for an address.
inline const void* as_key(std::uint64_t number) noexcept {
  return reinterpret_cast<const void*>(number);  // NOLINT(performance-no-int-to-ptr)
}

/// A hash table from non-null addresses, for layers that keep their records apart from the blocks.
/// It lives in pages of its own, so it works inside `malloc`. Not thread-safe.
template <class Value>
  requires std::is_trivially_copyable_v<Value>
class AddressMap {
 public:
  constexpr AddressMap() noexcept = default;
  AddressMap(const AddressMap&) = delete;
  AddressMap& operator=(const AddressMap&) = delete;
  ~AddressMap() { clear(); }

  [[nodiscard]] std::size_t size() const noexcept { return count_; }
  [[nodiscard]] std::size_t bytes() const noexcept { return entries_.size_bytes(); }

  /// Valid until the next change.
  [[nodiscard]] Value* find(const void* key) noexcept {
    Entry* entry = count_ > 0 ? &probe(key) : nullptr;
    return entry != nullptr && entry->key != nullptr ? &entry->value : nullptr;
  }

  /// Has the key's entry fetched, for a `find` or a `set` that will follow.
  void prefetch(const void* key) const noexcept {
    if (count_ > 0) {
      processor::prefetch(&entries_[hash_address(key, bits_)]);
      processor::prefetch(&entries_[wrap(hash_address(key, bits_) + (64 / sizeof(Entry)) + 1)]);
    }
  }

  /// Makes room for `more` entries, so that `set` cannot fail. False if there is no memory for it.
  [[nodiscard]] bool reserve(std::size_t more = 1) noexcept {
    return 2 * (count_ + more) <= entries_.size() || grow();
  }

  /// For a new key, requires `reserve` or `erase` first.
  void set(const void* key, Value value) noexcept {
    Entry& entry = probe(key);
    count_ += entry.key == nullptr ? 1 : 0;
    entry = {key, value};
  }

  /// Requires that `key` is present. Later entries close the gap, so no lookup ever slows down.
  void erase(const void* key) noexcept {
    auto gap = static_cast<std::size_t>(&probe(key) - entries_.data());
    for (std::size_t index = wrap(gap + 1); entries_[index].key != nullptr; index = wrap(index + 1)) {
      if (wrap(index - hash_address(entries_[index].key, bits_)) >= wrap(index - gap)) {
        entries_[gap] = entries_[index];
        gap = index;
      }
    }
    entries_[gap].key = nullptr;
    --count_;
  }

  /// Calls `visit(void* key, Value&)`, which must not change the map.
  template <class Visit>
  void for_each(Visit visit) {
    for (Entry& entry : entries_) {
      if (entry.key != nullptr) {
        visit(const_cast<void*>(entry.key), entry.value);
      }
    }
  }

  void clear() noexcept {
    unmap(entries_);
    entries_ = {};
    count_ = bits_ = 0;
  }

 private:
  struct Entry {
    const void* key;
    [[no_unique_address]] Value value;
  };

  /// The first table is about a page.
  static constexpr unsigned kFirstBits = 8;

  static void unmap(std::span<Entry> entries) noexcept {
    pages::unmap(entries.data(), align_up(entries.size_bytes(), kPageSize));
  }

  [[nodiscard]] std::size_t wrap(std::size_t index) const noexcept { return index & (entries_.size() - 1); }

  /// The key's entry, or the empty one where it belongs.
  Entry& probe(const void* key) noexcept {
    std::size_t index = hash_address(key, bits_);
    while (entries_[index].key != key && entries_[index].key != nullptr) {
      index = wrap(index + 1);
    }
    return entries_[index];
  }

  [[gnu::noinline]] bool grow() noexcept {
    const unsigned bits = bits_ == 0 ? kFirstBits : bits_ + 1;
    std::byte* memory = pages::map(align_up(sizeof(Entry) << bits, kPageSize));
    if (memory == nullptr) {
      return false;
    }
    if (sizeof(Entry) << bits >= 2 * kHugePageSize) {
      pages::advise(memory, align_up(sizeof(Entry) << bits, kPageSize), pages::Advice::huge);
    }
    const std::span<Entry> old = entries_;
    entries_ = {reinterpret_cast<Entry*>(memory), std::size_t{1} << bits};
    bits_ = bits;
    for (const Entry& entry : old) {
      if (entry.key != nullptr) {
        probe(entry.key) = entry;
      }
    }
    unmap(old);
    return true;
  }

  std::span<Entry> entries_;
  std::size_t count_ = 0;
  unsigned bits_ = 0;
};

}  // namespace heapsmith
