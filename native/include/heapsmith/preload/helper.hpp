#pragma once

// The helper thread in a preloaded library. The program does not know of it, so it steps aside for the calls
// that need a process with one thread or count its threads, that need the helper's task, or that take rights
// from the calling thread alone.

#include <sched.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include <array>
#include <cerrno>
#include <cstdarg>
#include <cstddef>

#include "heapsmith/platform/kernel.hpp"
#include "heapsmith/preload/detours.hpp"
#include "heapsmith/preload/helper_thread.hpp"
#include "heapsmith/preload/plugins.hpp"
#include "heapsmith/preload/symbols.hpp"

#pragma GCC visibility push(hidden)

namespace heapsmith::preload {

/// For `on_start`. A library that comes after libc, as one from `dlopen` does, would not see those calls, and
/// so gets no helper. Nor does a heap that is linked into the program with no wrappers.
inline void employ_helper(Helper::Job job, std::size_t warm_ms) noexcept {
  if (find_next(libc::kMark) != nullptr && FirstObjects::where(is_this_library).defines("unshare")) {
    Helper::employ(job, warm_ms);
  }
}

/// Every function here takes at most seven words, and passing on too many does no harm.
/// The seventh lies on the stack, and from most callers is no argument but a variable of theirs. A named
/// parameter would let the compiler write it back, over what another thread has stored meanwhile.
using AnyFunction = long(long, long, long, long, long, long, ...);

enum class Effect : unsigned char { none, needs_one_thread, forks, starts_thread, ends_thread, adds_filter };

constexpr Effect effect_of_clone(long flags) noexcept {
  // A copy of the process would have a copy of any lock that the helper held.
  return (flags & CLONE_VM) == 0 ? Effect::forks : Effect::none;
}

/// The next helper starts only if the new limit leaves room for it.
constexpr Effect effect_of_limit(long resource, long new_limit) noexcept {
  return static_cast<int>(resource) == RLIMIT_NPROC && new_limit != 0 ? Effect::needs_one_thread
                                                                      : Effect::none;
}

constexpr Effect effect_of_prctl(long option) noexcept {
  switch (static_cast<int>(option)) {
    case PR_SET_SECCOMP:
      return Effect::adds_filter;
    case PR_SET_NO_NEW_PRIVS:
    case PR_SET_SECUREBITS:
    case PR_CAPBSET_DROP:
    case kernel::kAmbientCapabilities:
      return Effect::needs_one_thread;
    default:
      return Effect::none;
  }
}

constexpr Effect effect_of_system_call(long number, long first, long second, long third) noexcept {
  switch (number) {
    case kernel::kSeccomp:
      return static_cast<unsigned>(first) <= kernel::kSetFilter ? Effect::adds_filter : Effect::none;
    case SYS_prctl:
      return effect_of_prctl(first);
    case SYS_clone:
      return effect_of_clone(first);
    case SYS_exit:
      return Effect::ends_thread;
    case SYS_setrlimit:
      return effect_of_limit(first, second);
    case SYS_prlimit64:
      return effect_of_limit(second, third);
    case kernel::kClone3:
#ifdef SYS_fork
    case SYS_fork:
#endif
      return Effect::forks;
    case kernel::kLandlockRestrictSelf:
    case SYS_unshare:
    case SYS_setns:
    case SYS_capset:
    case SYS_setuid:
    case SYS_setgid:
    case SYS_setreuid:
    case SYS_setregid:
    case SYS_setresuid:
    case SYS_setresgid:
    case SYS_setfsuid:
    case SYS_setfsgid:
    case SYS_setgroups:
      return Effect::needs_one_thread;
    default:
      return Effect::none;
  }
}

/// Tells `Filters` of a call that adds one. A filter that fails, as a test for the feature does, changes
/// nothing.
template <class... Words>
long install_filter(AnyFunction* next, Words... words) noexcept {
  const Filters::Installing installing;
  const long result = next(words...);
  if (static_cast<int>(result) >= 0) {
    Filters::note_new_one();
  }
  return result;
}

/// Under a filter there is no helper, and any call of ours may be fatal.
template <class... Words>
long add_filter(AnyFunction* next, Words... words) noexcept {
  host::read_settings_now();
  if (!Filters::has_new_one() && Helper::is_in_parents_memory()) {
    return next(words...);
  }
  const Helper::Pause pause(Helper::Return::at_once);
  pause.give_surplus_back();
  return install_filter(next, words...);
}

/// Calls `next` with no helper about.
template <class... Words>
[[gnu::noinline]] long without_helper(Effect effect, AnyFunction* next, Words... words) noexcept {
  if (effect == Effect::adds_filter) {
    return add_filter(next, words...);
  }
  if (Filters::has_new_one()) {
    return next(words...);
  }
  if (effect == Effect::ends_thread) {
    // This may be the last thread, whose status is the process's. The pause must end, and the call never
    // does.
    static_cast<void>(Helper::Pause(Helper::Return::later));
    return next(words...);
  }
  if (effect == Effect::starts_thread) {
    if (const long error = next(words...); static_cast<int>(error) != EAGAIN) {
      return error;
    }
  }
  const Helper::Pause pause(effect == Effect::needs_one_thread ? Helper::Return::at_once
                                                               : Helper::Return::later);
  return next(words...);
}

/// A wrapper's hook makes each call that has an effect. This is that of a library with a helper.
template <class Surface>
struct HelperHook {
  template <class... Words>
  static long call(Effect effect, AnyFunction* next, Words... words) noexcept {
    // Another library's constructor may start a thread, and a heap must read its settings before that.
    if (effect == Effect::starts_thread) {
      Surface::start(environ);
    }
    return without_helper(effect, next, words...);
  }
};

/// `next` is null for a function that this libc is too old to have.
template <class Hook, class... Words>
[[gnu::always_inline]] inline long pass_on(Effect effect, AnyFunction* next, Words... words) noexcept {
  if (next == nullptr) [[unlikely]] {
    errno = ENOSYS;
    return -1;
  }
  return effect == Effect::none ? next(words...) : Hook::call(effect, next, words...);
}

}  // namespace heapsmith::preload

