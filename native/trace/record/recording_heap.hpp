#pragma once

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "recorder.hpp"

namespace heapsmith::trace {

/// Tells a `Recorder` of each call that succeeds. One that sampling skips costs a few instructions.
template <Heap Super>
class RecordingHeap : public Layer<Super> {
 public:
  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    return Recorder::skips(size) ? Super::malloc(size) : recorded_malloc(size, Kind::malloc);
  }

  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept {
    return made(Kind::calloc, Super::malloc_zeroed(size), size);
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return made(Kind::memalign, Super::malloc_aligned(size, boundary), size, boundary);
  }

  [[nodiscard, gnu::always_inline]] void* new_object(std::size_t size, std::size_t boundary) noexcept {
    if (boundary != 0) {
      return made(Kind::new_aligned, Super::malloc_aligned(size, boundary), size, boundary);
    }
    return Recorder::skips(size) ? Super::malloc(size) : recorded_malloc(size, Kind::new_object);
  }

  [[gnu::always_inline]] void free(void* block) noexcept {
    recorder_.may_follow(block) ? recorded_free(block, Kind::free) : Super::free(block);
  }

  [[gnu::always_inline]] void delete_object(void* block) noexcept {
    recorder_.may_follow(block) ? recorded_free(block, Kind::delete_object) : Super::free(block);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return recorder_.resizing(block, size, [=, this] { return Super::resize(block, size); });
  }

  /// Gives `block`, which may be null, or have come from the parent by another way.
  [[gnu::always_inline]] void* made(Kind kind, void* block, std::size_t size,
                                    std::size_t boundary = 1) noexcept {
    return Recorder::skips(size) ? block : recorded(kind, block, size, boundary);
  }

  [[nodiscard]] Recorder& recorder() noexcept { return recorder_; }

  void on_start(char** environment) noexcept {
    heapsmith::on_start(this->parent(), environment);
    recorder_.open(environment);
  }

  void before_fork() noexcept {
    recorder_.before_fork();
    heapsmith::before_fork(this->parent());
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(this->parent(), in_child);
    recorder_.after_fork(in_child);
  }

 private:
  [[gnu::noinline]] void* recorded_malloc(std::size_t size, Kind kind) noexcept {
    return recorder_.made(kind, Super::malloc(size), size);
  }

  [[gnu::noinline]] void* recorded(Kind kind, void* block, std::size_t size, std::size_t boundary) noexcept {
    return recorder_.made(kind, block, size, boundary);
  }

  [[gnu::noinline]] void recorded_free(void* block, Kind kind) noexcept {
    recorder_.freeing(kind, block);
    if (!recorder_.is_cleaning_up()) [[likely]] {
      Super::free(block);
    }
  }

  Recorder recorder_;
};

}  // namespace heapsmith::trace
