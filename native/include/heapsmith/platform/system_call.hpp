#pragma once

#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <type_traits>

#include "heapsmith/platform/errno_guard.hpp"
#include "heapsmith/platform/processor.hpp"

namespace heapsmith {

/// Asks the kernel directly, and gives its answer: minus the error number on failure. libc's wrappers set
/// `errno`, some are cancellation points, and other libraries replace them with versions that allocate.
template <class... Arguments>
  requires(sizeof...(Arguments) <= 6)
inline long system_call(long number, Arguments... arguments) noexcept {
  [[maybe_unused]] const auto word = []<class Argument>(Argument argument) {
    if constexpr (std::is_pointer_v<Argument> || std::is_null_pointer_v<Argument>) {
      return reinterpret_cast<long>(argument);
    } else {
      return static_cast<long>(argument);
    }
  };
  const std::array<long, 6> words{word(arguments)...};
  const auto [first, second, third, fourth, fifth, sixth] = words;
#if HEAPSMITH_ASSEMBLY
  __asm__ volatile("movq %4, %%r10; movq %5, %%r8; movq %6, %%r9; syscall"
                   : "+a"(number)
                   : "D"(first), "S"(second), "d"(third), "rme"(fourth), "rme"(fifth), "rme"(sixth)
                   : "rcx", "r8", "r9", "r10", "r11", "memory");
  return number;
#elif HEAPSMITH_ARM_ASSEMBLY
  register long x8 __asm__("x8") = number;
  register long x0 __asm__("x0") = first;
  register long x1 __asm__("x1") = second;
  register long x2 __asm__("x2") = third;
  register long x3 __asm__("x3") = fourth;
  register long x4 __asm__("x4") = fifth;
  register long x5 __asm__("x5") = sixth;
  __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5) : "memory");
  return x0;
#else
  // A library that wraps `syscall` sees this call. Ours pass it on.
  const ErrnoGuard guard;
  const long result = ::syscall(number, first, second, third, fourth, fifth, sixth);
  return result == -1 ? -errno : result;
#endif
}

}  // namespace heapsmith
