#pragma once

#include <doctest.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <functional>
#include <map>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include "heapsmith/slot/page.hpp"
#include "heapsmith/span/span.hpp"
#include "support/mock_heap.hpp"

namespace test {

/// A mock parent whose blocks can carry labels. All objects share them, as they do the ledger.
class MockLabels {
 public:
  static constexpr std::size_t unit = heapsmith::slot::kUnit;
  static constexpr std::size_t alignment = unit;
  static constexpr bool thread_safe = true;

  static inline bool refuses_labels = false;
  static inline bool refuses_hollow = false;
  static inline bool interrupted = false;
  static inline std::function<void()> before_page;
  static inline std::function<void()> before_hollow;
  static inline std::atomic<heapsmith::span::Filling> last_filling;

  void* malloc(std::size_t size) noexcept { return Ledger::current->take(size, alignment); }
  std::size_t usable_size(const void* block) noexcept { return Ledger::current->size_of(block); }

  [[nodiscard]] static bool is_interrupted() noexcept { return interrupted; }

  void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return Ledger::current->take(size, std::max(boundary, alignment));
  }

  void* malloc_for(std::size_t size, heapsmith::span::Filling filling) noexcept {
    last_filling = filling;
    if (before_page) {
      std::exchange(before_page, nullptr)();
    }
    return malloc(size);
  }

  void free(void* block) noexcept {
    CHECK(label_of(block) == nullptr);
    Ledger::current->give_back(block);
  }

  bool set_label(const void* block, void* label) noexcept {
    const std::size_t length = usable_size(block);
    const std::lock_guard guard(mutex_);
    for (std::size_t offset = 0; offset < length; offset += alignment) {
      labels_[(heapsmith::address_of(block) + offset) / alignment] = label;
    }
    return label == nullptr || !refuses_labels;
  }

  /// As the system does, it leaves zeroes; and where it refuses, up to a page that is locked.
  bool release_within(std::byte* start, std::size_t length) noexcept {
    CHECK((heapsmith::is_aligned(start, heapsmith::kPageSize) && length > 0 &&
           length % heapsmith::kPageSize == 0));
    CHECK((label_of(start) != nullptr && label_of(start) == label_of(start + length - 1)));
    if (before_hollow) {
      std::exchange(before_hollow, nullptr)();
    }
    std::memset(start, 0, refuses_hollow ? length - heapsmith::kPageSize : length);
    return !refuses_hollow;
  }

  void* label_of(const void* address) noexcept {
    const std::lock_guard guard(mutex_);
    const auto found = labels_.find(heapsmith::address_of(address) / alignment);
    return found != labels_.end() ? found->second : nullptr;
  }

  static std::vector<heapsmith::slot::Page*> pages() {
    std::vector<heapsmith::slot::Page*> all;
    for (const auto& [unit, label] : labels_) {
      if (label != nullptr && (all.empty() || all.back() != label)) {
        all.push_back(static_cast<heapsmith::slot::Page*>(label));
      }
    }
    return all;
  }

 private:
  static inline std::mutex mutex_;
  static inline std::map<std::uintptr_t, void*> labels_;
};

template <class H>
std::vector<void*> allocate(H& heap, std::size_t count, std::size_t size) {
  std::vector<void*> blocks(count);
  std::ranges::generate(blocks, [&] { return heap.malloc(size); });
  return blocks;
}

template <class H>
void free_all(H& heap, const std::vector<void*>& blocks) {
  for (void* block : blocks) {
    heap.free(block);
  }
}

/// A cache ends with its thread, and so before the ledger does.
inline void on_new_thread(const std::function<void()>& work) { std::jthread(work).join(); }

}  // namespace test
