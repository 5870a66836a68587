#pragma once

#include <sys/mman.h>

#include <array>
#include <atomic>
#include <bit>
#include <cstdio>
#include <cstring>
#include <utility>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/host.hpp"
#include "heapsmith/core/lock.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/core/thread_local.hpp"
#include "heapsmith/core/variables.hpp"
#include "heapsmith/preload/cxx_runtime.hpp"
#include "journal.hpp"

namespace heapsmith::trace {

struct RecorderSettings {
  std::string_view file;
  std::size_t recording = 0;
  bool stacks = false;
  bool accesses = false;
};

inline constexpr std::array<variables::Variable<RecorderSettings>, 4> kRecorderVariables{{
    {"HEAPSMITH_TRACE_FILE", variables::assign_text<&RecorderSettings::file>, ""},
    {"HEAPSMITH_TRACE_RECORDING",
     variables::assign<&RecorderSettings::recording, text::parse_count, 0, kMaxSize>, "a number"},
    {"HEAPSMITH_TRACE_STACKS", variables::assign_switch<&RecorderSettings::stacks>, "1 or 0"},
    {"HEAPSMITH_TRACE_ACCESSES", variables::assign_switch<&RecorderSettings::accesses>, "1 or 0"},
}};

/// Records each call that succeeds. One lock orders the threads, and is never held across a call to the
/// parent. A free is written before it happens and an allocation after; a thread that gets the address which
/// a realloc has just given up waits for that to be written. So no address is ever live twice in the trace.
template <Heap Super>
class RecordingHeap : public Layer<Super> {
 public:
  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    return made(Kind::malloc, Super::malloc(size), size);
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return made(Kind::calloc, Super::malloc_zeroed(size), size);
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return made(Kind::memalign, Super::malloc_aligned(size, boundary), size, boundary);
  }

  [[nodiscard]] void* new_object(std::size_t size, std::size_t boundary) noexcept {
    return boundary == 0 ? made(Kind::new_object, Super::malloc(size), size)
                         : made(Kind::new_aligned, Super::malloc_aligned(size, boundary), size, boundary);
  }

