#pragma once

// glibc's reports on its heap, with this library's memory added to that of the allocator behind it.

#include <malloc.h>

#include "heapsmith/core/usage.hpp"
#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::preload {

class [[gnu::visibility("hidden")]] Reports {
 public:
  static struct mallinfo2 wide(const Usage& usage) noexcept { return with(wide_.get()(), usage); }
  static struct mallinfo narrow(const Usage& usage) noexcept { return with(narrow_.get()(), usage); }

 private:
  /// The fields of the older form wrap around, as glibc's do.
  template <class Info>
  static Info with(Info info, const Usage& usage) noexcept {
    const auto add = []<class Field>(Field& field, std::size_t bytes) {
      field = static_cast<Field>(static_cast<std::size_t>(field) + bytes);
    };
    add(info.arena, usage.live + usage.kept);
    add(info.uordblks, usage.live);
    add(info.fordblks, usage.kept);
    return info;
  }

  static constinit inline Wrapped<struct mallinfo2()> wide_{"mallinfo2"};
  static constinit inline Wrapped<struct mallinfo()> narrow_{"mallinfo"};
};

}  // namespace heapsmith::preload
