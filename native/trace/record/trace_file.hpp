#pragma once

// System calls are made directly: libc's wrappers are cancellation points, and other libraries replace them.

#include <fcntl.h>
#include <sys/mman.h>

#include <algorithm>
#include <optional>
#include <string_view>

#include "../format/tail.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/signals.hpp"
#include "heapsmith/trace/format.hpp"
#include "kept_file.hpp"
#include "tail_buffer.hpp"
#include "trace_names.hpp"
#include "warnings.hpp"

namespace heapsmith::trace {

/// The recorder's output. Records gather in a `TailBuffer`, and are appended by system calls. The trace is
/// never mapped, so whatever is done to it or its disk stops the recording, and not the program.
class TraceFile {
 public:
  /// False, with a warning, if it cannot.
  bool create(std::string_view base, std::uint64_t recording, bool direct,
              const signals::Held& held) noexcept {
    // A daemon's parent may be gone by now.
    header_.parent =
        header_.process != 0 ? header_.process : static_cast<std::uint32_t>(system_call(SYS_getppid));
    header_.process = static_cast<std::uint32_t>(system_call(SYS_getpid));
    header_.recording = recording;
    const long error = start(base, direct, held);
    if (error != 0) {
      Warnings::give(Trouble::not_created, path_.data(), error);
    }
    return error == 0;
  }

  /// False before `create`, after `close`, and in any child of the process.
  [[nodiscard]] bool is_open() const noexcept { return state_ != nullptr && state_->end != nullptr; }
  [[nodiscard]] bool is_of_parent() const noexcept { return state_ != nullptr && !state_->own; }
  /// A child of `vfork` is in its parent's memory.
  [[nodiscard]] bool is_own() const noexcept {
    return is_open() && system_call(SYS_getpid) == header_.process;
  }
  /// Whether there is no tail file, so that only a `flush` makes a record last.
  [[nodiscard]] bool is_direct() const noexcept { return !tail_.is_file(); }

  /// Requires `create`.
  [[nodiscard, gnu::always_inline]] std::uint8_t* reserve(std::size_t bytes) noexcept {
    if (state_->end - state_->next > static_cast<std::ptrdiff_t>(bytes)) [[likely]] {
      return state_->next;
    }
    flush(Purpose::room);
    return is_open() ? state_->next : nullptr;
  }

  /// Room for an event that needs no `look_for_fork` and no `flush`, or null. Requires `create`.
  [[nodiscard, gnu::always_inline]] std::uint8_t* plain_room() const noexcept {
    return state_->next < state_->plain_end ? state_->next : nullptr;
  }

  void commit(std::uint8_t* end) noexcept { state_->next = end; }

  /// With what has gathered. Requires that it is open.
  [[nodiscard]] std::uint64_t size() const noexcept {
    return offset_ + (state_->next - tail_.records().data());
  }
  [[nodiscard]] std::uint32_t process() const noexcept { return header_.process; }

  /// For `start_over`. Gives a descriptor, or minus the error number.
  [[nodiscard]] long open_successor() noexcept {
    name_tail(path_.data(), spare_path_, ".next");
    system_call(SYS_unlinkat, AT_FDCWD, spare_path_.data(), 0);
    return open_trace(spare_path_.data(), O_CREAT | O_EXCL);
  }

  /// Has `write()` fill the `next` file, which takes the trace's place if that gives true. Otherwise the
  /// trace stays, and the recording ends with a warning.
  template <class Write>
  void start_over(long next, const signals::Held& held, Write write) noexcept {
    had_tail_ = !is_direct();
    go_direct();
    KeptFile old = file_;
    long error = next;
    if (next >= 0) {
      // A trace that still has a tail is out of reach.
      const bool can = is_open() && is_direct();
      system_call(SYS_close, can ? -1 : next);
      error = can ? adopt(next) : -EACCES;
    }
    const bool is_whole = error == 0 && write();
    flush();
    if (error == 0 && is_open()) {
      // Another recording may have moved this trace away, and taken its name.
      const FileIdentity named = FileIdentity::at(path_.data());
      error = named.size >= 0 && named != old.identity() ? -EEXIST : 0;
      error = is_whole ? error : -ENOMEM;
    }
    if (error == 0 && is_open()) {
      error = system_call(SYS_renameat, AT_FDCWD, spare_path_.data(), AT_FDCWD, path_.data());
    }
    if (error != 0 || !is_open()) {
      system_call(SYS_unlinkat, AT_FDCWD, spare_path_.data(), 0);
      old.is_open() && is_direct() ? write_fate(old.number(), Fate::out_of_room) : tail_.leave(Fate::stopped);
      stop();
      Warnings::give(Trouble::not_written, path_.data(), error);
    }
    old.close();
    if (is_open()) {
      restore_tail();
    }
    held.take_back();
  }

