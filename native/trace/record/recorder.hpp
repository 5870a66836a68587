#pragma once

#include <atomic>
#include <bit>
#include <csignal>
#include <optional>
#include <utility>

#include "access_marks.hpp"
#include "filter_request.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/preload/symbols.hpp"
#include "heapsmith/trace/sampler.hpp"
#include "heapsmith/trace/unwinder.hpp"
#include "journal.hpp"
#include "sampled_blocks.hpp"
#include "settings.hpp"
#include "turns.hpp"

namespace heapsmith::trace {

/// Puts the calls of all threads into one journal. A free is written before it happens and an allocation
/// after, in `Turns`, so no address is ever live twice in the trace. A process has one.
class Recorder {  // NOLINT(clang-analyzer-optin.performance.Padding): skipped calls keep off the lock's line
 public:
  /// Whether sampling passes over an allocation. If not, `made` must follow.
  [[gnu::always_inline]] static bool skips(std::size_t size) noexcept { return sampler_.skips(size); }

  /// False for most blocks that sampling has passed over. If true, `freeing` must follow.
  [[gnu::always_inline, nodiscard]] bool may_follow(const void* block) const noexcept {
    return !sampling() || sampled_.may_have(block);
  }

  /// Gives `block`, which may be null.
  [[gnu::always_inline]] void* made(Kind kind, void* block, std::size_t size,
                                    std::size_t boundary = 1) noexcept {
    const heapsmith_new_site* site = std::exchange(site_, nullptr);
    if (sampling()) [[unlikely]] {
      site = site_position_ == sampler_.position() ? site : nullptr;
      if (!sampler_.takes(size, sample_bytes_, [] { return processor::ticks() * address_of(&sampler_); })) {
        return block;
      }
    }
    if (block != nullptr) [[likely]] {
      const StackLoan loan(stacks_, thread_);
      const Stack* stack = unwound(loan);
      const auto bits = static_cast<std::uint8_t>(std::countr_zero(boundary));
      turns_.once_free(block, [&] {
        if (!sampling() || sampled_.add(block)) [[likely]] {
          write({.kind = kind, .alignment_bits = bits, .address = address_of(block), .size = size}, stack,
                site);
        }
      });
    }
    return block;
  }

  [[gnu::always_inline]] void freeing(Kind kind, void* block) noexcept {
    if (!sampling() || sampled_.has(block)) {
      turns_.exclusively([&] {
        if (sampling()) [[unlikely]] {
          sampled_.remove(block);
        }
        write({.kind = kind, .address = address_of(block)}, nullptr, nullptr);
      });
    }
  }

  /// Gives `resize()`. To sampling that is a free and a new block, each with its own chance.
  template <class Resize>
  [[gnu::always_inline]] void* resizing(void* block, std::size_t size, Resize resize) noexcept {
    if (sampling()) {
      if (sampled_.may_have(block)) [[unlikely]] {
        return resizing_sampled(block, size, resize);
      }
      return skips(size) ? resize() : sampled_block(resize(), size);
    }
    return resizing_in_full(block, size, resize);
  }

  [[gnu::noinline]] void changed(Change change, const void* start, std::size_t length) noexcept {
    if (change == Change::unmap) {
      Unwinder::forget_stack_in(address_of(start), length);
    }
    const StackLoan loan(stacks_ && change != Change::unmap && change != Change::close, thread_);
    const Stack* stack = unwound(loan);
    turns_.unless_stalled([&] {
      if (is_open()) {
        journal_.write(change, address_of(start), length, stack);
        publish();
      }
    });
  }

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

  /// Gives `install()`, which makes the request. Under a filter that may forbid one of the recorder's system
  /// calls, the trace has ended and the recorder makes none. Other threads wait until it is known whether the
  /// filter holds, so one that fails costs no event.
  template <class Install>
  long filtering(const FilterRequest& request, Install install) noexcept {
    std::optional<long> result;
    turns_.exclusively([&] {
      // The filter of a child of `vfork` is not its parent's.
      if (!turns_.have_ended() && (!is_open() || journal_.file().is_own())) {
        result = request.spares_recorder() ? install() : stopping_for(request, install);
      }
    });
    return result ? *result : install();
  }

  /// For `_exit`, after which the trace should need no tail. A child of `vfork` touches nothing.
  void leave() noexcept {
    if (journal_.file().is_own()) {
      turns_.unless_stalled([this] { journal_.file().go_direct(); });
    }
  }