#pragma GCC visibility pop

// clang-format off
// NOLINTBEGIN(bugprone-macro-parentheses)
#define HEAPSMITH_FOR_FILTER_WRAPPERS(each)                                                                           \
  each(syscall, effect_of_system_call(a, b, c, d))                                                                    \
  each(prctl, effect_of_prctl(a))

#if HEAPSMITH_GLIBC
#define HEAPSMITH_FOR_GLIBC_WRAPPERS(each) each(setrlimit64, effect_of_limit(a, b)) each(prlimit64, effect_of_limit(b, c))
#else
#define HEAPSMITH_FOR_GLIBC_WRAPPERS(each)
#endif

#define HEAPSMITH_FOR_HELPER_WRAPPERS(each)                                                                           \
  HEAPSMITH_FOR_FILTER_WRAPPERS(each)                                                                                 \
  each(clone, effect_of_clone(c))                                                                                     \
  each(fork, Effect::forks)                                                                                           \
  each(_Fork, Effect::forks)                                                                                          \
  each(pthread_create, Effect::starts_thread)                                                                         \
  each(setrlimit, effect_of_limit(a, b))                                                                              \
  each(prlimit, effect_of_limit(b, c))                                                                                \
  HEAPSMITH_FOR_GLIBC_WRAPPERS(each)                                                                                  \
  each(unshare, Effect::needs_one_thread)                                                                             \
  each(setns, Effect::needs_one_thread)                                                                               \
  each(capset, Effect::needs_one_thread)                                                                              \
  each(setuid, Effect::needs_one_thread)                                                                              \
  each(setgid, Effect::needs_one_thread)                                                                              \
  each(seteuid, Effect::needs_one_thread)                                                                             \
  each(setegid, Effect::needs_one_thread)                                                                             \
  each(setreuid, Effect::needs_one_thread)                                                                            \
  each(setregid, Effect::needs_one_thread)                                                                            \
  each(setresuid, Effect::needs_one_thread)                                                                           \
  each(setresgid, Effect::needs_one_thread)                                                                           \
  each(setfsuid, Effect::needs_one_thread)                                                                            \
  each(setfsgid, Effect::needs_one_thread)                                                                            \
  each(setgroups, Effect::needs_one_thread)                                                                           \
  each(initgroups, Effect::needs_one_thread)