  /// Appends what has gathered, if the trace can be reached.
  void flush() noexcept { flush(Purpose::currency); }
  /// The same, and from now on there is no tail file to be left behind.
  void go_direct() noexcept { flush(Purpose::leaving); }
  /// Requires that the end record has been written.
  void close() noexcept { flush(Purpose::end); }

  /// Leaves the trace as it should be if the process makes no more system calls, and closed to records.
  /// Requires that it is open.
  void suspend(Fate fate, const signals::Held& held) noexcept {
    had_tail_ = !is_direct();
    go_direct();
    suspended_ = is_open();
    if (suspended_) {
      mark(fate);
      held.take_back();
      state_->end = state_->plain_end = nullptr;
    }
  }

  [[nodiscard]] bool is_suspended() const noexcept { return suspended_; }
  [[nodiscard]] const char* path() const noexcept { return path_.data(); }

  /// Undoes `suspend`. Requires `is_suspended`.
  void resume(const signals::Held& held) noexcept {
    suspended_ = false;
    mark(Fate::usual);
    state_->end = std::to_address(tail_.records().end());
    restore_tail();
    held.take_back();
  }

  /// For a child, which has its parent's descriptor but not its buffer.
  void let_go() noexcept {
    file_.close();
    tail_.forget();
    if (state_ != nullptr) {
      *state_ = {.own = true};
    }
  }

  /// For a child of `fork`, since not every kernel clears the state. With `midway`, a signal handler has
  /// forked, and may yet return into the recorder.
  void note_fork(bool midway) noexcept {
    if (state_ != nullptr && system_call(SYS_getpid) != header_.process) {
      *state_ = {};
    }
    if (midway) {
      tail_.stand_in();
    }
  }

  /// Comes before each record. Before Linux 4.14, only a system call shows a fork that ran no handlers.
  [[gnu::always_inline]] void look_for_fork() noexcept {
    if (must_ask_) [[unlikely]] {
      ask_about_fork();
    }
  }

 private:
  /// The kernel clears this in a child, even in one that was made with no fork handlers.
  struct State {
    std::uint8_t* next = nullptr;
    std::uint8_t* end = nullptr;
    std::uint8_t* plain_end = nullptr;
    bool own = false;
  };

  enum class Purpose : std::uint8_t { room, currency, leaving, end };

  struct Failure {
    Trouble trouble;
    long error = 0;
  };

  /// A child of `vfork` has another number too, but still has the buffer.
  [[gnu::noinline]] void ask_about_fork() noexcept {
    if (is_open() && !is_own() && !tail_.is_mapped_for(header_.process)) {
      *state_ = {};
    }
  }

  void restore_tail() noexcept {
    if (had_tail_ && is_direct()) {
      tail_.close();
      if (tail_.open_file(header_) || tail_.open_memory(header_)) {
        tail_.clear(0, offset_);
        rewind();
      } else {
        write_fate(file_.number(), Fate::out_of_room);
        stop();
        Warnings::give(Trouble::not_written, path_.data(), -ENOMEM);
      }
    }
  }

  /// Takes a new file over. This and the next give 0, or minus the error number.
  long adopt(long file) noexcept {
    file_.keep(file);
    offset_ = size_ = sizeof header_;
    witness_ = {0, static_cast<std::uint8_t>(kMagic[0])};
    return write_at(file_.number(), &header_, sizeof header_, 0);
  }

  long start(std::string_view base, bool direct, const signals::Held& held) noexcept {
    const long file = create_trace(base, header_, path_, spare_path_);
    if (file < 0) {
      held.take_back();
      return file;
    }
    // An earlier trace of this name may have left one.
    system_call(SYS_unlinkat, AT_FDCWD, tail_.name_for(path_.data()), 0);
    long error = adopt(file);
    if (error == 0) {
      const bool ready =
          prepare_state() && ((!direct && tail_.open_file(header_)) || tail_.open_memory(header_));
      error = ready ? 0 : -ENOMEM;
    }
    held.take_back();
    if (error != 0) {
      system_call(SYS_unlinkat, AT_FDCWD, path_.data(), 0);
      file_.close();
      return error;
    }
    rewind();
    return 0;
  }

  bool prepare_state() noexcept {
    if (std::byte* page = state_ == nullptr ? pages::map(kPageSize) : nullptr) {
      must_ask_ = system_call(SYS_madvise, page, kPageSize, kernel::kWipeOnFork) != 0;
      state_ = reinterpret_cast<State*>(page);
      state_->own = true;
    }
    return state_ != nullptr;
  }

  void rewind() noexcept {
    std::uint8_t* end = std::to_address(tail_.records().end());
    *state_ = {tail_.records().data(), end, is_direct() || must_ask_ ? nullptr : end - kMostEventBytes, true};
  }

