#pragma once

#include <array>
#include <cstdint>

#include "heapsmith/trace/stack.hpp"
#include "heapsmith/trace/unwinder.hpp"

namespace heapsmith::trace {

/// Where a function of the recorder was called from.
struct Caller {
  std::uint64_t address;
  std::uint64_t top;  ///< as in a `Stack::Frame`

  /// Of the function that this is inlined into.
  [[gnu::always_inline]] static Caller here() noexcept {
    return {address_of(__builtin_return_address(0)), address_of(__builtin_dwarf_cfa())};
  }
};

/// Recent stacks, each as the words that a walk would read and what it found there. Comparing those costs a
/// fraction of a walk. Not thread-safe.
class Shortcuts {
 public:
  /// The number of the stack that `caller` is in, or 0.
  [[gnu::always_inline, nodiscard]] std::uint32_t find(Caller caller) const noexcept {
    const Entry& entry = entries_[index_of(caller)];
    if (entry.caller.address != caller.address || entry.caller.top != caller.top || entry.era != era_ ||
        !Unwinder::has_read(caller.top, entry.end)) {
      return 0;
    }
    // From the inside, so that each is a word that the frames so far lead to.
    for (const Word* word = entry.words.data(); word->place != nullptr; ++word) {
      if (*word->place != word->value) {
        return 0;
      }
    }
    return entry.number;
  }

  /// It leaves out a stack that is long or cut, or whose frames depend on more than such words.
  void note(Caller caller, const Stack& stack, std::uint32_t number) noexcept {
    const std::span frames = stack.frames();
    if (frames.empty() || frames.size() > kMostWords || frames.back().address != caller.address ||
        frames.back().top != caller.top || frames.front().address == kCutFrame) {
      return;
    }
    Entry& entry = entries_[index_of(caller)];
    entry.caller = {};
    std::size_t count = 0;
    std::uint64_t saved_rbp = 0;
    for (auto frame = frames.rbegin() + 1; frame != frames.rend(); ++frame) {
      if (count + 2 > kMostWords || frame->rbp == Stack::kNoRbp || (frame->rbp != 0 && saved_rbp == 0)) {
        return;
      }
      if (frame->rbp != 0) {
        entry.words[count++] = word_at(saved_rbp, frame->rbp);
      }
      entry.words[count++] = word_at(frame->top - 8, frame->address);
      saved_rbp = frame->saved_rbp != 0 ? frame->saved_rbp : saved_rbp;
    }
    entry.words[count] = {};
    entry.caller = caller;
    entry.end = frames.front().top;
    entry.number = number;
    entry.era = era_;
  }

  void forget() noexcept { ++era_; }

 private:
  static constexpr unsigned kBits = 8;
  /// A deep stack has many ways to the same frame, and its entry would keep being written.
  static constexpr std::size_t kMostWords = 29;

  struct Word {
    const std::uint64_t* place;
    std::uint64_t value;
  };

  struct Entry {
    Caller caller;
    std::uint64_t end;
    std::uint32_t number;
    std::uint32_t era;
    std::array<Word, kMostWords + 1> words;
  };

  static Word word_at(std::uint64_t place, std::uint64_t value) noexcept {
    return {reinterpret_cast<const std::uint64_t*>(place), value};  // NOLINT(performance-no-int-to-ptr)
  }

  static std::size_t index_of(Caller caller) noexcept {
    return ((caller.address + (caller.top << 12U)) * 0x9E3779B97F4A7C15U) >> (64 - kBits);
  }

  std::array<Entry, std::size_t{1} << kBits> entries_{};
  std::uint32_t era_ = 0;
};

}  // namespace heapsmith::trace
