#pragma once

#include <algorithm>
#include <cstddef>
#include <utility>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/layers/top/buffer_heap.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/pages.hpp"

namespace heapsmith {

/// Contiguous memory behind a break of its own. The process's real break belongs to glibc, which moves
/// it with no lock that we could share; so this reserves addresses, and opens them as the break rises.
/// It frees as `BufferHeap` does.
class SbrkHeap : public Layer<BufferHeap> {
 public:
  /// Addresses cost nothing until they are opened, and a process has room for two thousand of these.
  static constexpr std::size_t kDefaultCapacity = 64 * kGiB;

  constexpr SbrkHeap() noexcept = default;
  /// Under `ulimit -v`, a quarter of that limit at most is reserved.
  constexpr explicit SbrkHeap(std::size_t capacity) noexcept : capacity_(std::min(capacity, kMaxSize)) {}
  ~SbrkHeap() { pages::unmap(start_, start_ != nullptr ? capacity_ : 0); }

  [[nodiscard]] void* malloc(std::size_t size) noexcept {
    if ((start_ == nullptr && !reserve()) || size > room()) {
      return nullptr;
    }
    const std::size_t needed = used() + Bump::footprint(size);
    return needed <= opened_ || open(needed) ? BufferHeap::malloc(size) : nullptr;
  }

  void free(void* block) noexcept { BufferHeap::free(block); }
  [[nodiscard]] bool owns(const void* block) noexcept { return BufferHeap::owns(block); }
  void clear() noexcept { BufferHeap::clear(); }

  bool trim() noexcept {
    const std::size_t kept = start_ != nullptr ? align_up(used(), page_size()) : 0;
    return kept < opened_ &&
           pages::advise(start_ + kept, std::exchange(opened_, kept) - kept, pages::Advice::discard);
  }

 private:
  /// Opened at a time, to make system calls rare. glibc pads its break by half as much.
  static constexpr std::size_t kStep = 256 * kKiB;

  using BufferHeap::assign;

  [[nodiscard]] std::size_t used() const noexcept { return capacity_ - room(); }

  bool reserve() noexcept {
    capacity_ = align_up(std::min(capacity_, host::address_space_limit() / 4), page_size());
    start_ = capacity_ > 0 ? pages::map(capacity_, PROT_NONE) : nullptr;
    if (start_ != nullptr) {
      assign({start_, capacity_});
    }
    return start_ != nullptr;
  }

  bool open(std::size_t needed) noexcept {
    const std::size_t wanted = std::min(align_up(needed, kStep), capacity_);
    if (wanted < needed || !pages::make_writable(start_ + opened_, wanted - opened_)) {
      return false;
    }
    opened_ = wanted;
    return true;
  }

  std::byte* start_ = nullptr;
  std::size_t capacity_ = kDefaultCapacity;
  std::size_t opened_ = 0;
};

}  // namespace heapsmith