  void free(void* block) noexcept { release(Kind::free, block); }
  void delete_object(void* block) noexcept { release(Kind::delete_object, block); }
  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    Stack stack;
    const Stack* caller = unwound(stack);
    const bool announced = __libc_single_threaded == 0 && announce_resize(block);
    mark_busy();
    void* moved = Super::resize(block, size);
    mark_busy();
    once_free(moved != block ? moved : nullptr, [&] {
      if (announced) {
        forget_resize(block);
      }
      if (moved != nullptr) {
        write({.kind = Kind::realloc, .address = address_of(block), .size = size, .other = address_of(moved)},
              caller, nullptr);
      }
    });
    return moved;
  }

  void on_start(char** environment) noexcept {
    heapsmith::on_start(this->parent(), environment);
    open(environment);
  }

  void open(char** environment) noexcept {
    if (std::exchange(started_, true)) {
      return;
    }
    const auto settings = variables::read(environment, "heapsmith", "HEAPSMITH_TRACE_", kRecorderVariables);
    if (settings.file.empty() || settings.file.size() >= base_.size()) {
      return;
    }
    std::ranges::copy(settings.file, base_.begin());
    recording_ = settings.recording;
    stacks_ = settings.stacks;
    // Until valgrind has started the program, the processes are its own launchers.
    if (settings.accesses && access(base_.data(), F_OK) != 0) {
      if (!under_valgrind(environment)) {
        return;
      }
      // NOLINTNEXTLINE(performance-no-int-to-ptr)
      marks_ = mmap(reinterpret_cast<void*>(kEventMark), kPageSize, PROT_WRITE | PROT_READ,
                    MAP_PRIVATE | MAP_ANONYMOUS, -1,
                    0) == reinterpret_cast<void*>(kEventMark);  // NOLINT(performance-no-int-to-ptr)
    }
    journal_.open(base_.data(), recording_);
  }

  void finish() noexcept {
    exclusively([this] { journal_.close(); });
  }

  void before_fork() noexcept {
    lock_.before_fork();
    heapsmith::before_fork(this->parent());
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(this->parent(), in_child);
    if (lock_.after_fork() && in_child) {
      resizing_.clear();
      if (journal_.file().is_of_parent()) {
        journal_.open(base_.data(), recording_);
      }
    }
  }

  void code_was_unloaded() noexcept {
    if (stacks_) {
      unwinder_.forget();
    }
    exclusively([this] { journal_.forget_addresses(); });
  }

  /// For this thread's next allocation.
  static void note(const heapsmith_new_site* site) noexcept { site_ = site; }

 private:
  /// About a second. The thread that is resizing may have been stopped, or be the one that is waiting.
  static constexpr int kMostWaits = 10000;

  /// False, with nothing done, in a signal handler that has interrupted the recorder: one that calls `exit`,
  /// say.
  template <class Action>
  [[gnu::always_inline]] bool exclusively(Action action) noexcept {
    if (inside_) [[unlikely]] {
      return false;
    }
    inside_ = true;
    std::atomic_signal_fence(std::memory_order_seq_cst);
    lock_.around(action);
    std::atomic_signal_fence(std::memory_order_seq_cst);
    inside_ = false;
    return true;
  }

  bool announce_resize(const void* block) noexcept {
    bool room = false;
    exclusively([&] {
      room = resizing_.reserve();
      if (room) {
        resizing_.set(block, true);
      }
    });
    return room;
  }

  void forget_resize(const void* block) noexcept {
    if (resizing_.find(block) != nullptr) {
      resizing_.erase(block);
    }
  }

  /// Calls `action` under the lock, once the trace has `block`, which may be null, as free.
  template <class Action>
  [[gnu::always_inline]] void once_free(const void* block, Action action) noexcept {
    for (int waits = 0;; ++waits) {
      bool taken = false;
      exclusively([&] {
        taken = waits < kMostWaits && block != nullptr && resizing_.find(block) != nullptr;
        if (!taken) [[likely]] {
          action();
        }
      });
      if (!taken) [[likely]] {
        return;
      }
      host::pause_briefly();
    }
  }

  /// Around a realloc, whose copying is no access of the program's. The mark shows whether any thread is in
  /// one.
  void mark_busy() noexcept {
    if (marks_) [[unlikely]] {
      const bool alone = busy_ ? busy_threads_.fetch_sub(1) == 1 : busy_threads_.fetch_add(1) == 0;
      if (alone) {
        mark(kBusyMark);
      }
    }
    busy_ = !busy_;
  }

  static bool under_valgrind(char** environment) noexcept {
    while (*environment != nullptr && !std::string_view(*environment).starts_with("LD_PRELOAD=")) {
      ++environment;
    }
    return *environment != nullptr && std::strstr(*environment, "vgpreload") != nullptr;
  }

  void mark(std::uint64_t address) const noexcept {
    if (marks_) [[unlikely]] {
      *reinterpret_cast<volatile char*>(address) = 1;  // NOLINT(performance-no-int-to-ptr)
    }
  }

  [[gnu::always_inline]] const Stack* unwound(Stack& stack) noexcept {
    if (!stacks_) {
      return nullptr;
    }
    unwinder_.unwind(stack, address_of(&__ehdr_start), address_of(&_etext));
    return &stack;
  }

  [[gnu::always_inline]] void* made(Kind kind, void* block, std::size_t size,
                                    std::size_t boundary = 1) noexcept {
    const heapsmith_new_site* site = std::exchange(site_, nullptr);
    if (block != nullptr) [[likely]] {
      Stack stack;
      const Stack* caller = unwound(stack);
      const auto bits = static_cast<std::uint8_t>(std::countr_zero(boundary));
      once_free(block, [&] {
        write({.kind = kind, .alignment_bits = bits, .address = address_of(block), .size = size}, caller,
              site);
      });
    }
    return block;
  }

  [[gnu::always_inline]] void release(Kind kind, void* block) noexcept {
    exclusively([&] { write({.kind = kind, .address = address_of(block)}, nullptr, nullptr); });
    Super::free(block);
  }

  /// Another library may have been started first, and a child may have been made with no fork handlers.
  [[gnu::noinline]] bool open_late() noexcept {
    if (!started_ && environ != nullptr) {
      open(environ);
    } else if (journal_.file().is_of_parent()) {
      journal_.open(base_.data(), recording_);
    }
    return journal_.file().is_open();
  }

  [[gnu::always_inline]] void write(Event event, const Stack* stack,
                                    const heapsmith_new_site* site) noexcept {
    if (journal_.file().is_open() || open_late()) [[likely]] {
      event.thread = (thread_ != 0 ? thread_ : thread_ = ++threads_) - 1;
      journal_.write(event, stack, site);
      mark(kEventMark);
    }
  }

  static inline HEAPSMITH_THREAD_LOCAL const heapsmith_new_site* site_ = nullptr;
  static inline HEAPSMITH_THREAD_LOCAL bool inside_ = false;
  static inline HEAPSMITH_THREAD_LOCAL std::uint32_t thread_ = 0;
  static constinit inline Unwinder unwinder_;
  static inline HEAPSMITH_THREAD_LOCAL bool busy_ = false;
  Lock lock_;
  AddressMap<bool> resizing_;
  std::atomic<int> busy_threads_ = 0;
  std::uint32_t threads_ = 0;
  std::atomic<bool> stacks_ = false;
  bool started_ = false;
  bool marks_ = false;
  std::uint64_t recording_ = 0;
  Journal journal_;
  std::array<char, PATH_MAX> base_{};
};

}  // namespace heapsmith::trace
