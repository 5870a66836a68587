#pragma once

#include <cstdint>
#include <map>

#include "heapsmith/trace/format.hpp"

namespace heapsmith::trace {

/// The live blocks in order of address, to find the one that an access falls in.
class BlockRanges {
 public:
  void follow(const Event& event) {
    if (event.kind == Kind::realloc || frees(event.kind)) {
      sizes_.erase(event.address);
    }
    if (event.kind <= Kind::realloc) {
      sizes_[event.kind == Kind::realloc ? event.other : event.address] = event.size;
    }
    last_size_ = 0;
  }

  /// Turns the address of an access into that of its block and an offset. False if it is in none.
  [[nodiscard]] bool place(Event& access) {
    if (access.address - last_start_ >= last_size_) {
      auto after = sizes_.upper_bound(access.address);
      if (after == sizes_.begin() || access.address - std::prev(after)->first >= std::prev(after)->second) {
        return false;
      }
      last_start_ = (--after)->first;
      last_size_ = after->second;
    }
    access.other = access.address - last_start_;
    access.address = last_start_;
    return true;
  }

 private:
  std::map<std::uint64_t, std::uint64_t> sizes_;
  std::uint64_t last_start_ = 0;
  std::uint64_t last_size_ = 0;
};

}  // namespace heapsmith::trace
