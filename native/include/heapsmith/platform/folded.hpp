#pragma once

// The steps of `malloc` and `free` of which GCC makes two or three instructions where one will do, mostly
// since it will not fold an atomic access into the instruction that uses it. Each has its plain twin.

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "heapsmith/platform/processor.hpp"

namespace heapsmith::processor {

/// Sets bit `number % 64`, and gives what it was.
[[gnu::always_inline]] inline bool test_and_set(std::uint64_t& word, std::size_t number) noexcept {
  bool was_set = false;
#if HEAPSMITH_ASSEMBLY
  __asm__("btsq %2, %1" : "=@ccc"(was_set), "+r"(word) : "r"(number));
#else
  was_set = (word >> (number % 64) & 1U) != 0;
  word |= std::uint64_t{1} << (number % 64);
#endif
  return was_set;
}

/// A multiplier, and an offset for its products.
struct Line {
  std::atomic<std::uint64_t> multiplier;
  std::atomic<std::uint64_t> offset;

  struct Value {
    std::uint64_t at;
    std::size_t low_byte;  ///< of the multiplier
  };

  [[nodiscard]] Value value_for(std::uint64_t number) const noexcept {
    const std::uint64_t factor = multiplier.load(std::memory_order_acquire);
    return {(factor * number) + offset.load(std::memory_order_acquire), factor % 256};
  }
};

/// `value_for(number)` of the line that lies `place` bytes into `table`.
[[gnu::always_inline]] inline Line::Value look_up(const std::atomic<Line*>& table, std::size_t place,
                                                  std::uint64_t number) noexcept {
#if HEAPSMITH_ASSEMBLY
  Line::Value value{};
  __asm__ volatile("addq %3, %2; movq (%2), %0; movzbl %b0, %k1; imulq %4, %0; addq 8(%2), %0"
                   : "=&r"(value.at), "=&r"(value.low_byte), "+&r"(place)
                   : "m"(table), "r"(number)
                   : "cc", "memory");
  return value;
#else
  return table.load(std::memory_order_acquire)[place / sizeof(Line)].value_for(number);
#endif
}

/// Whether a relaxed load of `entry` gives `value`.
[[gnu::always_inline]] inline bool holds(void*& entry, const void* value) noexcept {
#if HEAPSMITH_ASSEMBLY
  bool same = false;
  __asm__ volatile("cmpq %2, %1" : "=@cce"(same) : "m"(entry), "r"(value));
  return same;
#else
  return std::atomic_ref(entry).load(std::memory_order_relaxed) == value;
#endif
}

/// Loads `tops[index]`, and gives whether that has reached `tops[index + Count]`, which is its limit.
template <std::size_t Count>
[[gnu::always_inline]] inline bool load_top(std::array<void**, 2 * Count>& tops, std::size_t index,
                                            void**& top) noexcept {
#if HEAPSMITH_ASSEMBLY
  bool full = false;
  __asm__("movq (%3, %2, 8), %0; cmpq %c4(%3, %2, 8), %0"
          : "=&r"(top), "=@ccae"(full)
          : "r"(index), "r"(tops.data()), "i"(Count * sizeof(void*)), "m"(tops));
  return full;
#else
  top = tops[index];
  return top >= std::atomic_ref(tops[index + Count]).load(std::memory_order_relaxed);
#endif
}

/// Moves `tops[index]` by `Steps`, after all earlier stores. Other threads may read it, but not write it.
template <int Steps>
[[gnu::always_inline]] inline void move_top(void*** tops, std::size_t index) noexcept {
#if HEAPSMITH_ASSEMBLY
  __asm__("addq %2, (%1, %0, 8)" : : "r"(index), "r"(tops), "i"(Steps * 8) : "cc", "memory");
#else
  std::atomic_ref(tops[index]).store(tops[index] + Steps, std::memory_order_release);
#endif
}

}  // namespace heapsmith::processor
