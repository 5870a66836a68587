#pragma once

#include <atomic>
#include <cstddef>
#include <optional>
#include <utility>

#include "heapsmith/brug.h"
#include "heapsmith/brug/modes/mode.hpp"
#include "heapsmith/brug/modes/profile.hpp"
#include "heapsmith/platform/message.hpp"
#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith::brug {

/// The functions of brug.h, which documents them, for the `ModalHeap` that `Heap()` gives.
template <auto Heap>
class Controls {
 public:
  static const char* error() noexcept { return last_error_.text().data(); }
  static const char* mode() noexcept { return name_of(Heap().mode()); }
  static const char* owner(const void* block) noexcept {
    return block != nullptr ? name_of(Heap().owner(block)) : "";
  }

  static int set_mode(const char* mode) noexcept {
    return status_of(mode, [&] {
      const auto found = find_mode(mode);
      return found && Heap().set_mode(*found, last_error_);
    });
  }

  static int set_template(const char* text) noexcept {
    return status_of(text, [&] { return Heap().policy().set_template(text, last_error_); });
  }

  static int allocator(const char* mode) noexcept {
    int allocator = -1;
    status_of(mode, [&] {
      if (const auto found = find_mode(mode);
          found && (prepared(static_cast<int>(*found)) || Heap().prepare(*found, last_error_))) {
        allocator = static_cast<int>(*found);
        prepared_modes_ |= 1U << allocator;
      }
      return true;
    });
    return allocator;
  }

  static int enter_scope(int allocator) noexcept {
    const auto outer = std::exchange(thread_scope, prepared(allocator));
    return outer ? static_cast<int>(*outer) : -1;
  }

  static std::size_t table(brug_cost* costs, std::size_t capacity) noexcept {
    std::size_t count = 0;
    const CostTable& table = Heap().policy().table();
    table.for_each([&](std::size_t size_class, Mode allocator, CostTable::Cost cost) {
      if (count < capacity) {
        costs[count++] = {CostTable::size_of(size_class), name_of(allocator), cost.nanoseconds, cost.samples,
                          table.choice(size_class) == allocator ? 1 : 0};
      }
    });
    return count;
  }

  static int save_profile(const char* path) noexcept {
    Heap().policy().note_run();
    return status_of(path, [&] { return brug::save_profile(Heap().policy().table(), path, last_error_); });
  }

  static int load_profile(const char* path) noexcept {
    return status_of(path, [&] { return Heap().policy().load_profile(path, last_error_); });
  }

  static int set_monitor(int on) noexcept {
    return status_of("", [&] { return Heap().set_monitoring(on != 0, last_error_); });
  }

  static std::size_t objects(brug_object* objects, std::size_t capacity) noexcept {
    return Heap().monitor().costliest({objects, capacity});
  }

 private:
  template <class Attempt>
  static int status_of(const char* argument, Attempt attempt) noexcept {
    last_error_ = {};
    if (argument == nullptr) {
      last_error_ << "expected a string, received NULL";
      return -1;
    }
    return attempt() ? 0 : -1;
  }

  static std::optional<Mode> find_mode(const char* name) noexcept {
    const auto mode = mode_named(name);
    if (!mode) {
      last_error_ << "mode: expected " << kModeChoices << ", received \"" << name << "\"";
    }
    return mode;
  }

  /// Any number that `allocator` did not give, -1 included, means the program's own mode.
  static std::optional<Mode> prepared(int allocator) noexcept {
    const bool known =
        static_cast<std::size_t>(allocator) < kModeNames.size() && (prepared_modes_ >> allocator & 1U) != 0;
    return known ? std::optional(static_cast<Mode>(allocator)) : std::nullopt;
  }

  static inline HEAPSMITH_THREAD_LOCAL Message last_error_;
  /// One bit for each mode that `allocator` has given out.
  static constinit inline std::atomic<unsigned> prepared_modes_{0};
};

}  // namespace heapsmith::brug
