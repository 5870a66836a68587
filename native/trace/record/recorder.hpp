#pragma once

#include <cstdint>

#include "draw.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "sampled_blocks.hpp"
#include "session.hpp"

namespace heapsmith::trace {

/// Puts the calls of all threads into one journal. A free is written before it happens and an allocation
/// after, in `Turns`, so no address is ever live twice in the trace. A process has one.
class Recorder {
 public:
  [[nodiscard]] Session& session() noexcept { return session_; }

  /// False for most blocks that sampling has passed over. If true, `freeing` must follow.
  [[gnu::always_inline, nodiscard]] static bool may_follow(const void* block) noexcept {
    return !Draw::is_sampling() || sampled_.may_have(block);
  }

  /// These two do the work of `made` and `freeing` for most calls of a program with one thread; or give
  /// false.
  [[gnu::always_inline]] bool made_plainly(Kind kind, void* block, std::size_t size, Caller caller) noexcept {
    return block != nullptr && !Draw::has_site() &&
           Turns::if_alone([=, this]() __attribute__((always_inline)) {
             const bool has_stacks = session_.has_stacks();
             const std::uint32_t stack = has_stacks ? journal().definitions().shortcuts().find(caller) : 0;
             return (stack != 0 || !has_stacks) &&
                    journal().write_plainly(
                        {.kind = kind, .stack = stack, .address = address_of(block), .size = size});
           });
  }

  [[gnu::always_inline]] bool freeing_plainly(Kind kind, void* block) noexcept {
    return Turns::if_alone([=, this]() __attribute__((always_inline)) {
      return journal().write_plainly({.kind = kind, .address = address_of(block)});
    });
  }

  /// For an allocation that `Draw` has not skipped. Gives `block`, which may be null.
  [[gnu::always_inline]] void* made(Kind kind, void* block, std::size_t size, std::uint8_t bits = 0,
                                    Caller caller = {}) noexcept {
    const heapsmith_new_site* site = nullptr;
    if (Draw::takes(size, site) && block != nullptr) [[likely]] {
      const StackLoan loan(session_.has_stacks(), thread_);
      const Stack* stack = unwound(loan);
      turns().once_free(block, [&] {
        if (!Draw::is_sampling() || sampled_.add(block)) [[likely]] {
          write({.kind = kind, .alignment_bits = bits, .address = address_of(block), .size = size}, stack,
                site, caller);
        }
      });
    }
    return block;
  }

  [[gnu::always_inline]] void freeing(Kind kind, void* block) noexcept {
    if (!Draw::is_sampling() || sampled_.has(block)) {
      turns().exclusively([&] {
        if (Draw::is_sampling()) [[unlikely]] {
          sampled_.remove(block);
        }
        write({.kind = kind, .address = address_of(block)});
      });
    }
  }

  /// Gives `resize()`. To sampling that is a free and a new block, each with its own chance.
  template <class Resize>
  [[gnu::always_inline]] void* resizing(void* block, std::size_t size, Resize resize) noexcept {
    if (Draw::is_sampling()) {
      if (sampled_.may_have(block)) [[unlikely]] {
        return resizing_sampled(block, size, resize);
      }
      return Draw::skips(size) ? resize() : sampled_block(resize(), size);
    }
    return resizing_in_full(block, size, resize);
  }

  [[gnu::noinline]] void changed(Change change, const void* start, std::size_t length) noexcept {
    if (change == Change::unmap) {
      Unwinder::forget_stack_in(address_of(start), length);
    }
    const StackLoan loan(session_.has_stacks() && (change == Change::map || change == Change::reserve),
                         thread_);
    const Stack* stack = unwound(loan);
    turns().unless_stalled([&] {
      if (session_.is_open()) {
        journal().write(change, address_of(start), length, stack);
        session_.publish();
      }
    });
  }

 private:
  Turns& turns() noexcept { return session_.turns(); }
  Journal& journal() noexcept { return session_.journal(); }

  /// The block leaves the table first, because another thread may get its address at once. Its free is
  /// written only if the call succeeds.
  template <class Resize>
  [[gnu::noinline]] void* resizing_sampled(void* block, std::size_t size, Resize resize) noexcept {
    const bool followed = sampled_.has(block) && turns().exclusively([&] { sampled_.remove(block); });
    const bool announced = followed && !libc::has_one_thread() && turns().announce_resize(block);
    void* moved = resize();
    if (followed) {
      turns().exclusively([&] {
        if (announced) {
          turns().forget_resize(block);
        }
        if (moved != nullptr || !sampled_.add(block)) {
          write({.kind = Kind::free, .address = address_of(block)});
        }
      });
    }
    return Draw::skips(size) ? moved : sampled_block(moved, size);
  }

  [[gnu::noinline]] void* sampled_block(void* block, std::size_t size) noexcept {
    return made(Kind::malloc, block, size);
  }

  template <class Resize>
  [[gnu::noinline]] void* resizing_in_full(void* block, std::size_t size, Resize resize) noexcept {
    const StackLoan loan(session_.has_stacks(), thread_);
    const Stack* stack = unwound(loan);
    const bool announced = !libc::has_one_thread() && turns().announce_resize(block);
    session_.marks().toggle_busy();
    void* moved = resize();
    session_.marks().toggle_busy();
    turns().once_free(moved != block ? moved : nullptr, [&] {
      if (announced) {
        turns().forget_resize(block);
      }
      if (moved != nullptr) {
        write({.kind = Kind::realloc, .address = address_of(block), .size = size, .other = address_of(moved)},
              stack);
      }
    });
    return moved;
  }

  [[gnu::always_inline]] static const Stack* unwound(const StackLoan& loan) noexcept {
    if (loan.get() != nullptr) {
      Session::unwinder().unwind(*loan.get(), address_of(&__ehdr_start), address_of(&_etext));
    }
    return loan.get();
  }

  [[gnu::always_inline]] void write(Event event, const Stack* stack = nullptr,
                                    const heapsmith_new_site* site = nullptr, Caller caller = {}) noexcept {
    if (session_.is_open()) [[likely]] {
      event.thread = (thread_ != 0 ? thread_ : thread_ = ++threads_) - 1;
      journal().write(event, stack, site, caller);
      if (session_.publish()) {
        session_.marks().note_event();
      }
    }
  }

  static inline HEAPSMITH_THREAD_LOCAL std::uint32_t thread_ = 0;
  static constinit inline SampledBlocks sampled_;
  Session session_;
  std::uint32_t threads_ = 0;
};

}  // namespace heapsmith::trace
