#pragma once

#include <array>
#include <cstdint>

namespace heapsmith {

/// Why no helper thread runs. The numbers are those of <heapsmith/anvil.h>.
enum class Absence : std::uint8_t {
  unavailable,
  unneeded,
  turned_off,
  own_filter,
  inherited_filter,
  scheduling,
  task_limit,
  forked,
  changed,
  failed,
};

/// Where a heap's books lie, for a reader that takes no lock and may be in another process. Each layer's
/// `describe` fills in its part. Other releases read it too, so to change it, or the width or meaning of a
/// field that it leads to, takes a new `inspect::kVersion`.
struct Plan {
  using Address = std::uint64_t;
  using Offset = std::uint64_t;
  using Count = std::uint64_t;

  struct Shards {
    Address first;
    Address later;  ///< a pointer for each, from the second entry on
    Address later_count;
    Count bytes;
  };

  /// In a shard. Each slab starts with a pointer to the next.
  struct Pool {
    Offset slabs;
    Count record_bytes;
  };

  struct Spans {
    Shards shards;
    Pool pool;
    Offset start;
    Offset length;
    Offset state;  ///< a `span::State`
    Address returned;
    Address peak;
  };

  struct Map {
    Address root;
    Count branches;
    Count leaves;  ///< in a branch
    Count node_bytes;
    Count leaf_reach;
    Offset huge;  ///< 32 bits in a leaf
  };

  struct Slots {
    Shards shards;
    std::array<Pool, 4> pools;
    Offset start;
    Offset slots;  ///< 16 bits, as is the next; 0 in a record that is not in use
    Offset free;
    Offset size_class;  ///< 8 bits
    Pool sheets;
    Offset reserved;  ///< in a shard: 32 bits for each class
    Count reserved_stride;
    Offset returned;
    Address shapes;  ///< a `slot::Shape` for each class
    Count classes;
  };

  struct Index {
    Address tables;
    Count most_tables;
    Count first_bytes;
    Count growth_bits;
  };

  struct Caches {
    Address first;
    Offset entry;       ///< in a cache: what the list points to
    Offset next;        ///< in that
    Offset tops;        ///< a pointer for each class, and then as many limits
    Offset capacities;  ///< 8 bits for each class
    Count capacity_stride;
    Count home_bytes;
  };

  /// Zeroes where there can be none.
  struct Helper {
    Address thread;  ///< 32 bits, which are 0 while there is none
    Address absence;
  };

  Spans spans;
  Map map;
  Slots slots;
  Index index;
  Caches caches;
  Helper helper;
  Address group;  ///< a `MemoryGroup::Last`
};

/// Of a member, in the object that has it.
inline Plan::Offset offset_in(const void* object, const void* member) noexcept {
  return reinterpret_cast<std::uintptr_t>(member) - reinterpret_cast<std::uintptr_t>(object);
}

}  // namespace heapsmith
