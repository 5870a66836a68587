#pragma once

#include <atomic>
#include <csignal>
#include <utility>

#include "access_marks.hpp"
#include "draw.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/preload/symbols.hpp"
#include "heapsmith/trace/unwinder.hpp"
#include "journal.hpp"
#include "settings.hpp"
#include "turns.hpp"

namespace heapsmith::trace {

/// A process's recording from its start to its exit, and across forks.
class Session {  // NOLINT(clang-analyzer-optin.performance.Padding): skipped calls keep off the lock's line
 public:
  [[gnu::noinline]] void open(char** environment) noexcept {
    if (std::exchange(started_, true)) {
      return;
    }
    if (Filters::has_new_one()) {
      stay_out(environment);
      return;
    }
    Errand::insist([=, this](const signals::Held&) {
      if (configure(environment)) {
        journal_.open(direct_ || marks_.are_on());
      }
    });
  }

  /// For `_exit`, after which the trace should need no tail. A child of `vfork` touches nothing.
  void leave() noexcept {
    if (journal_.file().is_own()) {
      turns_.unless_stalled([this] {
        journal_.write_last_reading();
        journal_.file().go_direct();
      });
    }
  }

  /// Ends the trace, after `clean_up()` has had the runtimes free what they keep. That is left out where it
  /// could pull something from under another thread, and in production, which is what sampling is for.
  template <class CleanUp>
  void finish(CleanUp clean_up) noexcept {
    turns_.exclusively([this] {
      if (journal_.file().is_own()) {
        journal_.write_last_reading();
        cleaning_up_ =
            !Draw::is_sampling() && !forked_ && !marks_.are_on() && !may_be_in_handler() && is_last_thread();
      }
      if (cleaning_up_) {
        journal_.start_clean_up();
      }
    });
    if (cleaning_up_) {
      clean_up();
    }
    turns_.exclusively([this] { journal_.close(); });
  }

  /// The program may have left from a signal handler inside its allocator, so frees then go no further.
  [[nodiscard]] bool is_cleaning_up() const noexcept { return cleaning_up_.load(std::memory_order_relaxed); }

  void before_fork() noexcept { turns_.before_fork(); }

  void after_fork(bool in_child) noexcept {
    const bool consistent = turns_.after_fork(in_child);
    if (in_child && !turns_.have_ended()) {
      journal_.file().note_fork(!consistent);
      if (consistent) {
        reopen_in_child();
      }
    }
  }

  void code_was_unloaded() noexcept {
    if (stacks_) {
      unwinder_.forget();
    }
    turns_.exclusively([this] { journal_.definitions().forget_addresses(); });
  }

  /// Requires a turn.
  [[gnu::always_inline]] bool is_open() noexcept {
    journal_.file().look_for_fork();
    return journal_.file().is_open() || open_late();
  }

  /// With no tail file, each call's records go to the trace at once; true if so.
  [[gnu::always_inline]] bool publish() noexcept {
    if (!journal_.file().is_direct()) [[likely]] {
      return false;
    }
    journal_.file().flush();
    return true;
  }

  [[gnu::always_inline, nodiscard]] bool has_stacks() const noexcept {
    return stacks_.load(std::memory_order_relaxed);
  }
  /// Gives whether it had them.
  bool set_stacks(bool wanted) noexcept { return stacks_.exchange(wanted); }

  [[nodiscard]] static Unwinder& unwinder() noexcept { return unwinder_; }
  [[nodiscard]] Turns& turns() noexcept { return turns_; }
  [[nodiscard]] Journal& journal() noexcept { return journal_; }
  [[nodiscard]] AccessMarks& marks() noexcept { return marks_; }

 private:
  /// A handler runs with its signal blocked, and may have interrupted the holder of a lock of libc's.
  static bool may_be_in_handler() noexcept { return signals::hold_back(0) != 0; }

  /// One that has just been joined may take a moment to go. The folder has a link for each, and two of its
  /// own.
  static bool is_last_thread() noexcept {
    constexpr int kTries = 10;
    struct stat tasks{};
    for (int tries = 0; tries < kTries; ++tries) {
      if (system_call(SYS_newfstatat, AT_FDCWD, "/proc/self/task", &tasks) != 0 || tasks.st_nlink == 3) {
        break;
      }
      host::pause_briefly();
    }
    return tasks.st_nlink == 3;
  }

  static RecorderSettings read_settings(char** environment) noexcept {
    return variables::read(environment, "heapsmith", "HEAPSMITH_TRACE_", kRecorderVariables);
  }

  /// For HEAPSMITH_PLAIN_CALLS.
  [[gnu::noinline]] void stay_out(char** environment) noexcept {
    turns_.end();
    if (!read_settings(environment).file.empty()) {
      Warnings::give_for_plain_calls();
    }
  }

  /// False if this process is not to be recorded.
  bool configure(char** environment) noexcept {
    const RecorderSettings settings = read_settings(environment);
    if (settings.file.empty() || !journal_.configure(settings)) {
      return false;
    }
    Draw::set_mean(settings.sample_bytes);
    if (settings.script_frames) {
      unwinder_.follow_generated_code();
    }
    stacks_ = settings.stacks || settings.script_frames || Draw::is_sampling();
    direct_ = settings.direct;
    // Until valgrind has started the program, the processes are its own launchers.
    return !settings.accesses || !journal_.is_first() || marks_.start(environment);
  }

  void reopen_in_child() noexcept {
    if (journal_.file().is_of_parent()) {
      forked_ = true;
      Draw::start_afresh();
      journal_.open(direct_);
    }
  }

  /// Another library may have been started first, and a child may have been made with no fork handlers.
  [[gnu::noinline]] bool open_late() noexcept {
    if (turns_.have_ended()) {
      return false;
    }
    if (!started_ && environ != nullptr) {
      Filters::note_inherited(environ);
      open(environ);
      // The call in hand was not drawn.
      return !Draw::is_sampling() && journal_.file().is_open();
    }
    reopen_in_child();
    return journal_.file().is_open();
  }

  static constinit inline Unwinder unwinder_;
  std::atomic<bool> stacks_ = false;
  std::atomic<bool> cleaning_up_ = false;
  bool started_ = false;
  bool forked_ = false;
  bool direct_ = false;
  alignas(64) Turns turns_;
  AccessMarks marks_;
  Journal journal_;
};

}  // namespace heapsmith::trace
