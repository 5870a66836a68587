#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <new>

#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/pages.hpp"

namespace heapsmith {

/// One mapping for each block, resized by `mremap` and unmapped on `free`. All objects of this type are one
/// heap.
class MmapHeap {
 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = true;
  static constexpr bool interchangeable = true;

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return malloc_aligned(size, alignment); }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept { return malloc(size); }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    if (size > kMaxSize || boundary > kMaxSize) {
      return nullptr;
    }
    const std::size_t length =
        align_up(std::max(boundary, sizeof(Header)) + std::max(size, alignment), page_size());
    std::byte* start = pages::map(length);
    if (start == nullptr) {
      return nullptr;
    }
    recount(0, length);
    return place(start, {sizeof(Header) + padding_to(start + sizeof(Header), boundary), length});
  }

  void free(void* block) noexcept {
    const Header header = header_before<Header>(block);
    pages::unmap(static_cast<std::byte*>(block) - header.offset, header.length);
    recount(header.length, 0);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept {
    return header_before<Header>(block).length - header_before<Header>(block).offset;
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    if (size > kMaxSize) {
      return nullptr;
    }
    const Header header = header_before<Header>(block);
    const std::size_t length = align_up(header.offset + size, page_size());
    if (length == header.length) {
      return block;
    }
    std::byte* start = pages::remap(static_cast<std::byte*>(block) - header.offset, header.length, length);
    if (start == nullptr) {
      return move_block(*this, block, malloc(size), size);
    }
    recount(header.length, length);
    return place(start, {header.offset, length});
  }

  /// The mappings of every user in this library or program, and those that they have given up.
  [[nodiscard]] static Usage library_usage() noexcept { return {mapped_, 0, unmapped_}; }

 private:
  /// Stands just before the block.
  struct Header {
    std::size_t offset;  // of the block within the mapping
    std::size_t length;  // of the mapping
  };

  static void* place(std::byte* start, Header header) noexcept {
    new (start + header.offset - sizeof(Header)) Header(header);
    return start + header.offset;
  }

  static void recount(std::size_t old_length, std::size_t length) noexcept {
    mapped_.fetch_add(length - old_length, std::memory_order_relaxed);
    if (length < old_length) {
      unmapped_.fetch_add(old_length - length, std::memory_order_relaxed);
    }
  }

  [[gnu::visibility("hidden")]] static constinit inline std::atomic<std::size_t> mapped_{0};
  [[gnu::visibility("hidden")]] static constinit inline std::atomic<std::size_t> unmapped_{0};
};

}  // namespace heapsmith
