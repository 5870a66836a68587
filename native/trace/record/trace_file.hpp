#pragma once

// System calls are made directly: libc's wrappers are cancellation points, and other libraries replace them.

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstdio>
#include <cstring>

#include "../format/format.hpp"
#include "heapsmith/core/pages.hpp"
#include "kept_file.hpp"

namespace heapsmith::trace {

/// The recorder's output: a moving window of the file, mapped shared, so that whatever ends the process loses
/// nothing. Space is claimed before it is mapped, so a full disk stops the trace and not the program.
class TraceFile {
 public:
  /// Makes the first free name of BASE, BASE.PID, BASE.PID.2 and so on; false if it cannot.
  bool create(const char* base, std::uint64_t recording) noexcept {
    const ErrnoGuard keep_errno;
    Header header;
    header.process = static_cast<std::uint32_t>(getpid());
    header.parent = static_cast<std::uint32_t>(getppid());
    header.recording = recording;
    long file = -1;
    for (unsigned attempt = 0; file < 0; ++attempt) {
      const int length = std::snprintf(path_.data(), path_.size(), "%s", base);
      if (length + kSuffixRoom > PATH_MAX) {
        return false;
      }
      if (attempt > 0) {
        std::snprintf(&path_[length], kSuffixRoom, attempt == 1 ? ".%u" : ".%u.%u", header.process, attempt);
      }
      file = open_path(O_CREAT | O_EXCL);
      if (file < 0 && errno != EEXIST) {
        return false;
      }
      if (file < 0) {
        mark_if_replaced(header);
      }
    }
    file_.keep(file);
    std::uint8_t* place = prepare_state() ? slide(sizeof header) : nullptr;
    if (place != nullptr) {
      commit(static_cast<std::uint8_t*>(mempcpy(place, &header, sizeof header)));
    }
    return place != nullptr;
  }

  /// False before `create`, after `close`, and in any child of the process.
  [[nodiscard]] bool is_open() const noexcept { return state_ != nullptr && state_->window != nullptr; }
  [[nodiscard]] bool is_of_parent() const noexcept { return state_ != nullptr && !state_->own; }

  /// Requires `create`.
  [[nodiscard, gnu::always_inline]] std::uint8_t* reserve(std::size_t bytes) noexcept {
    if (static_cast<std::size_t>(state_->end - state_->next) >= bytes) [[likely]] {
      return state_->next;
    }
    return is_open() ? slide(bytes) : nullptr;
  }

  void commit(std::uint8_t* end) noexcept { state_->next = end; }

  void close() noexcept {
    const ErrnoGuard keep_errno;
    if (is_open() && has_file()) {
      syscall(SYS_ftruncate, file_.number(), written());
    }
    let_go();
  }

  /// For a child, which has its parent's descriptor but not its window.
  void let_go() noexcept {
    const ErrnoGuard keep_errno;
    file_.close();
    if (state_ != nullptr) {
      pages::unmap(state_->window, static_cast<std::size_t>(state_->end - state_->window));
      *state_ = {.own = true};
    }
  }

 private:
  /// The kernel clears this in a child, even in one that was made with no fork handlers.
  struct State {
    std::uint8_t* next = nullptr;
    std::uint8_t* end = nullptr;
    std::uint8_t* window = nullptr;
    std::size_t window_offset = 0;
    bool own = false;
  };

  static constexpr int kSuffixRoom = 24;
  /// A window is an eighth of the file, within these bounds; a killed process leaves the rest of one as
  /// zeroes.
  static constexpr std::size_t kLeastWindow = 16 * kKiB;
  static constexpr std::size_t kMostWindow = kMiB;

  [[nodiscard]] long open_path(int flags) const noexcept {
    return syscall(SYS_openat, AT_FDCWD, path_.data(), O_RDWR | O_CLOEXEC | flags, 0666);
  }

  /// A trace of this very process can only be from before an exec.
  void mark_if_replaced(const Header& own) const noexcept {
    const long file = open_path(O_NONBLOCK);
    Header header;
    if (syscall(SYS_pread64, file, &header, sizeof header, 0) == sizeof header && header.magic == kMagic &&
        header.process == own.process && header.recording == own.recording && header.fate == Fate::usual) {
      header.fate = Fate::replaced;
      syscall(SYS_pwrite64, file, &header, sizeof header, 0);
    }
    syscall(SYS_close, file);
  }

  bool prepare_state() noexcept {
    if (std::byte* page = state_ == nullptr ? pages::map(kPageSize) : nullptr) {
      madvise(page, kPageSize, MADV_WIPEONFORK);
      state_ = reinterpret_cast<State*>(page);
    }
    if (state_ != nullptr) {
      *state_ = {.own = true};
    }
    return state_ != nullptr;
  }

  bool has_file() noexcept {
    if (file_.is_open()) {
      return true;
    }
    const long file = open_path(O_NONBLOCK);
    if (!file_.is_same_file(file)) {
      syscall(SYS_close, file);
      return false;
    }
    file_.keep(file);
    return true;
  }

  [[nodiscard]] std::size_t written() const noexcept {
    return state_->window_offset + static_cast<std::size_t>(state_->next - state_->window);
  }

  /// Past `ulimit -f`, the attempt itself would kill the program.
  [[nodiscard]] bool claim(std::size_t from, std::size_t to) const noexcept {
    static constexpr std::array<char, kPageSize> kZeroes{};
    rlimit limit{};
    if (getrlimit(RLIMIT_FSIZE, &limit) != 0 || to > limit.rlim_cur) {
      return false;
    }
    long result = 0;
    do {
      result = syscall(SYS_fallocate, file_.number(), 0, from, to - from);
    } while (result != 0 && errno == EINTR);
    bool claimed = result == 0 || errno == EOPNOTSUPP;
    for (; result != 0 && claimed && from < to; from += kPageSize) {
      claimed = syscall(SYS_pwrite64, file_.number(), kZeroes.data(), kPageSize, from) == kPageSize;
    }
    return claimed;
  }

  [[gnu::noinline]] std::uint8_t* slide(std::size_t bytes) noexcept {
    const ErrnoGuard keep_errno;
    const std::size_t position = written();
    const std::size_t offset = align_down(position, kPageSize);
    const std::size_t length =
        align_up(std::max(std::clamp(position / 8, kLeastWindow, kMostWindow), bytes + kPageSize), kPageSize);
    const std::size_t claimed =
        state_->window_offset + static_cast<std::size_t>(state_->end - state_->window);
    void* window = has_file() && claim(claimed, offset + length)
                       ? mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_SHARED,
                              static_cast<int>(file_.number()), static_cast<off_t>(offset))
                       : MAP_FAILED;
    if (window == MAP_FAILED) {
      if (const Fate fate = Fate::out_of_room; is_open() && has_file()) {
        syscall(SYS_pwrite64, file_.number(), &fate, sizeof fate, offsetof(Header, fate));
      }
      close();
      return nullptr;
    }
    madvise(window, length, MADV_DONTFORK);
    pages::advise(window, length, pages::Advice::populate);
    pages::unmap(state_->window, static_cast<std::size_t>(state_->end - state_->window));
    auto* start = static_cast<std::uint8_t*>(window);
    *state_ = {start + (position - offset), start + length, start, offset, true};
    return state_->next;
  }

  State* state_ = nullptr;
  KeptFile file_;
  std::array<char, PATH_MAX> path_{};
};

}  // namespace heapsmith::trace
