#pragma once

#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>

#include <array>
#include <atomic>
#include <cstring>
#include <span>

#include "../format/tail.hpp"
#include "heapsmith/platform/kernel.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/trace/readable.hpp"
#include "kept_file.hpp"

namespace heapsmith::trace {

/// Where records wait to be appended to the trace: its tail file, mapped shared so that they outlast the
/// process; or else plain memory. A child does not inherit it. Requires that signals are held.
class TailBuffer {
 public:
  /// Names the file, and gives that name.
  const char* name_for(const char* trace) noexcept {
    name_tail(trace, path_);
    return path_.data();
  }

  /// False if there is no room for it, or its file system cannot map it.
  [[nodiscard]] bool open_file(const Header& header) noexcept {
    // Read-only, so that nobody but root can cut it from under the mapping.
    const long file =
        system_call(SYS_openat, AT_FDCWD, path_.data(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0444);
    if (file < 0) {
      return false;
    }
    identity_ = FileIdentity::of(file);
    system_call(SYS_flock, file, LOCK_EX | LOCK_NB);
    is_file_ = claim(file) && map(MAP_SHARED, file);
    system_call(SYS_close, file);
    if (is_file_) {
      tail_->header = header;
      tail_->offset.store(sizeof header, std::memory_order_release);
    } else {
      remove_file();
    }
    return is_file_;
  }

  /// In place of the file, if there is one. Requires that the trace has all of its records.
  [[nodiscard]] bool open_memory(const Header& header) noexcept {
    close();
    const bool mapped = map(MAP_PRIVATE | MAP_ANONYMOUS, -1);
    if (mapped) {
      tail_->header = header;
    }
    return mapped;
  }

  [[nodiscard]] bool is_file() const noexcept { return is_file_; }
  [[nodiscard]] std::span<std::uint8_t> records() const noexcept { return tail_->records; }

  /// Drops the first `length` bytes, which are all. The trace now reaches to `offset`.
  void clear(std::size_t length, std::uint64_t offset) noexcept {
    tail_->offset.store(offset | Tail::kClearing);
    std::memset(tail_->records.data(), 0, length);
    tail_->offset.store(offset);
  }

  void close() noexcept {
    if (is_file_) {
      tail_->offset.store(0);
      remove_file();
    }
    leave(Fate::usual);
  }

  void mark(Fate fate) noexcept { tail_->header.fate = fate; }

  /// Leaves the file for whoever reads the trace.
  void leave(Fate fate) noexcept {
    if (tail_ != nullptr) {
      mark(fate);
      pages::unmap(tail_, sizeof(Tail));
    }
    forget();
  }

  /// False in the child of a fork, where its place is empty or has been taken since.
  [[nodiscard]] bool is_mapped_for(std::uint32_t process) const noexcept {
    return tail_ != nullptr && can_read_page(address_of(tail_)) && tail_->header.process == process;
  }

  /// For a child.
  void forget() noexcept {
    tail_ = nullptr;
    is_file_ = false;
  }

  /// For a child that is in the middle of a record, which needs some place to finish it in.
  void stand_in() const noexcept {
    if (tail_ != nullptr) {
      system_call(SYS_mmap, tail_, sizeof(Tail), PROT_READ | PROT_WRITE,
                  MAP_PRIVATE | MAP_ANONYMOUS | kernel::kFixedIfFree, -1, 0);
    }
  }

 private:
  /// A store to a page that has no room on the disk would kill the program.
  static bool claim(long file) noexcept {
    static constexpr std::array<char, kPageSize> kZeroes{};
    long result = system_call(SYS_fallocate, file, 0, 0, sizeof(Tail));
    if (result == -EOPNOTSUPP) {
      result = 0;
      for (std::size_t offset = 0; result == 0 && offset < sizeof(Tail); offset += kPageSize) {
        result = write_at(file, kZeroes.data(), kPageSize, offset);
      }
    }
    return result == 0;
  }

  bool map(int flags, long file) noexcept {
    const long start = system_call(SYS_mmap, nullptr, sizeof(Tail), PROT_READ | PROT_WRITE, flags, file, 0);
    if (start > 0) {
      system_call(SYS_madvise, start, sizeof(Tail), MADV_DONTFORK);
      tail_ = reinterpret_cast<Tail*>(start);  // NOLINT(performance-no-int-to-ptr)
    }
    return start > 0;
  }

  /// The name may be a later trace's by now.
  void remove_file() const noexcept {
    if (FileIdentity::at(path_.data()) == identity_) {
      system_call(SYS_unlinkat, AT_FDCWD, path_.data(), 0);
    }
  }

  Tail* tail_ = nullptr;
  bool is_file_ = false;
  FileIdentity identity_;
  Path path_{};
};

}  // namespace heapsmith::trace
