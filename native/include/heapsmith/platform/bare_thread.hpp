#pragma once

#include <linux/futex.h>
#include <sched.h>
#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstddef>
#include <cstdint>
#include <ctime>
#include <utility>

#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/errno_guard.hpp"
#include "heapsmith/platform/geometry.hpp"
#include "heapsmith/platform/processor.hpp"
#include "heapsmith/platform/system_call.hpp"

namespace heapsmith {

/// One thread for each library, of which libc knows nothing. `pthread_create` will not do inside `free`: libc
/// frees under locks that it takes, and the first call makes stdio, `shared_ptr` and the like pay for threads
/// for good.
///
/// So the thread must call nothing of libc's but the `mem` and `str` functions, and has no thread-local
/// variable but `errno`. It blocks every signal. Callers take turns to start it.
class [[gnu::visibility("hidden")]] BareThread {
 public:
  [[nodiscard]] static bool exists() noexcept { return id_.load(std::memory_order_acquire) != 0; }

  /// Where its number lies, which is 0 while it does not exist.
  [[nodiscard]] static const void* place_of_number() noexcept { return &id_; }

  [[nodiscard]] static bool is_caller() noexcept {
    return __builtin_thread_pointer() == control_.load(std::memory_order_relaxed);
  }

  /// Requires that it does not exist. `work` gives its exit status.
  [[nodiscard]] static bool start(int (*work)() noexcept) noexcept {
    if (control_.load(std::memory_order_relaxed) == nullptr && !make_home()) {
      return false;
    }
    constexpr std::uint64_t kAllSignals = UINT64_MAX;
    std::uint64_t mask = 0;
    if (system_call(SYS_rt_sigprocmask, SIG_SETMASK, &kAllSignals, &mask, sizeof mask) != 0) {
      return false;
    }
    const long id = clone(work);
    system_call(SYS_rt_sigprocmask, SIG_SETMASK, &mask, nullptr, sizeof mask);
    last_id_.store(id > 0 ? static_cast<int>(id) : 0, std::memory_order_relaxed);
    return id > 0;
  }

  /// For its own use: it is waiting for a lock whose state is the holder's thread pointer, or with null no
  /// longer.
  static void note_wait(const std::atomic<std::uintptr_t>* state) noexcept { awaited_ = state; }

  /// Waits until the kernel no longer counts it; or until it has not run for about `most_ms`, or needs a lock
  /// that the caller, a signal handler, holds. Requires that its work is ending.
  static void join(long most_ms) noexcept {
    constexpr timespec kMoment{0, 50000};
    // Once it has ended, what answers to its number may be a later thread of the program.
    constexpr long kHaste = 4;
    int last = last_id_.load(std::memory_order_relaxed);
    long ran_ns = 0;
    for (long moments = 0; moments < most_ms * 10 && last != 0 && !waits_for_caller();
         moments += exists() ? 1 : kHaste) {
      if (!exists() && system_call(SYS_tgkill, system_call(SYS_getpid), last, 0) != 0) {
        // Its number goes first, under a lock that this call waits for.
        std::uint64_t pending = 0;
        system_call(SYS_rt_sigpending, &pending, sizeof pending);
        break;
      }
      system_call(SYS_nanosleep, &kMoment, nullptr);
      if (const long now_ns = processor_time_ns(); std::exchange(ran_ns, now_ns) != now_ns) {
        moments = 0;
      }
    }
    // One of the program's threads may come to have that number.
    if (!exists()) {
      last_id_.compare_exchange_strong(last, 0);
    }
  }

  /// For the child of a fork.
  static void forget() noexcept {
    id_ = last_id_ = 0;
    awaited_ = nullptr;
  }

 private:
  /// Its work needs a few KiB, and the rest is never touched.
  static constexpr std::size_t kStackSize = 64 * kKiB;

  static bool waits_for_caller() noexcept {
    const std::atomic<std::uintptr_t>* state = awaited_;
    return state != nullptr && (*state | 1U) == (address_of(__builtin_thread_pointer()) | 1U);
  }

