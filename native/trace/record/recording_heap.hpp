#pragma once

#include <bit>

#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "recorder.hpp"

namespace heapsmith::trace {

/// Tells a `Recorder` of each call that succeeds. One that sampling skips costs a few instructions.
template <Heap Super>
class RecordingHeap : public Layer<Super> {
 public:
  [[nodiscard, gnu::always_inline]] void* malloc(std::size_t size) noexcept {
    return allocate<Kind::malloc>(size);
  }

  [[nodiscard, gnu::always_inline]] void* malloc_zeroed(std::size_t size) noexcept {
    return allocate<Kind::calloc>(size);
  }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return made(Kind::memalign, Super::malloc_aligned(size, boundary), size, boundary);
  }

  [[nodiscard, gnu::always_inline]] void* new_object(std::size_t size, std::size_t boundary) noexcept {
    return boundary != 0 ? made(Kind::new_aligned, Super::malloc_aligned(size, boundary), size, boundary)
                         : allocate<Kind::new_object>(size);
  }

  [[gnu::always_inline]] void free(void* block) noexcept {
    Recorder::may_follow(block) ? recorded_free<Kind::free>(block) : Super::free(block);
  }

  [[gnu::always_inline]] void delete_object(void* block) noexcept {
    Recorder::may_follow(block) ? recorded_free<Kind::delete_object>(block) : Super::free(block);
  }

  [[nodiscard]] std::size_t usable_size(const void* block) noexcept { return Super::usable_size(block); }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept {
    return recorder_.resizing(block, size, [=, this] { return Super::resize(block, size); });
  }

  /// Gives `block`, which may be null, or have come from the parent by another way.
  [[gnu::always_inline]] void* made(Kind kind, void* block, std::size_t size,
                                    std::size_t boundary = 1) noexcept {
    const auto bits = static_cast<std::uint8_t>(std::countr_zero(boundary));
    return Draw::skips(size) ? block : recorded(block, size, {}, {kind, bits});
  }

  [[nodiscard]] Recorder& recorder() noexcept { return recorder_; }
  [[nodiscard]] Session& session() noexcept { return recorder_.session(); }

  void on_start(char** environment) noexcept {
    heapsmith::on_start(this->parent(), environment);
    session().open(environment);
  }

  void before_fork() noexcept {
    session().before_fork();
    heapsmith::before_fork(this->parent());
  }

  void after_fork(bool in_child) noexcept {
    heapsmith::after_fork(this->parent(), in_child);
    session().after_fork(in_child);
  }

 private:
  struct Call {
    Kind kind;
    std::uint8_t alignment_bits;
  };

  template <Kind Called>
  [[gnu::always_inline]] void* from_parent(std::size_t size) noexcept {
    return Called == Kind::calloc ? Super::malloc_zeroed(size) : Super::malloc(size);
  }

  template <Kind Called>
  [[gnu::always_inline]] void* allocate(std::size_t size) noexcept {
    return Draw::skips(size) ? from_parent<Called>(size) : recorded_allocation<Called>(size, Caller::here());
  }

  template <Kind Called>
  [[gnu::noinline]] void* recorded_allocation(std::size_t size, Caller caller) noexcept {
    void* block = from_parent<Called>(size);
    return recorder_.made_plainly(Called, block, size, caller) ? block
                                                               : recorded(block, size, caller, {Called, 0});
  }

  /// Its arguments fit in registers, so that a jump can reach it and a walk has a frame less.
  [[gnu::noinline]] void* recorded(void* block, std::size_t size, Caller caller, Call call) noexcept {
    return recorder_.made(call.kind, block, size, call.alignment_bits, caller);
  }

  template <Kind Called>
  [[gnu::noinline]] void recorded_free(void* block) noexcept {
    recorder_.freeing_plainly(Called, block) ? release(block) : record_and_release(block, Called);
  }

  [[gnu::noinline]] void record_and_release(void* block, Kind kind) noexcept {
    recorder_.freeing(kind, block);
    release(block);
  }

  [[gnu::always_inline]] void release(void* block) noexcept {
    if (!session().is_cleaning_up()) [[likely]] {
      Super::free(block);
    }
  }

  Recorder recorder_;
};

}  // namespace heapsmith::trace
