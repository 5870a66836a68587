#pragma once

// The pool paper's orders of allocation and deallocation, over any pool with `allocate` and `deallocate`.

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>
#include <utility>

#include "../harness.h"
#include "../stamp.hpp"

namespace orders {

template <std::size_t Size, std::size_t Alignment = 8>
struct alignas(Alignment) Object {
  std::array<unsigned char, Size> bytes;
};

/// Times the two kinds of call apart, with the filling of each new object and the reading of each old one. To
/// read them beforehand would bring them into the cache for nothing. Choosing what to free is not timed.
template <class Pool>
class Run {
 public:
  explicit Run(std::size_t count)
      : objects_(static_cast<void**>(table_memory(count * sizeof(void*))), count),
        resident_at_start_(resident_bytes()) {}

  void perform(std::string_view order) {
    if (order == "specified") {
      in_frames();
    } else if (order == "random2") {
      in_random_bursts();
    } else if (order == "memory") {
      watching_memory();
    } else {
      all_at_once(order);
    }
    add_figure("allocationSeconds", static_cast<double>(allocation_ns_) / 1e9);
    add_figure("deallocationSeconds", static_cast<double>(deallocation_ns_) / 1e9);
    add_figure("bothSeconds", static_cast<double>(allocation_ns_ + deallocation_ns_) / 1e9);
    report(&tally_, 1);
  }

 private:
  static constexpr std::size_t kSize = sizeof *std::declval<Pool&>().allocate();
  static constexpr std::size_t kFrame = 1000;
  static constexpr std::size_t kSamples = 20;
  /// More objects than a page of 64 KiB holds.
  static constexpr std::size_t kStride = 2731;

  [[gnu::noinline]] void allocate(std::size_t count) {
    const std::uint64_t start = now_ns();
    for (stamp::Word serial = made_; void*& place : objects_.subspan(live_, count)) {
      auto* object = pool_.allocate();
      stamp::write(object, kSize, serial++);
      place = object;
    }
    allocation_ns_ += now_ns() - start;
    live_ += count;
    made_ += count;
  }

  /// From the end of the table.
  [[gnu::noinline]] void deallocate(std::size_t count) {
    const std::uint64_t start = now_ns();
    live_ -= count;
    stamp::Word checksum = tally_.checksum;
    for (void** place = objects_.data() + live_ + count; place != objects_.data() + live_;) {
      checksum = stamp::fold(checksum, stamp::read(*--place, kSize));
      pool_.deallocate(*place);
    }
    tally_.checksum = checksum;
    deallocation_ns_ += now_ns() - start;
  }

  /// Brings a random choice of the live objects to the end of the table.
  void choose(std::size_t count) {
    for (std::size_t end = live_; end > live_ - count; --end) {
      std::swap(objects_[end - 1], objects_[next_random(&state_) % end]);
    }
  }

  [[nodiscard]] double growth() const {
    return static_cast<double>(resident_bytes()) - static_cast<double>(resident_at_start_);
  }

  void all_at_once(std::string_view order) {
    const std::size_t count = objects_.size();
    allocate(count);
    const double peak = growth();
    if (order == "random") {
      choose(count);
    } else if (order == "worst") {
      spread();
    } else if (order != "normal") {
      give_up("no such order");
    }
    deallocate(count);
    add_figure("overheadBytes", (peak / static_cast<double>(count)) - kSize);
    add_figure("givenBackShare", 1 - (growth() / peak));
  }

  /// Orders the table so that no two neighbours were allocated near each other.
  void spread() {
    const std::span<void*> copy(static_cast<void**>(table_memory(objects_.size_bytes())), live_);
    std::ranges::copy(objects_, copy.begin());
    for (std::size_t first = 0, next = 0; first < kStride; ++first) {
      for (std::size_t index = first; index < live_; index += kStride) {
        objects_[next++] = copy[index];
      }
    }
    munmap(static_cast<void*>(copy.data()), copy.size_bytes());
  }

  /// Like a game: each frame makes a batch, of which a quarter lives on to the end.
  void in_frames() {
    for (std::size_t frame = 0; frame < objects_.size() / kFrame; ++frame) {
      allocate(kFrame);
      for (std::size_t index = 0; index < kFrame / 4; ++index) {
        std::swap(objects_[live_ - kFrame + index], objects_[live_ - kFrame + (4 * index)]);
      }
      deallocate(kFrame - (kFrame / 4));
    }
    deallocate(live_);
  }

  void in_random_bursts() {
    for (std::size_t left = objects_.size(); left > 0;) {
      const std::size_t burst = std::min(left, 1 + (next_random(&state_) % (1 + (objects_.size() / 5))));
      allocate(burst);
      left -= burst;
      const std::size_t freed = left > 0 ? next_random(&state_) % live_ : live_;
      choose(freed);
      deallocate(freed);
    }
  }

  void watching_memory() {
    std::array<double, (2 * kSamples) + 1> resident{};
    for (std::size_t sample = 1; sample < resident.size(); ++sample) {
      sample <= kSamples ? allocate(objects_.size() / kSamples) : deallocate(objects_.size() / kSamples);
      resident[sample] = growth();
    }
    add_series("residentBytes", resident.data(), resident.size());
  }

  Pool& pool_ = *new Pool;  // never destroyed: malloc does not tidy up at exit either
  std::span<void*> objects_;
  std::size_t resident_at_start_;
  std::size_t live_ = 0;
  std::size_t made_ = 0;
  std::uint64_t state_ = 88172645463325252U;
  std::uint64_t allocation_ns_ = 0;
  std::uint64_t deallocation_ns_ = 0;
  Tally tally_{};
};

/// The arguments are ORDER COUNT SIZE.
template <class Pool>
void run(int argc, char** argv) {
  static Run<Pool> run(number_argument(argc, argv, 2));
  run.perform(argv[1]);
}

}  // namespace orders
