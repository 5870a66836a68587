#pragma once

#include <algorithm>
#include <cstddef>
#include <cstring>

#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// A view of a block with Knuth's boundary tags, laid out as in Doug Lea's allocator. One word before
/// the block holds its length, tag included, and three flags. A free block repeats its length in its
/// last word, where the next block can find it. A span of blocks ends in a tag of length 0.
class TaggedBlock {
 public:
  static constexpr std::size_t kTagSize = sizeof(std::size_t);
  /// The tag, two links and the repeated length.
  static constexpr std::size_t kShortest = 32;

  explicit TaggedBlock(const void* block) noexcept
      : start_(static_cast<std::byte*>(const_cast<void*>(block))) {}

  /// Requires `size <= kMaxSize`.
  static constexpr std::size_t length_for(std::size_t size) noexcept {
    return std::max(align_up(size + kTagSize, kMallocAlignment), kShortest);
  }

  /// Makes a span of one block in use at `block`, which needs a tag's room before it.
  static TaggedBlock make_span(void* block, std::size_t length) noexcept {
    const TaggedBlock only(block);
    only.set_tag(length | kFirst);
    only.next().set_tag(0);
    return only;
  }

  /// The usable size of a block in use, or 0 for a free one, without its heap's lock. The holder of that may
  /// rewrite the tag meanwhile, but only the flag that tells of the block before.
  [[nodiscard, gnu::no_sanitize_thread]] static std::size_t peek_size(const void* block) noexcept {
    using Word [[gnu::may_alias]] = std::size_t;
    const std::size_t tag = *(static_cast<const volatile Word*>(block) - 1);
    return (tag & kFree) == 0 ? (tag & ~kFlags) - kTagSize : 0;
  }

  [[nodiscard]] void* address() const noexcept { return start_; }
  [[nodiscard]] std::size_t length() const noexcept { return tag() & ~kFlags; }
  [[nodiscard]] std::size_t usable_size() const noexcept { return length() - kTagSize; }
  [[nodiscard]] bool is_free() const noexcept { return (tag() & kFree) != 0; }
  [[nodiscard]] bool follows_free() const noexcept { return (tag() & kFollowsFree) != 0; }
  [[nodiscard]] bool is_whole_span() const noexcept { return (tag() & kFirst) != 0 && next().length() == 0; }
  [[nodiscard]] TaggedBlock next() const noexcept { return TaggedBlock(start_ + length()); }

  /// Requires `follows_free()`.
  [[nodiscard]] TaggedBlock previous() const noexcept {
    return TaggedBlock(start_ - word(start_ - (2 * kTagSize)));
  }

  void mark_free() const noexcept {
    const TaggedBlock after = next();
    set_word(after.start_ - (2 * kTagSize), length());
    after.set_tag(after.tag() | kFollowsFree);
    set_tag(tag() | kFree);
  }

  /// For a block that is about to vanish into the one before: its old tag then still shows a second free.
  void mark_merged() const noexcept { set_tag(tag() | kFree); }

  void mark_used() const noexcept {
    const TaggedBlock after = next();
    after.set_tag(after.tag() & ~kFollowsFree);
    set_tag(tag() & ~kFree);
  }

  /// Takes in the next block. The flags of this block and of the one after are the caller's to mend.
  void absorb_next() const noexcept { set_tag(tag() + next().length()); }

  /// Cuts this block down to `kept`, as one in use, and gives the rest, which is not yet marked free.
  [[nodiscard]] TaggedBlock split(std::size_t kept) const noexcept {
    const TaggedBlock rest(start_ + kept);
    rest.set_tag(length() - kept);
    set_tag(kept | (tag() & (kFirst | kFollowsFree)));
    return rest;
  }

 private:
  static constexpr std::size_t kFree = 1;
  static constexpr std::size_t kFollowsFree = 2;
  static constexpr std::size_t kFirst = 4;
  static constexpr std::size_t kFlags = kMallocAlignment - 1;

  // Through memcpy, because the same bytes hold the program's objects, of any type, at other times.
  static std::size_t word(const std::byte* place) noexcept {
    std::size_t value = 0;
    std::memcpy(&value, place, sizeof value);
    return value;
  }

  static void set_word(std::byte* place, std::size_t value) noexcept {
    std::memcpy(place, &value, sizeof value);
  }

  [[nodiscard]] std::size_t tag() const noexcept { return word(start_ - kTagSize); }
  void set_tag(std::size_t value) const noexcept { set_word(start_ - kTagSize, value); }

  std::byte* start_;
};

}  // namespace heapsmith
