#pragma once

#include <cstddef>
#include <new>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/list.hpp"
#include "heapsmith/platform/align.hpp"

namespace heapsmith {

/// Links its live blocks through a 16-byte header, so that `clear` and the destructor can free them all.
/// Layers that carve up large chunks keep the chunks in one of these.
template <Heap Super>
class TrackedHeap : public Layer<Super> {
  static_assert(require_malloc_alignment<Super>());

 public:
  static constexpr std::size_t alignment = kMallocAlignment;
  static constexpr bool thread_safe = false;

  using Layer<Super>::Layer;
  ~TrackedHeap() { clear(); }

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    void* memory = size <= kMaxSize ? Super::malloc(sizeof(Header) + size) : nullptr;
    if (memory == nullptr) {
      return nullptr;
    }
    auto* header = new (memory) Header;
    live_.push_front(*header);
    return header + 1;
  }

  void free(void* block) noexcept {
    auto& header = header_before<Header>(block);
    live_.remove(header);
    Super::free(&header);
  }

  /// Newest first, which is the order in which a stack-like parent can take them back.
  void clear() noexcept {
    while (Header* header = live_.front()) {
      free(header + 1);
    }
  }

 private:
  struct Header {
    ListLinks<Header> links;
  };

  List<Header, &Header::links> live_;
};

}  // namespace heapsmith
