#pragma once

#include <cstdint>

namespace heapsmith::processor {

/// Notes where the caller is, for a walk of its stack. It has no twin: C++ cannot name a register. On ARM
/// the frame record is all that a walk needs.
[[gnu::always_inline]] inline void capture(std::uint64_t& address, std::uint64_t& rsp,
                                           std::uint64_t& rbp) noexcept {
#ifdef __aarch64__
  address = rsp = rbp = reinterpret_cast<std::uintptr_t>(__builtin_frame_address(0));
#else
  __asm__ volatile("movq %%rbp, %2\n\tmovq %%rsp, %1\n\tleaq 0(%%rip), %0"
                   : "=&a"(address), "=&c"(rsp), "=&d"(rbp));
#endif
}

}  // namespace heapsmith::processor
