#pragma once

#include <algorithm>
#include <bit>
#include <concepts>
#include <cstddef>

#include "heapsmith/platform/processor.hpp"

namespace heapsmith {

/// Classes that split each doubling of size into `2^StepBits` equal steps.
/// Requires `size >= 2^StepBits`. A larger size never has a smaller class.
template <unsigned StepBits>
constexpr std::size_t geometric_class(std::size_t size) noexcept {
  const auto shift = static_cast<unsigned>(std::bit_width(size)) - 1 - StepBits;
  return (std::size_t{shift} << StepBits) + (size >> shift) - (std::size_t{1} << StepBits);
}

/// The first `count` of an endless rising series of sizes. `size_of(index)` gives one; `at_least(size)`
/// the index of the first that holds `size`; and `at_most(size)`, for a size no smaller than the first,
/// that of the last which fits in it.
template <class C>
concept SizeClasses = requires(std::size_t number) {
  { C::count } -> std::convertible_to<std::size_t>;
  { C::size_of(number) } -> std::same_as<std::size_t>;
  { C::at_least(number) } -> std::same_as<std::size_t>;
  { C::at_most(number) } -> std::same_as<std::size_t>;
};

template <SizeClasses Classes>
inline constexpr std::size_t kLargestClass = Classes::size_of(Classes::count - 1);

/// `First`, `First + Step`, and so on up to `Last`.
template <std::size_t First, std::size_t Step, std::size_t Last>
struct LinearClasses {
  static_assert(Step > 0 && First <= Last && (Last - First) % Step == 0,
                "LinearClasses needs Last to be First plus a whole number of steps.");
  static constexpr std::size_t count = ((Last - First) / Step) + 1;

  static constexpr std::size_t size_of(std::size_t index) noexcept { return First + (index * Step); }
  static constexpr std::size_t at_most(std::size_t size) noexcept { return (size - First) / Step; }
  static constexpr std::size_t at_least(std::size_t size) noexcept {
    return at_most(std::max(size, First) + Step - 1);
  }
};

/// The powers of two from `First` to `Last`. The index is the exponent, which saves a subtraction on
/// every call; the few below that of `First` go unused.
template <std::size_t First, std::size_t Last>
struct PowerOfTwoClasses {
  static_assert(std::has_single_bit(First) && std::has_single_bit(Last) && First > 1 && First <= Last,
                "PowerOfTwoClasses needs two powers of two, in order.");
  static constexpr std::size_t count = std::countr_zero(Last) + 1;

  static constexpr std::size_t size_of(std::size_t index) noexcept {
    return std::max(First, std::size_t{1} << index);
  }
  static constexpr std::size_t at_most(std::size_t size) noexcept { return processor::highest_bit(size); }

  static constexpr std::size_t at_least(std::size_t size) noexcept {
    return at_most(std::max(size, First) - 1) + 1;
  }
};

/// From `First`, `2^StepBits` classes in each doubling up to `Last`; both are powers of two.
template <std::size_t First, unsigned StepBits, std::size_t Last>
struct GeometricClasses {
  static_assert(std::has_single_bit(First) && std::has_single_bit(Last) && (First >> StepBits) > 0 &&
                    First <= Last,
                "GeometricClasses needs two powers of two, in order, the first at least 2^StepBits.");
  static constexpr std::size_t count = geometric_class<StepBits>(Last) - geometric_class<StepBits>(First) + 1;

  static constexpr std::size_t size_of(std::size_t index) noexcept {
    const std::size_t power = First << (index >> StepBits);
    return power + ((power >> StepBits) * (index % (std::size_t{1} << StepBits)));
  }

  static constexpr std::size_t at_most(std::size_t size) noexcept {
    return geometric_class<StepBits>(size) - geometric_class<StepBits>(First);
  }

  static constexpr std::size_t at_least(std::size_t size) noexcept {
    return size <= First ? 0 : at_most(size - 1) + 1;
  }
};

}  // namespace heapsmith