  /// 0 once it has ended.
  static long processor_time_ns() noexcept {
    timespec time{};
    if (const int id = id_.load(std::memory_order_relaxed); id != 0) {
      // The kernel's name for a thread's clock, as `pthread_getcpuclockid` makes it.
      system_call(SYS_clock_gettime, (~long{id} * 8) + 6, &time);
    }
    return (time.tv_sec * 1000000000) + time.tv_nsec;
  }

  /// From below: a guard page, the stack, and room on both sides of the thread pointer. `errno` lies below
  /// that in glibc on x86_64 and in musl on aarch64, and above it in the other two.
  static bool make_home() noexcept {
    const std::uintptr_t pointer = address_of(__builtin_thread_pointer());
    const std::uintptr_t error = address_of(&errno);
    const std::size_t below = align_up(pointer - std::min(pointer, error) + 1, page_size());
    const std::size_t above = align_up(error - std::min(pointer, error) + sizeof errno, page_size());
    const std::size_t length = page_size() + kStackSize + below + above;
    const long home = system_call(SYS_mmap, nullptr, length, PROT_READ | PROT_WRITE,
                                  MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    if (home < 0) {
      return false;
    }
    system_call(SYS_mprotect, home, page_size(), PROT_NONE);
    auto* start = reinterpret_cast<std::byte*>(home);  // NOLINT(performance-no-int-to-ptr)
    stack_ = start + page_size() + kStackSize;
    // On x86_64, the first and third words of a control block point to it.
    auto* control = reinterpret_cast<void**>(stack_ + below);
    control[0] = control[2] = static_cast<void*>(control);
    control_.store(static_cast<void*>(control), std::memory_order_relaxed);
    return true;
  }

  /// With the flags of `pthread_create`, which are all that some filters and emulators allow.
  static long clone(int (*work)() noexcept) noexcept {
    constexpr long kFlags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM |
                            CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID;
#if HEAPSMITH_ASSEMBLY
    long result = SYS_clone;
    __asm__ volatile(
        "movq %%rdx, %%r10; movq %[control], %%r8; syscall\n\t"
        "testq %%rax, %%rax; jnz 1f\n\t"
        "xorl %%ebp, %%ebp; callq *%[work]\n\t"
        "movl %%eax, %%edi; movl %[exit], %%eax; syscall\n"
        "1:"
        : "+a"(result)
        : "D"(kFlags), "S"(stack_), "d"(&id_), [control] "r"(control_.load(std::memory_order_relaxed)),
          [work] "b"(work), [exit] "i"(SYS_exit)
        : "rcx", "r8", "r10", "r11", "memory", "cc");
    return result;
#elif HEAPSMITH_ARM_ASSEMBLY
    void* const control = control_.load(std::memory_order_relaxed);
    register long x8 __asm__("x8") = SYS_clone;
    register long x0 __asm__("x0") = kFlags;
    register void* x1 __asm__("x1") = stack_;
    register void* x2 __asm__("x2") = &id_;
    register void* x3 __asm__("x3") = control;
    register void* x4 __asm__("x4") = &id_;
    register auto* x5 __asm__("x5") = work;
    __asm__ volatile("svc 0; cbnz x0, 1f; mov x29, xzr; blr x5; mov x8, %[exit]; svc 0; 1:"
                     : "+r"(x0)
                     : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5), [exit] "i"(SYS_exit)
                     : "memory");
    return x0;
#else
    const ErrnoGuard guard;
    const auto run = [](void* function) { return reinterpret_cast<decltype(work)>(function)(); };
    const int id = ::clone(run, stack_, kFlags, reinterpret_cast<void*>(work), &id_,
                           control_.load(std::memory_order_relaxed), &id_);
    return id == -1 ? -errno : id;
#endif
  }

  static constinit inline std::atomic<int> id_{0};  ///< the kernel sets it, and clears it at the end
  static constinit inline std::atomic<int> last_id_{0};
  static constinit inline std::atomic<void*> control_{nullptr};
  static constinit inline std::atomic<const std::atomic<std::uintptr_t>*> awaited_{nullptr};
  static constinit inline std::byte* stack_ = nullptr;
};

}  // namespace heapsmith
