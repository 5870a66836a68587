#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>
#include <vector>

#include "tables.hpp"

namespace heapsmith::trace {

/// A value for each live block. Neighbours in the program's heap are neighbours here, so a trace meets the
/// processor's cache much as its program did; and a hash table would miss it for every block.
template <class Value>
class BlockTable {
 public:
  /// An address's entry, which is valid until the next `at`. It is 0 where there is no block.
  [[gnu::always_inline]] std::uint32_t& at(std::uint64_t address) {
    const std::uint64_t key = (address / kSpan * 2 * kStep) | kStep | (address % kStep);
    Recent& recent = recent_[address / kSpan % recent_.size()];
    if (recent.key != key) [[unlikely]] {
      recent = {key, group_for(key)};
    }
    return groups_[recent.group][address % kSpan / kStep];
  }

  /// These two require a block.
  Value& value_of(std::uint32_t entry) noexcept { return values_[entry]; }
  void erase(std::uint32_t& entry) noexcept { values_.remove(std::exchange(entry, 0)); }

  /// Requires that there is none.
  [[gnu::always_inline]] void add(std::uint32_t& entry, const Value& value) { entry = values_.add(value); }

  /// Calls `visit(address, value)`, which must not change the table.
  template <class Visit>
  void for_each(Visit visit) {
    std::vector<std::pair<std::uint32_t, std::uint64_t>> in_order;
    in_order.reserve(directory_.size());
    directory_.for_each([&](std::uint64_t key, std::uint32_t group) { in_order.emplace_back(group, key); });
    std::ranges::sort(in_order);
    for (const auto& [group, key] : in_order) {
      std::uint64_t address = (key / (2 * kStep) * kSpan) + (key % kStep);
      for (const std::uint32_t entry : groups_[group]) {
        if (entry != 0) {
          visit(address, values_[entry]);
        }
        address += kStep;
      }
    }
  }

 private:
  /// A group has the addresses of one span that are multiples of the step apart.
  static constexpr std::uint64_t kStep = 16;
  static constexpr std::uint64_t kSpan = 1024;
  static constexpr std::size_t kLeastSwept = 16384;

  using Group = std::array<std::uint32_t, kSpan / kStep>;

  struct Recent {
    std::uint64_t key;
    std::uint32_t group;
  };

  [[gnu::noinline]] std::uint32_t group_for(std::uint64_t key) {
    if (const std::uint32_t* known = directory_.find(key)) {
      return *known;
    }
    if (directory_.size() >= sweep_at_) {
      sweep();
    }
    const std::uint32_t group = groups_.add({});
    directory_.set(key, group);
    return group;
  }

  /// Empty groups go, so that the table follows what is live.
  void sweep() {
    std::vector<std::uint64_t> empty;
    directory_.for_each([&](std::uint64_t key, std::uint32_t group) {
      if (std::ranges::all_of(groups_[group], [](std::uint32_t entry) { return entry == 0; })) {
        empty.push_back(key);
        groups_.remove(group);
      }
    });
    for (const std::uint64_t key : empty) {
      directory_.erase(key);
    }
    recent_ = {};
    sweep_at_ = std::max(3 * directory_.size(), kLeastSwept);
  }

  std::array<Recent, 1024> recent_{};
  NumberMap<std::uint32_t> directory_;
  Slab<Group> groups_;
  Slab<Value> values_;
  std::size_t sweep_at_ = kLeastSwept;
};

}  // namespace heapsmith::trace
