#pragma once

#include <unistd.h>

#include <cstddef>

#include "heapsmith/layers/utility/observed_heap.hpp"
#include "heapsmith/platform/message.hpp"

namespace heapsmith {

/// Writes a line for each operation that succeeds, after the line `heapsmith-layer-trace 1`:
///
///     malloc ADDRESS SIZE
///     resize ADDRESS SIZE OLD-ADDRESS
///     free ADDRESS
///
/// Nothing is buffered, so a crash loses no line. A forked child does not trace.
template <Heap Super>
class TraceHeap : public ObservedHeap<TraceHeap<Super>, Super> {
  friend ObservedHeap<TraceHeap, Super>;

 public:
  using ObservedHeap<TraceHeap, Super>::ObservedHeap;

  /// Starts a new trace on a descriptor that stays the caller's; by default stderr. -1 stops tracing.
  void trace_to(int file) noexcept {
    file_ = file;
    started_ = false;
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(this->parent(), in_child);
    file_ = in_child ? -1 : file_;
  }

 private:
  static bool ready() noexcept { return true; }

  void allocated(const void* block, std::size_t size, const void* old) noexcept {
    if (old == nullptr) {
      write(Message() << "malloc " << block << " " << size);
    } else {
      write(Message() << "resize " << block << " " << size << " " << old);
    }
  }

  void freeing(const void* block) noexcept { write(Message() << "free " << block); }

  void write(Message& line) noexcept {
    const int file = file_ == STDERR_FILENO ? StandardError::file() : file_;
    if (file < 0) {
      return;
    }
    if (!started_) {
      (Message() << "heapsmith-layer-trace 1").send(file);
      started_ = true;
    }
    line.send(file);
  }

  int file_ = STDERR_FILENO;
  bool started_ = false;
};

}  // namespace heapsmith
