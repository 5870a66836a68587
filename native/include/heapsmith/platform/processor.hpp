#pragma once

// Small things that need the processor's own instructions. Each has a twin in plain C++, which serves where
// `HEAPSMITH_PLAIN` is defined. aarch64 has assembly only for what libc's functions cannot do in its place.

#if !defined(__x86_64__) && !defined(__aarch64__)
#error "Heapsmith's headers need an x86_64 or an aarch64 processor."
#endif

#if defined(__x86_64__) && !defined(HEAPSMITH_PLAIN)
#define HEAPSMITH_ASSEMBLY 1
#else
#define HEAPSMITH_ASSEMBLY 0
#endif

#if defined(__aarch64__) && !defined(HEAPSMITH_PLAIN)
#define HEAPSMITH_ARM_ASSEMBLY 1
#else
#define HEAPSMITH_ARM_ASSEMBLY 0
#endif

// The assembler refuses notes for the unwinder in a build that has no unwind tables.
#ifdef __GCC_HAVE_DWARF2_CFI_ASM
#define HEAPSMITH_UNWIND_NOTE(text) text
#else
#define HEAPSMITH_UNWIND_NOTE(text)
#endif

#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <type_traits>

#if !HEAPSMITH_ASSEMBLY
#include <ctime>
#endif

namespace heapsmith::processor {

#ifdef __aarch64__
inline constexpr bool kIsArm = true;
#else
inline constexpr bool kIsArm = false;
#endif

/// For each turn of a loop that waits for another thread.
inline void pause() noexcept {
#if HEAPSMITH_ASSEMBLY
  __builtin_ia32_pause();
#elif HEAPSMITH_ARM_ASSEMBLY
  // `yield` takes no time on most cores.
  __asm__ volatile("isb");
#else
  std::atomic_signal_fence(std::memory_order_seq_cst);
#endif
}

/// Has a line fetched into the cache; any address will do. GCC drops a call that does only its own builtin.
inline void prefetch(const void* address) noexcept {
#if HEAPSMITH_ASSEMBLY
  __asm__ volatile("prefetcht0 (%0)" : : "r"(address));
#else
  __builtin_prefetch(address);
#endif
}

/// Requires a value above 0. GCC makes three instructions of the portable form, on every free.
constexpr std::size_t highest_bit(std::size_t value) noexcept {
#if HEAPSMITH_ASSEMBLY
  if (!std::is_constant_evaluated()) {
    std::size_t bit = 0;
    __asm__("bsrq %1, %0" : "=r"(bit) : "rm"(value) : "cc");
    return bit;
  }
#endif
  return std::bit_width(value) - 1;
}

/// Gives back an integer or a pointer, of which the optimiser then knows nothing.
template <class Word>
[[gnu::always_inline]] inline Word opaque(Word value) noexcept {
#if HEAPSMITH_ASSEMBLY || HEAPSMITH_ARM_ASSEMBLY
  __asm__("" : "+r"(value));
  return value;
#else
  const volatile Word copy = value;
  return copy;
#endif
}

/// A count that rises at a steady rate, which the caller must measure.
[[gnu::always_inline]] inline std::uint64_t ticks() noexcept {
#if HEAPSMITH_ASSEMBLY
  return __builtin_ia32_rdtsc();
#else
  timespec time{};
  clock_gettime(CLOCK_MONOTONIC, &time);
  return (static_cast<std::uint64_t>(time.tv_sec) * 1000000000) + static_cast<std::uint64_t>(time.tv_nsec);
#endif
}

/// For timing: what comes before this ends before what follows starts. The twin binds only the compiler.
[[gnu::always_inline]] inline void serialize() noexcept {
#if HEAPSMITH_ASSEMBLY
  __builtin_ia32_lfence();
#else
  std::atomic_signal_fence(std::memory_order_seq_cst);
#endif
}

// The rest each test a relaxed load. GCC will not fold an atomic load into the test that uses it.

template <unsigned char Value>
[[gnu::always_inline]] inline bool equals(const std::atomic<unsigned char>& byte) noexcept {
#if HEAPSMITH_ASSEMBLY
  bool same = false;
  __asm__ volatile("cmpb %2, %1" : "=@cce"(same) : "m"(byte), "i"(Value));
  return same;
#else
  return byte.load(std::memory_order_relaxed) == Value;
#endif
}

inline bool is_below(std::size_t value, const std::atomic<std::size_t>& limit) noexcept {
#if HEAPSMITH_ASSEMBLY
  bool below = false;
  __asm__ volatile("cmpq %2, %1" : "=@ccb"(below) : "r"(value), "m"(limit));
  return below;
#else
  return value < limit.load(std::memory_order_relaxed);
#endif
}

/// Whether the address has any of those bits set.
inline bool has_any(const void* address, const std::atomic<std::uintptr_t>& bits) noexcept {
#if HEAPSMITH_ASSEMBLY
  bool any = false;
  __asm__ volatile("testq %1, %2" : "=@ccne"(any) : "r"(address), "m"(bits));
  return any;
#else
  return (reinterpret_cast<std::uintptr_t>(address) & bits.load(std::memory_order_relaxed)) != 0;
#endif
}

}  // namespace heapsmith::processor