  [[gnu::noinline]] void flush(Purpose purpose) noexcept {
    if (is_open()) {
      Errand::insist([=, this](const signals::Held& held) {
        // A signal handler may have forked just now.
        if (const std::optional<Failure> failure = is_open() ? flush(purpose, held) : std::nullopt) {
          Warnings::give(failure->trouble, path_.data(), failure->error);
        }
      });
    }
  }

  /// Gives what is to be warned of.
  std::optional<Failure> flush(Purpose purpose, const signals::Held& held) noexcept {
    const bool leaving = purpose == Purpose::leaving;
    const std::optional<Failure> failure = append(purpose != Purpose::end && (leaving || is_direct()));
    if (!failure) {
      if (purpose == Purpose::end || (leaving && !tail_.open_memory(header_))) {
        stop();
      } else {
        rewind();
      }
      return std::nullopt;
    }
    if (failure->trouble == Trouble::out_of_reach && !is_direct()) {
      return rely_on_tail(purpose) ? std::nullopt : failure;
    }
    held.take_back();
    // `heapsmith run` marks its own trace so, and removes it, to make way for that of its command.
    Header found;
    const bool is_ours =
        file_.is_open() && read_header(file_.number(), found) && is_same_process(found, header_);
    const bool withdrawn = is_ours && found.fate == Fate::replaced;
    if (is_ours && !withdrawn) {
      write_fate(file_.number(),
                 failure->trouble == Trouble::not_written ? Fate::out_of_room : Fate::stopped);
    }
    stop();
    return withdrawn ? std::nullopt : failure;
  }

  /// For a trace that is out of reach. False once the tail cannot hold the rest.
  bool rely_on_tail(Purpose purpose) noexcept {
    if (purpose == Purpose::room || purpose == Purpose::end) {
      tail_.leave(purpose == Purpose::room ? Fate::stopped : Fate::usual);
      stop();
    }
    return purpose != Purpose::room;
  }

  /// After `go_direct`, there is a tail file only if the trace is out of reach.
  void mark(Fate fate) noexcept { is_direct() ? write_fate(file_.number(), fate) : tail_.mark(fate); }

  void stop() noexcept {
    tail_.close();
    let_go();
  }

  /// With `padded`, a zero follows the records, as it does in a tail.
  std::optional<Failure> append(bool padded) noexcept {
    if (const std::optional<Failure> failure = check()) {
      return failure;
    }
    const std::uint8_t* records = tail_.records().data();
    const auto length = static_cast<std::size_t>(state_->next - records);
    if (const long error = write_at(file_.number(), records, length + (padded ? 1 : 0), offset_)) {
      return Failure{Trouble::not_written, error};
    }
    // A cut that came after the check has left a hole, and the right size.
    if (byte_at(file_.number(), witness_.position) != witness_.value) {
      return Failure{Trouble::changed};
    }
    for (std::size_t index = length; index-- > 0;) {
      if (records[index] != 0) {
        witness_ = {offset_ + static_cast<std::int64_t>(index), records[index]};
        break;
      }
    }
    offset_ += static_cast<std::int64_t>(length);
    size_ = std::max(size_, offset_ + (padded ? 1 : 0));
    tail_.clear(length, offset_);
    return std::nullopt;
  }

  /// Whether the trace is open, and as it was left.
  std::optional<Failure> check() noexcept {
    FileIdentity now = FileIdentity::of(file_.number());
    if (now != file_.identity()) {
      const long file = open_trace(path_.data(), O_NONBLOCK);
      if (file < 0) {
        return Failure{Trouble::out_of_reach, file};
      }
      now = FileIdentity::of(file);
      // A new file may have the inode of a deleted one.
      if (Header found;
          now != file_.identity() || !read_header(file, found) || !is_same_process(found, header_)) {
        system_call(SYS_close, file);
        return Failure{Trouble::deleted};
      }
      file_.keep(file);
    }
    if (file_.identity().has_name && !now.has_name) {
      return Failure{Trouble::deleted};
    }
    return now.size != size_ ? std::optional(Failure{Trouble::changed}) : std::nullopt;
  }

  State* state_ = nullptr;
  bool must_ask_ = false;
  TailBuffer tail_;
  KeptFile file_;
  Header header_;
  std::int64_t offset_ = 0;  ///< of the buffer's records in the trace
  std::int64_t size_ = 0;
  /// The last byte of the trace that is not zero.
  struct {
    std::int64_t position = 0;
    std::uint8_t value = 0;
  } witness_;
  bool suspended_ = false;
  bool had_tail_ = false;
  Path path_{};
  Path spare_path_{};
};

}  // namespace heapsmith::trace
