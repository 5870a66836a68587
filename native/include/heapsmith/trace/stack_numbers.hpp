#pragma once

#include <array>
#include <cstdint>
#include <span>

#include "heapsmith/core/address_map.hpp"
#include "heapsmith/trace/format.hpp"
#include "heapsmith/trace/stack.hpp"

namespace heapsmith::trace {

/// The stacks that a trace has defined, which are told apart by their 63-bit hash alone. Not thread-safe.
class StackNumbers {
 public:
  /// Null for a new one.
  [[nodiscard, gnu::always_inline]] const std::uint32_t* find(std::uint64_t hash) noexcept {
    return numbers_.find(as_key(hash));
  }

  /// Writes the frames inside the longest stack that the trace has, as branches from that; and gives its
  /// number, or 0 for want of memory. `before(address)` is called for each new frame.
  template <class Sink, class Before>
  [[gnu::noinline]] std::uint32_t define(Sink& encoder, std::span<const Stack::Frame> frames,
                                         Before before) noexcept {
    std::size_t depth = frames.size();
    std::uint32_t parent = 0;
    for (; depth > 0; --depth) {
      if (const std::uint32_t* known = find(frames[depth - 1].hash)) {
        parent = *known;
        break;
      }
    }
    while (depth < frames.size()) {
      branch_[0] = encoder.stacks() - parent;
      std::size_t count = 1;
      for (; depth < frames.size() && count < branch_.size() && numbers_.reserve(); ++depth, ++count) {
        before(frames[depth].address);
        branch_[count] = zigzag(frames[depth].address - (depth > 0 ? frames[depth - 1].address : 0));
        numbers_.set(as_key(frames[depth].hash), static_cast<std::uint32_t>(encoder.stacks() + count));
      }
      if (count == 1) {
        return 0;
      }
      encoder.write(Definition{Note::define_branch, std::span(branch_).first(count), {}});
      parent = encoder.stacks();
    }
    return parent;
  }

  [[nodiscard]] std::size_t bytes() const noexcept { return numbers_.bytes(); }
  void clear() noexcept { numbers_.clear(); }

 private:
  AddressMap<std::uint32_t> numbers_;
  std::array<std::uint64_t, kMostNumbers> branch_{};  ///< the program's stack may not have room for it
};

}  // namespace heapsmith::trace
