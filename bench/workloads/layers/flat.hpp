#pragma once

// The peers of the composed heaps: the same algorithms written as single pieces, with no layers.

#include <obstack.h>
#include <sys/mman.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>

#include "heapsmith/core/size_classes.hpp"  // for its bit scan alone, so that both sides have the same

inline char* map_pages(std::size_t length) {
  void* pages = mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  return pages != MAP_FAILED ? static_cast<char*>(pages) : nullptr;
}

/// Like Kingsley's own, it keeps the bin's number in the header. It never gives a chunk back.
class FlatKingsley {
 public:
  void* malloc(std::size_t size) {
    if (size > kLargest) [[unlikely]] {
      return map_large(size);
    }
    const std::size_t bin = heapsmith::processor::highest_bit((size < 16 ? 16 : size) - 1) + 1;
    void* block = bins_[bin];
    if (block == nullptr) [[unlikely]] {
      return carve(bin);
    }
    bins_[bin] = *static_cast<void**>(block);
    return block;
  }

  void free(void* block) {
    const std::size_t bin = static_cast<std::size_t*>(block)[-1];
    if (bin >= bins_.size()) [[unlikely]] {
      munmap(static_cast<char*>(block) - kHeader, bin);
      return;
    }
    *static_cast<void**>(block) = bins_[bin];
    bins_[bin] = block;
  }

 private:
  static constexpr std::size_t kHeader = 16;
  static constexpr std::size_t kLargest = 1 << 17;
  static constexpr std::size_t kChunk = 1 << 20;

  static void* label(char* memory, std::size_t value) {
    reinterpret_cast<std::size_t*>(memory)[1] = value;
    return memory + kHeader;
  }

  [[gnu::noinline]] static void* map_large(std::size_t size) {
    char* memory = size < SIZE_MAX / 2 ? map_pages(kHeader + size) : nullptr;
    return memory != nullptr ? label(memory, kHeader + size) : nullptr;
  }

  [[gnu::noinline]] void* carve(std::size_t bin) {
    const std::size_t length = kHeader + (std::size_t{1} << bin);
    if (length > room_) {
      char* chunk = map_pages(kChunk);
      if (chunk == nullptr) {
        return nullptr;
      }
      next_ = chunk;
      room_ = kChunk;
    }
    room_ -= length;
    next_ += length;
    return label(next_ - length, bin);
  }

  std::array<void*, 18> bins_{};
  char* next_ = nullptr;
  std::size_t room_ = 0;
};

class FlatXalloc {
 public:
  FlatXalloc()
      : top_(reinterpret_cast<Header*>(map_pages(kCapacity)) + 1),
        limit_(reinterpret_cast<char*>(top_ - 2) + kCapacity) {
    top_->below = top_ - 1;
  }

  void* malloc(std::size_t size) {
    const auto room = static_cast<std::size_t>(limit_ - reinterpret_cast<char*>(top_));
    const std::size_t length = (size + 31) & ~std::size_t{15};
    if (size > room || length > room) [[unlikely]] {
      return nullptr;
    }
    Header* header = top_;
    header->freed = false;
    top_ = reinterpret_cast<Header*>(reinterpret_cast<char*>(header) + length);
    top_->below = header;
    return header + 1;
  }

  void free(void* block) {
    static_cast<Header*>(block)[-1].freed = true;
    while (top_->below->freed) {
      top_ = top_->below;
    }
  }

 private:
  static constexpr std::size_t kCapacity = 30 << 20;

  struct Header {
    Header* below;
    bool freed;
  };

  Header* top_;
  char* limit_;
};

/// glibc's macros, inlined as a C program gets them, with their default chunks.
class GlibcObstack {
 public:
  GlibcObstack() { obstack_specify_allocation(&stack_, 0, 0, std::malloc, std::free); }
  GlibcObstack(const GlibcObstack&) = delete;
  GlibcObstack& operator=(const GlibcObstack&) = delete;
  ~GlibcObstack() { obstack_free(&stack_, nullptr); }

  // NOLINTBEGIN(bugprone-narrowing-conversions,performance-no-int-to-ptr): inside the macros
  void* malloc(std::size_t size) { return obstack_alloc(&stack_, size); }
  void free(void* object) { obstack_free(&stack_, object); }
  void* finish() { return obstack_finish(&stack_); }

  bool grow(const void* bytes, std::size_t size) {
    obstack_grow(&stack_, bytes, size);
    return true;
  }
  // NOLINTEND(bugprone-narrowing-conversions,performance-no-int-to-ptr)

 private:
  obstack stack_{};
};
