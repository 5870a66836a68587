#pragma once

#include <doctest.h>

#include <cstddef>
#include <cstdlib>
#include <cstring>
#include <map>
#include <mutex>
#include <random>

#include "heapsmith/platform/align.hpp"

namespace test {

/// What every `MockHeap` has handed out, and how often they refuse. One lives for the length of a test,
/// and fails it if anything is still out at the end.
class Ledger {
 public:
  static inline Ledger* current = nullptr;

  explicit Ledger(unsigned refuse_one_in = 0) : refuse_one_in_(refuse_one_in) { current = this; }
  Ledger(const Ledger&) = delete;
  Ledger& operator=(const Ledger&) = delete;

  ~Ledger() {
    CHECK_MESSAGE(blocks_.empty(), "the parent did not get all of its blocks back");
    current = nullptr;
  }

  void refuse_one_in(unsigned requests) { refuse_one_in_ = requests; }
  [[nodiscard]] std::size_t blocks() const { return blocks_.size(); }

  /// Aligned to `boundary` and to nothing larger, and never zero, so that luck hides no fault.
  void* take(std::size_t size, std::size_t boundary) {
    const std::lock_guard guard(mutex_);
    void* raw = nullptr;
    if (size > kLargest || boundary > kLargest || (refuse_one_in_ > 0 && random_() % refuse_one_in_ == 0) ||
        posix_memalign(&raw, 2 * boundary, boundary + size) != 0) {
      return nullptr;
    }
    void* block = static_cast<char*>(raw) + boundary;
    blocks_[block] = {raw, size};
    return std::memset(block, 0xA5, size);
  }

  void give_back(void* block) {
    const std::lock_guard guard(mutex_);
    const auto found = blocks_.find(block);
    if (found == blocks_.end()) {
      FAIL_CHECK("the parent was asked to free a block that is not its own");
      return;
    }
    std::free(found->second.raw);
    blocks_.erase(found);
  }

  std::size_t size_of(const void* block) {
    const std::lock_guard guard(mutex_);
    return blocks_.at(block).size;
  }

 private:
  static constexpr std::size_t kLargest = heapsmith::kGiB;

  struct Block {
    void* raw;
    std::size_t size;
  };

  std::mutex mutex_;
  std::map<const void*, Block> blocks_;
  std::minstd_rand random_;
  unsigned refuse_one_in_;
};

/// A parent with no abilities, that checks each free and fails on demand.
template <std::size_t Alignment = heapsmith::kMallocAlignment>
class MockHeap {
 public:
  static constexpr std::size_t alignment = Alignment;
  static constexpr bool thread_safe = true;

  void* malloc(std::size_t size) noexcept { return Ledger::current->take(size, Alignment); }
  void free(void* block) noexcept { Ledger::current->give_back(block); }
};

/// The same with abilities, for catching one that slips past a layer.
class AbleMockHeap : public MockHeap<> {
 public:
  std::size_t usable_size(const void* block) noexcept { return Ledger::current->size_of(block); }

  void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return Ledger::current->take(size, std::max(boundary, alignment));
  }

  void* malloc_zeroed(std::size_t size) noexcept {
    void* block = malloc(size);
    return block != nullptr ? std::memset(block, 0, size) : nullptr;
  }

  void* resize(void* block, std::size_t size) noexcept {
    void* moved = malloc(size);
    if (moved != nullptr) {
      std::memcpy(moved, block, std::min(size, usable_size(block)));
      free(block);
    }
    return moved;
  }
};

}  // namespace test
