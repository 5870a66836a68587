// The data structures of the Brug paper, in C and C++.
//
//   collections NAME COUNT
//
// Each is filled with COUNT items, read and destroyed, twice, so that an allocator's reuse counts too.

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <list>
#include <map>
#include <queue>
#include <set>
#include <string_view>
#include <unordered_map>
#include <unordered_set>

#include "harness.h"

namespace {

using Number = std::uint64_t;

/// A dynamic array as C has it, and as Rust's Vec does: it doubles by realloc.
template <class Item>
class Array {
 public:
  Array() = default;
  Array(const Array&) = delete;
  Array& operator=(const Array&) = delete;
  ~Array() { std::free(items_); }

  Item& push() {
    if (size_ == capacity_) {
      capacity_ = std::max<std::size_t>(2 * capacity_, 4);
      void* grown = std::realloc(items_, capacity_ * sizeof(Item));
      if (grown == nullptr) {
        give_up("realloc failed");
      }
      items_ = static_cast<Item*>(grown);
      escape(items_);
    }
    return items_[size_++];
  }

  Item* begin() { return items_; }
  Item* end() { return items_ + size_; }

 private:
  Item* items_ = nullptr;
  std::size_t size_ = 0;
  std::size_t capacity_ = 0;
};

template <class Items>
Number sum_of(Items& items) {
  Number sum = 0;
  for (const auto& item : items) {
    if constexpr (requires { item.second; }) {
      sum += item.second;
    } else {
      sum += item;
    }
  }
  return sum;
}

Number vector_of_integers(std::size_t count) {
  Array<std::uint32_t> array;
  for (std::size_t index = 0; index < count; ++index) {
    array.push() = static_cast<std::uint32_t>(index);
  }
  return sum_of(array);
}

Number vector_of_pages(std::size_t count) {
  Array<std::array<unsigned char, 4096>> array;
  for (std::size_t index = 0; index < count; ++index) {
    array.push().fill(static_cast<unsigned char>(index | 1U));
  }
  Number sum = 0;
  for (const auto& page : array) {
    sum += page.back();
  }
  return sum;
}

template <class Container>
Number filled(std::size_t count) {
  Container items;
  Number state = 88172645463325252U;
  for (std::size_t index = 0; index < count; ++index) {
    if constexpr (requires { items.push_back(0); }) {
      items.push_back(next_random(&state));
    } else if constexpr (requires { items[0]; }) {
      items[next_random(&state)] = index;
    } else {
      items.insert(next_random(&state));
    }
  }
  return sum_of(items);
}

Number binary_heap(std::size_t count) {
  struct : std::priority_queue<Number> {
    using priority_queue::c;
  } heap;
  Number state = 88172645463325252U;
  for (std::size_t index = 0; index < count; ++index) {
    heap.push(next_random(&state));
  }
  return heap.top() + sum_of(heap.c);
}

/// Many short arrays that grow together, beside one huge one.
Number mixed_growth(std::size_t count) {
  Number sum = vector_of_pages(count);
  for (std::size_t batch = 0; batch < count / 16; ++batch) {
    std::array<Array<Number>, 64> arrays;
    for (std::size_t index = 0; index < 48; ++index) {
      for (auto& array : arrays) {
        array.push() = index;
      }
    }
    sum += sum_of(arrays[batch % arrays.size()]);
  }
  return sum;
}

struct Workload {
  std::string_view name;
  Number (*run)(std::size_t);
};

constexpr std::array kWorkloads{
    Workload{"vector-integers", vector_of_integers},
    Workload{"vector-pages", vector_of_pages},
    Workload{"deque", filled<std::deque<Number>>},
    Workload{"list", filled<std::list<Number>>},
    Workload{"hash-map", filled<std::unordered_map<Number, Number>>},
    Workload{"hash-set", filled<std::unordered_set<Number>>},
    Workload{"ordered-map", filled<std::map<Number, Number>>},
    Workload{"ordered-set", filled<std::set<Number>>},
    Workload{"binary-heap", binary_heap},
    Workload{"mixed-growth", mixed_growth},
};

}  // namespace

int main(int argc, char** argv) {
  const std::size_t count = number_argument(argc, argv, 2);
  const auto* workload = std::ranges::find(kWorkloads, argv[1], &Workload::name);
  if (workload == kWorkloads.end()) {
    give_up("no such workload");
  }
  static Tally tally;
  for (int round = 0; round < 2; ++round) {
    tally.checksum += workload->run(count);
  }
  report(&tally, 1);
}
