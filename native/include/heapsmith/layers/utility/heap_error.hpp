#pragma once

#include <array>
#include <cstddef>
#include <cstdlib>
#include <string_view>

#include "heapsmith/platform/message.hpp"

namespace heapsmith {

/// What `DebugHeap` or another check found.
struct HeapError {
  /// A second free that comes after the block has left the quarantine is an `invalid_free`. A
  /// `misuse_after_free` is a second free or a write, by a check that cannot tell which.
  enum Kind : unsigned char {
    double_free,
    invalid_free,
    underrun,
    overrun,
    write_after_free,
    leak,
    misuse_after_free
  };

  Kind kind;
  const void* block;       ///< for a leak, any one of the blocks
  std::size_t size;        ///< for a leak, of them all
  std::size_t blocks = 1;  ///< how many leaked
};

/// It must not use the heap that calls it.
using HeapErrorHandler = void (*)(const HeapError&);

/// Apart from finding the file, since each takes much of the stack that a call may use.
[[gnu::noinline, gnu::cold]] inline void write_heap_error(const HeapError& error, int file) noexcept {
  static constexpr std::array<std::string_view, 7> kWhat{"double free of",
                                                         "invalid free: this heap has no block at",
                                                         "underrun: a write before the start of",
                                                         "overrun: a write past the end of",
                                                         "write after free to",
                                                         "leak of",
                                                         "double free of, or write after free to,"};
  ShortMessage line;
  line << "heapsmith: " << kWhat[error.kind] << " ";
  if (error.kind == HeapError::leak) {
    (line << error.size << " bytes in " << error.blocks
          << (error.blocks == 1 ? " block, at " : " blocks, one of them at ") << error.block)
        .send(file);
    return;
  }
  if (error.kind != HeapError::invalid_free) {
    line << "the block of " << error.size << " bytes at ";
  }
  (line << error.block).send(file);
}

/// The default handler: one line on stderr and then, unless it is a leak, `abort`.
inline void report_heap_error(const HeapError& error) {
  write_heap_error(error, StandardError::file());
  if (error.kind != HeapError::leak) {
    std::abort();
  }
}

[[noreturn, gnu::noinline, gnu::cold]] inline void abort_on_heap_error(const HeapError& error) noexcept {
  report_heap_error(error);
  std::abort();
}

[[noreturn, gnu::noinline, gnu::cold]] inline void abort_on_invalid_free(const void* block) noexcept {
  abort_on_heap_error({HeapError::invalid_free, block, 0});
}

[[noreturn, gnu::noinline, gnu::cold]] inline void abort_on_double_free(const void* block,
                                                                        std::size_t size) noexcept {
  abort_on_heap_error({HeapError::double_free, block, size});
}

}  // namespace heapsmith