  /// Ends the trace, after `clean_up()` has had the runtimes free what they keep. That is left out where it
  /// could pull something from under another thread, and in production, which is what sampling is for.
  template <class CleanUp>
  void finish(CleanUp clean_up) noexcept {
    turns_.exclusively([this] {
      if (journal_.file().is_own()) {
        journal_.write_reading();
        cleaning_up_ =
            !sampling() && !forked_ && !marks_.are_on() && !may_be_in_handler() && is_last_thread();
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
    turns_.exclusively([this] { journal_.forget_addresses(); });
  }

  /// For this thread's next allocation.
  static void note(const heapsmith_new_site* site) noexcept {
    site_ = site;
    site_position_ = sampler_.position();
  }

 private:
  [[gnu::always_inline, nodiscard]] bool sampling() const noexcept {
    return sample_bytes_.load(std::memory_order_relaxed) != 0;
  }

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

  /// Requires a turn. All that needs a system call is done first, and undone if the filter fails.
  template <class Install>
  long stopping_for(const FilterRequest& request, Install install) noexcept {
    TraceFile& file = journal_.file();
    // A walk makes system calls, and takes no turn.
    const bool had_stacks = stacks_.exchange(false);
    Errand::insist([&](const signals::Held& held) {
      if (file.is_open()) {
        journal_.write_reading();
      }
      if (file.is_open()) {
        file.suspend(Fate::filtered, held);
      }
      if (file.is_suspended() && request.is_likely_to_hold()) {
        Warnings::give(Trouble::filtered, file.path());
      }
    });
    const long result = install();
    if (request.has_held(result)) {
      turns_.end();
      // A sampler starts from the time stamp counter, which strict mode takes away.
      sample_bytes_ = 0;
      return result;
    }
    stacks_ = had_stacks;
    if (file.is_suspended()) {
      Errand::insist([&](const signals::Held& held) { file.resume(held); });
    }
    return result;
  }

  /// False if this process is not to be recorded.
  bool configure(char** environment) noexcept {
    const RecorderSettings settings = read_settings(environment);
    if (settings.file.empty() || !journal_.configure(settings)) {
      return false;
    }
    sample_bytes_ = settings.sample_bytes;
    stacks_ = settings.stacks || sampling();
    direct_ = settings.direct;
    // Until valgrind has started the program, the processes are its own launchers.
    return !settings.accesses || !journal_.is_first() || marks_.start(environment);
  }

  /// The block leaves the table first, because another thread may get its address at once. Its free is
  /// written only if the call succeeds.
  template <class Resize>
  [[gnu::noinline]] void* resizing_sampled(void* block, std::size_t size, Resize resize) noexcept {
    const bool followed = sampled_.has(block) && turns_.exclusively([&] { sampled_.remove(block); });
    const bool announced = followed && !libc::has_one_thread() && turns_.announce_resize(block);
    void* moved = resize();
    if (followed) {
      turns_.exclusively([&] {
        if (announced) {
          turns_.forget_resize(block);
        }
        if (moved != nullptr || !sampled_.add(block)) {
          write({.kind = Kind::free, .address = address_of(block)}, nullptr, nullptr);
        }
      });
    }
    return skips(size) ? moved : sampled_block(moved, size);
  }

  [[gnu::noinline]] void* sampled_block(void* block, std::size_t size) noexcept {
    return made(Kind::malloc, block, size);
  }

  template <class Resize>
  [[gnu::noinline]] void* resizing_in_full(void* block, std::size_t size, Resize resize) noexcept {
    const StackLoan loan(stacks_, thread_);
    const Stack* stack = unwound(loan);
    const bool announced = !libc::has_one_thread() && turns_.announce_resize(block);
    marks_.toggle_busy();
    void* moved = resize();
    marks_.toggle_busy();
    turns_.once_free(moved != block ? moved : nullptr, [&] {
      if (announced) {
        turns_.forget_resize(block);
      }
      if (moved != nullptr) {
        write({.kind = Kind::realloc, .address = address_of(block), .size = size, .other = address_of(moved)},
              stack, nullptr);
      }
    });
    return moved;
  }

  [[gnu::always_inline]] static const Stack* unwound(const StackLoan& loan) noexcept {
    if (loan.get() != nullptr) {
      unwinder_.unwind(*loan.get(), address_of(&__ehdr_start), address_of(&_etext));
    }
    return loan.get();
  }

  /// A child must not sample the very blocks that its parent and its siblings do.
  void reopen_in_child() noexcept {
    if (journal_.file().is_of_parent()) {
      forked_ = true;
      sampler_ = {};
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
      return !sampling() && journal_.file().is_open();
    }
    reopen_in_child();
    return journal_.file().is_open();
  }

  [[gnu::always_inline]] bool is_open() noexcept {
    journal_.file().look_for_fork();
    return journal_.file().is_open() || open_late();
  }

  [[gnu::always_inline]] void write(Event event, const Stack* stack,
                                    const heapsmith_new_site* site) noexcept {
    if (is_open()) [[likely]] {
      event.thread = (thread_ != 0 ? thread_ : thread_ = ++threads_) - 1;
      journal_.write(event, stack, site);
      if (publish()) {
        marks_.note_event();
      }
    }
  }

  /// With no tail file, each call's records go to the trace at once; true if so.
  [[gnu::always_inline]] bool publish() noexcept {
    if (!journal_.file().is_direct()) [[likely]] {
      return false;
    }
    journal_.file().flush();
    return true;
  }

  static inline HEAPSMITH_THREAD_LOCAL Sampler sampler_{};
  static inline HEAPSMITH_THREAD_LOCAL const heapsmith_new_site* site_ = nullptr;
  static inline HEAPSMITH_THREAD_LOCAL std::uint64_t site_position_ = 0;
  static inline HEAPSMITH_THREAD_LOCAL std::uint32_t thread_ = 0;
  static constinit inline Unwinder unwinder_;
  static constinit inline SampledBlocks sampled_;
  std::atomic<std::uint64_t> sample_bytes_ = 0;
  std::atomic<bool> stacks_ = false;
  std::atomic<bool> cleaning_up_ = false;
  bool started_ = false;
  bool forked_ = false;
  bool direct_ = false;
  alignas(64) Turns turns_;
  AccessMarks marks_;
  std::uint32_t threads_ = 0;
  Journal journal_;
};

}  // namespace heapsmith::trace
