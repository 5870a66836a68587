#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstring>

#include "heapsmith/core/free_mark.hpp"
#include "heapsmith/layers/utility/heap_error.hpp"

namespace heapsmith::slot {

/// A free slot holds a mark, and one that is handed out does not. A second free finds the mark. If a write
/// has hidden it, the slot is free twice over; and then it has no mark when its second turn comes, so it is
/// never handed out twice.
///
/// Where every slot has room, the mark stands in two words, and a program may write to either and go on.
template <class Layout>
class Marks {
 public:
  [[gnu::always_inline]] static void set(void* slot) noexcept { write(slot, free_mark::word_for(slot)); }

  /// For `count` slots that follow each other. Their marks are evenly spaced too.
  [[gnu::always_inline]] static void set_run(std::byte* slot, std::size_t size, std::size_t count) noexcept {
    using Pair [[gnu::vector_size(16)]] = std::uint64_t;
    Pair mark = Pair{} + free_mark::word_for(slot);
    const Pair step = (Pair{} + free_mark::word_for(slot + size)) - mark;
#pragma GCC unroll 4
    for (; count > 0; --count, slot += size, mark += step) {
      std::memcpy(slot, &mark, kWords * sizeof(std::uint64_t));
    }
  }

  [[gnu::always_inline]] static void* clear(void* slot) noexcept {
    write(slot, 0);
    return slot;
  }

  /// As `clear`, but a word that is no mark stays as it is.
  static void* erase(void* slot) noexcept {
    for (std::size_t index = 0; index < kWords; ++index) {
      if (word(slot, index) == free_mark::word_for(slot)) {
        std::memset(static_cast<std::uint64_t*>(slot) + index, 0, sizeof(std::uint64_t));
      }
    }
    return slot;
  }

  /// By the second word, since programs so often write to the first: a link, or a pointer to virtual
  /// functions.
  [[nodiscard, gnu::always_inline]] static bool is_whole(const void* slot) noexcept {
    return word(slot, kWords - 1) == free_mark::word_for(slot);
  }

  [[nodiscard]] static bool has_any(const void* slot) noexcept {
    return is_whole(slot) || word(slot, 0) == free_mark::word_for(slot);
  }

  /// For a slot that is leaving a list of free ones.
  [[gnu::always_inline]] static void check(const void* slot, std::size_t size_class) noexcept {
    if (!is_whole(slot)) [[unlikely]] {
      check_first_word(slot, size_class);
    }
  }

  /// For one that is about to be handed out; it may be null.
  [[gnu::always_inline]] static void* check_and_clear(void* slot, std::size_t size_class) noexcept {
    if (slot == nullptr) {
      return nullptr;
    }
    check(slot, size_class);
    return clear(slot);
  }

 private:
  static constexpr std::size_t kWords = Layout::shapes[1].size >= free_mark::kSmallestBlock ? 2 : 1;

  [[gnu::noinline, gnu::cold]] static void check_first_word(const void* slot,
                                                            std::size_t size_class) noexcept {
    if (!has_any(slot)) {
      abort_on_heap_error({HeapError::misuse_after_free, slot, Layout::shapes[size_class].size});
    }
  }

  [[gnu::always_inline]] static std::uint64_t word(const void* slot, std::size_t index) noexcept {
    std::uint64_t value = 0;
    std::memcpy(&value, static_cast<const std::byte*>(slot) + (index * sizeof value), sizeof value);
    return value;
  }

  [[gnu::always_inline]] static void write(void* slot, std::uint64_t value) noexcept {
    std::memcpy(slot, &value, sizeof value);
    if constexpr (kWords > 1) {
      // Apart, or the compiler joins the two stores by way of a vector, in twice the instructions.
      std::atomic_signal_fence(std::memory_order_seq_cst);
      std::memcpy(static_cast<std::byte*>(slot) + sizeof value, &value, sizeof value);
    }
  }
};

}  // namespace heapsmith::slot
