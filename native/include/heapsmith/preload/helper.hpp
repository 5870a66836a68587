#pragma once

// The helper thread in a preloaded library. The program does not know of it, so it steps aside for the calls
// that need a process with one thread, and for those that take rights from the calling thread alone.

#include <linux/seccomp.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstdarg>
#include <cstddef>

#include "heapsmith/core/helper.hpp"
#include "heapsmith/preload/symbols.hpp"

#pragma GCC visibility push(hidden)

namespace heapsmith::preload {

/// For `on_start`. A library that comes after libc, as one from `dlopen` does, would not see those calls, and
/// so gets no helper.
inline void employ_helper(Helper::Job job, std::size_t warm_ms) noexcept {
  if (find_next("gnu_get_libc_version") != nullptr) {
    Helper::employ(job, warm_ms);
  }
}

/// Every function here takes at most seven words, and passing on too many does no harm.
/// The seventh lies on the stack, and from most callers is no argument but a variable of theirs. A named
/// parameter would let the compiler write it back, over what another thread has stored meanwhile.
using AnyFunction = long(long, long, long, long, long, long, ...);

enum class Effect : unsigned char { none, needs_one_thread, ends_thread, adds_filter };

constexpr Effect effect_of_clone(long flags) noexcept {
  // A copy of the process would have a copy of any lock that the helper held.
  return (flags & CLONE_VM) == 0 ? Effect::needs_one_thread : Effect::none;
}

constexpr Effect effect_of_prctl(long option) noexcept {
  switch (static_cast<int>(option)) {
    case PR_SET_SECCOMP:
      return Effect::adds_filter;
    case PR_SET_NO_NEW_PRIVS:
    case PR_SET_SECUREBITS:
    case PR_CAPBSET_DROP:
    case PR_CAP_AMBIENT:
      return Effect::needs_one_thread;
    default:
      return Effect::none;
  }
}

constexpr Effect effect_of_system_call(long number, long first) noexcept {
  constexpr long kClone3 = 435;
  constexpr long kLandlockRestrictSelf = 446;
  switch (number) {
    case SYS_seccomp:
      return static_cast<unsigned>(first) <= SECCOMP_SET_MODE_FILTER ? Effect::adds_filter : Effect::none;
    case SYS_prctl:
      return effect_of_prctl(first);
    case SYS_clone:
      return effect_of_clone(first);
    case SYS_exit:
      return Effect::ends_thread;
    case kClone3:
    case kLandlockRestrictSelf:
    case SYS_fork:
    case SYS_unshare:
    case SYS_setns:
    case SYS_capset:
    case SYS_setuid:
    case SYS_setgid:
    case SYS_setreuid:
    case SYS_setregid:
    case SYS_setresuid:
    case SYS_setresgid:
    case SYS_setgroups:
      return Effect::needs_one_thread;
    default:
      return Effect::none;
  }
}

/// Calls `next` with no helper about. A filter that fails, as a test for the feature does, changes nothing.
/// Under one that holds there is no helper, and any call of ours may be fatal.
template <class... Words>
[[gnu::noinline]] long without_helper(Effect effect, AnyFunction* next, Words... words) noexcept {
  // A pause for a call that never returns would never end. Only the first thread is likely to be the last.
  if (Filters::has_new_one() ||
      (effect == Effect::ends_thread && system_call(SYS_gettid) != system_call(SYS_getpid))) {
    return next(words...);
  }
  if (effect == Effect::adds_filter) {
    host::read_settings_now();
  }
  const bool adds_own_filter = effect == Effect::adds_filter && !Helper::is_in_parents_memory();
  const Helper::Pause pause;
  const long result = next(words...);
  if (adds_own_filter && static_cast<int>(result) >= 0) {
    Filters::note_new_one();
  }
  return result;
}

/// `next` is null for a function that this libc is too old to have.
template <class... Words>
[[gnu::always_inline]] inline long pass_on(Effect effect, AnyFunction* next, Words... words) noexcept {
  if (next == nullptr) [[unlikely]] {
    errno = ENOSYS;
    return -1;
  }
  return effect == Effect::none ? next(words...) : without_helper(effect, next, words...);
}

}  // namespace heapsmith::preload

#pragma GCC visibility pop

// clang-format off
// NOLINTBEGIN(bugprone-macro-parentheses)
#define HEAPSMITH_DEFINE_HELPER_WRAPPER(name, effect_expression)                                                      \
  extern "C" HEAPSMITH_EXPORT heapsmith::preload::AnyFunction heapsmith_##name __asm__(#name);                        \
  long heapsmith_##name(long a, long b, long c, long d, long e, long f, ...) {                                        \
    using namespace heapsmith::preload;                                                                               \
    static constinit Wrapped<AnyFunction> next(#name);                                                                \
    std::va_list rest;                                                                                                \
    va_start(rest, f);                                                                                                \
    const long g = va_arg(rest, long);                                                                                \
    va_end(rest);                                                                                                     \
    return pass_on(effect_expression, next.get(), a, b, c, d, e, f, g);                                               \
  }

/// Use at global scope, in a library that calls `employ_helper`.
#define HEAPSMITH_HELPER_WRAPPERS()                                                                                   \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(syscall, effect_of_system_call(a, b))                                               \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(prctl, effect_of_prctl(a))                                                          \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(clone, effect_of_clone(c))                                                          \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(_Fork, Effect::needs_one_thread)                                                    \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(unshare, Effect::needs_one_thread)                                                  \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(setns, Effect::needs_one_thread)                                                    \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(capset, Effect::needs_one_thread)                                                   \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(setuid, Effect::needs_one_thread)                                                   \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(setgid, Effect::needs_one_thread)                                                   \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(seteuid, Effect::needs_one_thread)                                                  \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(setegid, Effect::needs_one_thread)                                                  \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(setreuid, Effect::needs_one_thread)                                                 \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(setregid, Effect::needs_one_thread)                                                 \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(setresuid, Effect::needs_one_thread)                                                \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(setresgid, Effect::needs_one_thread)                                                \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(setgroups, Effect::needs_one_thread)                                                \
  HEAPSMITH_DEFINE_HELPER_WRAPPER(initgroups, Effect::needs_one_thread)
// NOLINTEND(bugprone-macro-parentheses)
// clang-format on
