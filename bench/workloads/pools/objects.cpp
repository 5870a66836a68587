// Ordinary C++ programs, which know of no pool.
//
//   objects nodes-32-48 | nodes-24-40 | sizes   AMOUNT

#include <algorithm>
#include <array>
#include <cstdint>
#include <list>
#include <map>
#include <span>
#include <string_view>
#include <utility>
#include <vector>

#include "../harness.h"
#include "../stamp.hpp"

namespace {

using Number = std::uint64_t;

/// An index of `count` records: groups of a map with a list, built, half replaced, read and destroyed.
template <class Item, class Key>
Number index_of_records(std::size_t count) {
  constexpr std::size_t kGroupSize = 64;
  struct Group {
    std::list<Item> log;
    std::map<Key, Key> fields;
  };
  Number state = 88172645463325252U;
  const auto fill = [&](Group& group) {
    for (std::size_t index = 0; index < kGroupSize; ++index) {
      group.log.push_back(Item{next_random(&state)});
      group.fields[static_cast<Key>(next_random(&state))] = static_cast<Key>(index);
    }
  };
  std::vector<Group> groups(std::max<std::size_t>(count / kGroupSize, 1));
  std::ranges::for_each(groups, fill);
  for (std::size_t round = 0; round < groups.size() / 2; ++round) {
    fill(groups[next_random(&state) % groups.size()] = {});
  }
  Number sum = 0;
  for (const Group& group : groups) {
    for (const Item& item : group.log) {
      sum += item[0];
    }
    for (const auto& [key, value] : group.fields) {
      sum += key ^ value;
    }
  }
  return sum;
}

/// The same number of bytes in objects of each power of two from 8 to 1024.
Number all_sizes(std::size_t bytes) {
  const std::span<char*> objects(static_cast<char**>(table_memory(bytes / 4 * sizeof(char*))), bytes / 4);
  std::size_t count = 0;
  for (std::size_t size = 8; size <= 1024; size *= 2) {
    for (std::size_t index = 0; index < bytes / size; ++index, ++count) {
      objects[count] = new char[size];
      stamp::write(objects[count], size, count);
    }
  }
  Number sum = 0;
  count = 0;
  for (std::size_t size = 8; size <= 1024; size *= 2) {
    for (std::size_t index = 0; index < bytes / size; ++index, ++count) {
      sum = stamp::fold(sum, stamp::read(objects[count], size));
      delete[] objects[count];
    }
  }
  return sum;
}

}  // namespace

int main(int argc, char** argv) {
  const std::size_t amount = number_argument(argc, argv, 2);
  const std::string_view name = argv[1];
  static Tally tally;
  if (name == "nodes-32-48") {
    tally.checksum = index_of_records<std::array<Number, 2>, Number>(amount);
  } else if (name == "nodes-24-40") {
    tally.checksum = index_of_records<std::array<Number, 1>, std::uint32_t>(amount);
  } else if (name == "sizes") {
    tally.checksum = all_sizes(amount);
  } else {
    give_up("no such workload");
  }
  report(&tally, 1);
}
