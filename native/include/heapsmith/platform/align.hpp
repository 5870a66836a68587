#pragma once

#if __cplusplus < 202002L
#error "Heapsmith's headers need C++20: add -std=c++20."
#endif

#include <cstddef>
#include <cstdint>

#include "heapsmith/platform/processor.hpp"

namespace heapsmith {

inline constexpr std::size_t kKiB = 1024;
inline constexpr std::size_t kMiB = 1024 * kKiB;
inline constexpr std::size_t kGiB = 1024 * kMiB;

/// What C and C++ promise for `malloc` and `new` on both processors.
inline constexpr std::size_t kMallocAlignment = 16;

/// No address space holds more. Sums of a few sizes below it cannot overflow.
inline constexpr std::size_t kMaxSize = std::size_t{1} << 56U;

/// `std::has_single_bit` calls a function to count the bits, unless the compiler may use `popcnt`.
constexpr bool is_power_of_two(std::size_t value) noexcept { return (value ^ (value - 1)) > value - 1; }

/// The functions below require `boundary` to be a power of two.
constexpr std::size_t align_down(std::size_t value, std::size_t boundary) noexcept {
  return value & ~(boundary - 1);
}

constexpr std::size_t align_up(std::size_t value, std::size_t boundary) noexcept {
  return align_down(value + boundary - 1, boundary);
}

/// A product that overflows becomes a size that no heap can serve.
constexpr std::size_t total_size(std::size_t count, std::size_t size) noexcept {
  std::size_t total = 0;
  return __builtin_mul_overflow(count, size, &total) ? SIZE_MAX : total;
}

/// The header that a layer has put just before `block`.
template <class Header>
Header& header_before(const void* block) noexcept {
  return static_cast<Header*>(const_cast<void*>(block))[-1];
}

inline std::uintptr_t address_of(const void* pointer) noexcept {
  return reinterpret_cast<std::uintptr_t>(pointer);
}

inline bool is_aligned(const void* pointer, std::size_t boundary) noexcept {
  return (address_of(pointer) & (boundary - 1)) == 0;
}

/// The bytes from `pointer` up to the next boundary; 0 if it is on one.
inline std::size_t padding_to(const void* pointer, std::size_t boundary) noexcept {
  return align_up(address_of(pointer), boundary) - address_of(pointer);
}

/// Hides what the compiler knows of a size. For a bounded one, GCC puts a slow `rep` in place of `memset` or
/// `memcpy`.
inline std::size_t unbounded(std::size_t size) noexcept { return processor::opaque(size); }

/// Spreads addresses over `2^bits` slots (Fibonacci hashing), however regular their spacing.
inline std::size_t hash_address(const void* pointer, unsigned bits) noexcept {
  return (address_of(pointer) * 0x9E3779B97F4A7C15U) >> (64 - bits);
}

}  // namespace heapsmith