#define HEAPSMITH_DEFINE_PASSAGE(function, effect, next)                                                              \
  long function(long a, long b, long c, long d, long e, long f, ...) {                                                \
    using namespace heapsmith::preload;                                                                               \
    std::va_list rest;                                                                                                \
    va_start(rest, f);                                                                                                \
    const long g = va_arg(rest, long);                                                                                \
    va_end(rest);                                                                                                     \
    return pass_on<HeapsmithHook>(effect, next, a, b, c, d, e, f, g);                                                 \
  }

// The exported one goes on to the next library. The one for libc's table of symbols goes on to what that had.
#define HEAPSMITH_DEFINE_HELPER_WRAPPER(name, effect)                                                                 \
  static constinit heapsmith::preload::Wrapped<heapsmith::preload::AnyFunction> heapsmith_next_##name(#name);         \
  extern "C" HEAPSMITH_EXPORT heapsmith::preload::AnyFunction heapsmith_##name __asm__(#name);                        \
  HEAPSMITH_DEFINE_PASSAGE(heapsmith_##name, effect, heapsmith_next_##name.get())                                     \
  static HEAPSMITH_DEFINE_PASSAGE(heapsmith_detour_##name, effect,                                                    \
                                  reinterpret_cast<AnyFunction*>(heapsmith_detours.original(heapsmith_index_##name)))

#define HEAPSMITH_WRAPPER_INDEX(name, effect) heapsmith_index_##name,
#define HEAPSMITH_WRAPPER_NAME(name, effect) #name,
#define HEAPSMITH_WRAPPER_DETOUR(name, effect) reinterpret_cast<void*>(heapsmith_detour_##name),

#define HEAPSMITH_WRAPPERS(for_each, Hook)                                                                            \
  using HeapsmithHook = Hook;                                                                                         \
  enum : unsigned char { for_each(HEAPSMITH_WRAPPER_INDEX) };                                                         \
  static constinit heapsmith::preload::Detours heapsmith_detours(                                                     \
      std::array{for_each(HEAPSMITH_WRAPPER_NAME)});                                                                  \
  for_each(HEAPSMITH_DEFINE_HELPER_WRAPPER)                                                                           \
  [[gnu::constructor]] static void heapsmith_offer_detours() {                                                        \
    heapsmith::preload::Plugins::set_more_detours([](const heapsmith::LoadedObject& libc) noexcept {                  \
      const std::array targets{for_each(HEAPSMITH_WRAPPER_DETOUR)};                                                   \
      static_cast<void>(heapsmith_detours.lay(libc, targets));                                                        \
    });                                                                                                               \
  }

/// Use after `HEAPSMITH_PRELOAD`, in a library that calls `employ_helper`.
#define HEAPSMITH_HELPER_WRAPPERS()                                                                                   \
  HEAPSMITH_WRAPPERS(HEAPSMITH_FOR_HELPER_WRAPPERS, heapsmith::preload::HelperHook<HeapsmithSurface>)

/// In its place, for a library that has no helper, and must only see filters come. `Hook` is like `HelperHook`.
#define HEAPSMITH_FILTER_WRAPPERS(Hook) HEAPSMITH_WRAPPERS(HEAPSMITH_FOR_FILTER_WRAPPERS, Hook)
// NOLINTEND(bugprone-macro-parentheses)
// clang-format on
