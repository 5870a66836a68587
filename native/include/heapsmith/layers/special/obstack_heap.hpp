#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdlib>
#include <cstring>
#include <new>
#include <utility>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/message.hpp"

namespace heapsmith {

/// A stack of objects with no headers, after GNU's obstacks. The top object may grow, and may move,
/// until it is finished. Freeing an object frees every later one too.
template <Heap Super, std::size_t ChunkSize = 16 * kKiB>
class ObstackHeap : public Layer<Super> {
  static_assert(require_malloc_alignment<Super>());

 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = false;
  static constexpr bool frees_later_blocks = true;

  using Layer<Super>::Layer;

  ~ObstackHeap() {
    clear();
    release_spare();
  }

  /// Adds `size` bytes to the growing object, which is usually empty, and finishes it.
  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    return extend(size + (size == 0 ? 1 : 0)) != nullptr ? close() : nullptr;
  }

  /// Frees a finished object, all later ones, and the growing one. Aborts on any other address.
  void free(void* block) noexcept {
    if (!holds(chunk_, block)) [[unlikely]] {
      unwind_to(block);
    }
    object_ = next_ = static_cast<std::byte*>(block);
  }

  void clear() noexcept {
    while (chunk_ != nullptr) {
      pop_chunk();
    }
    object_ = next_ = limit_ = nullptr;
  }

  bool trim() noexcept {
    const bool released = release_spare();
    return heapsmith::trim(this->parent()) || released;
  }

  /// Adds `size` uninitialised bytes to the growing object and gives their address; or null, and the
  /// object is as it was.
  [[nodiscard]] void* extend(std::size_t size) noexcept {
    if (size >= static_cast<std::size_t>(limit_ - next_) && !push_chunk(size)) [[unlikely]] {
      return nullptr;
    }
    return std::exchange(next_, next_ + size);
  }

  /// Appends to the growing object. `bytes` must not lie within that object, which may move.
  [[nodiscard]] bool grow(const void* bytes, std::size_t size) noexcept {
    void* place = extend(size);
    if (place != nullptr && size > 0) {
      std::memcpy(place, bytes, size);
    }
    return place != nullptr;
  }

  /// Ends the growing object and gives its lasting address; null only for want of memory. An empty
  /// object marks a place to free back to.
  [[nodiscard]] void* finish() noexcept { return chunk_ != nullptr || push_chunk(0) ? close() : nullptr; }

  /// The growing object, until it next grows.
  [[nodiscard]] void* object() const noexcept { return object_; }
  [[nodiscard]] std::size_t object_size() const noexcept { return static_cast<std::size_t>(next_ - object_); }

 private:
  struct Chunk {
    Chunk* previous;
    std::byte* limit;

    [[nodiscard]] std::byte* start() noexcept { return reinterpret_cast<std::byte*>(this + 1); }
    [[nodiscard]] std::size_t room() noexcept { return static_cast<std::size_t>(limit - start()); }
  };

  /// An empty object may stand at the very end of its chunk.
  static bool holds(Chunk* chunk, const void* block) noexcept {
    return chunk != nullptr && address_of(block) - address_of(chunk->start()) <= chunk->room();
  }

  void* close() noexcept {
    next_ += padding_to(next_, alignment);
    return std::exchange(object_, next_);
  }

  /// Half as much again makes growth a byte at a time linear.
  [[gnu::noinline]] bool push_chunk(std::size_t more) noexcept {
    const std::size_t size = object_size();
    if (more > kMaxSize) {
      return false;
    }
    const std::size_t room = align_up(std::max(size + (size / 2) + more + 1, ChunkSize), alignment);
    const bool reuse = spare_ != nullptr && spare_->room() >= room;
    Chunk* chunk = reuse ? std::exchange(spare_, nullptr) : new_chunk(room);
    if (chunk == nullptr) {
      return false;
    }
    if (size > 0) {
      std::memcpy(chunk->start(), object_, size);
    }
    chunk->previous = std::exchange(chunk_, chunk);
    object_ = chunk->start();
    next_ = object_ + size;
    limit_ = chunk->limit;
    return true;
  }

  Chunk* new_chunk(std::size_t room) noexcept {
    auto* memory = static_cast<std::byte*>(Super::malloc(sizeof(Chunk) + room));
    return memory != nullptr ? new (memory) Chunk{nullptr, memory + sizeof(Chunk) + room} : nullptr;
  }

  /// One chunk is kept, so that a scope which straddles two does not go to the parent every time.
  void pop_chunk() noexcept {
    Chunk* chunk = std::exchange(chunk_, chunk_->previous);
    if (spare_ == nullptr && chunk->room() < 2 * ChunkSize) {
      spare_ = chunk;
    } else {
      Super::free(chunk);
    }
  }

  bool release_spare() noexcept {
    if (spare_ == nullptr) {
      return false;
    }
    Super::free(std::exchange(spare_, nullptr));
    return true;
  }

  [[gnu::noinline]] void unwind_to(const void* block) noexcept {
    while (chunk_ != nullptr && !holds(chunk_, block)) {
      pop_chunk();
    }
    if (chunk_ == nullptr) {
      (Message() << "heapsmith: " << block << " is not an object of this obstack, or is freed already")
          .send();
      std::abort();
    }
    limit_ = chunk_->limit;
  }

  std::byte* object_ = nullptr;
  std::byte* next_ = nullptr;
  std::byte* limit_ = nullptr;
  Chunk* chunk_ = nullptr;
  Chunk* spare_ = nullptr;
};

}  // namespace heapsmith
