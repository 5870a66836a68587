#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>

#include "heapsmith/core/address_map.hpp"
#include "heapsmith/inspect/process.hpp"
#include "heapsmith/platform/geometry.hpp"

namespace heapsmith::inspect {

/// Which of a process's pages are resident. Where the kernel will not say, all count as that.
///
/// It also keeps the budget of a reading: damaged records must not make that endless.
class PageMap {
 public:
  /// `in_use` is an address that is known to be written. A step of `budget` is some tens of nanoseconds.
  PageMap(const Process& process, std::uint64_t in_use, std::size_t budget) noexcept
      : process_(process), file_(process.open("pagemap")), budget_(budget) {
    if (file_ >= 0 && !is_touched(in_use / page_size())) {
      system_call(SYS_close, std::exchange(file_, -1));
    }
  }

  PageMap(const PageMap&) = delete;
  PageMap& operator=(const PageMap&) = delete;
  ~PageMap() { system_call(SYS_close, file_); }

  [[nodiscard]] bool is_known() const noexcept { return file_ >= 0; }
  [[nodiscard]] bool is_spent() const noexcept { return budget_ == 0; }

  /// False once the budget is spent.
  bool spend(std::size_t steps) noexcept {
    budget_ -= std::min(budget_, steps);
    return !is_spent();
  }

  [[nodiscard]] static bool is_range(std::uint64_t start, std::uint64_t length) noexcept {
    return start >> kAddressBits == 0 && length >> kAddressBits == 0;
  }

  /// The bytes of a range that lie in resident pages.
  [[nodiscard, gnu::noinline]] std::size_t resident(std::uint64_t start, std::uint64_t length) noexcept {
    if (!is_known() || !is_range(start, length)) {
      return is_range(start, length) ? length : 0;
    }
    const std::size_t size = page_size();
    std::size_t bytes = 0;
    for (const std::uint64_t end = start + length; start < end && spend(1);) {
      const std::uint64_t page = start / size;
      const std::uint64_t word = window_of(page).resident[page % kPages / 64];
      const bool takes_word = start % (64 * size) == 0 && end - start >= 64 * size;
      const std::uint64_t next = takes_word ? start + (64 * size) : std::min(end, (page + 1) * size);
      bytes += takes_word ? static_cast<std::size_t>(std::popcount(word)) * size
                          : (word >> (page % 64) & 1U) * (next - start);
      start = next;
    }
    return bytes;
  }

  /// For a table, which starts on a page. Its untouched pages are not read, since they would then seem
  /// resident.
  [[gnu::noinline]] void read_table(std::uint64_t start, std::span<std::byte> bytes) noexcept {
    std::memset(bytes.data(), 0, bytes.size());
    for (std::size_t from = 0, to = 0; from < bytes.size() && spend(kStepsForCall); from = to + page_size()) {
      for (to = from; to < bytes.size() && is_touched((start + to) / page_size());) {
        to += page_size();
      }
      process_.read(start + from, &bytes[from], std::min(to, bytes.size()) - from);
      spend((to - from) / 64);
    }
  }

 private:
  /// In one call.
  static constexpr std::size_t kPages = 512;
  static constexpr std::size_t kStepsForCall = 16;
  /// Those of 64 GiB, in 9 MiB.
  static constexpr std::size_t kMostWindows = 32 * kKiB;

  struct Window {
    std::array<std::uint64_t, kPages / 64> resident;
    std::array<std::uint64_t, kPages / 64> swapped;
  };

  bool is_touched(std::uint64_t page) noexcept {
    const Window& window = window_of(page);
    const std::size_t word = page % kPages / 64;
    return !is_known() || ((window.resident[word] | window.swapped[word]) >> (page % 64) & 1U) != 0;
  }

  /// Valid until the next call.
  const Window& window_of(std::uint64_t page) noexcept {
    const auto* key =
        reinterpret_cast<const void*>((page / kPages) + 1);  // NOLINT(performance-no-int-to-ptr)
    if (const Window* known = windows_.find(key)) {
      return *known;
    }
    entries_ = {};
    system_call(SYS_pread64, file_, entries_.data(), sizeof entries_, page / kPages * sizeof entries_);
    spend(kPages / 4);
    latest_ = {};
    for (std::size_t index = 0; index < kPages; ++index) {
      latest_.resident[index / 64] |= (entries_[index] >> 63U) << (index % 64);
      latest_.swapped[index / 64] |= (entries_[index] >> 62U & 1U) << (index % 64);
    }
    if (windows_.size() == kMostWindows || !windows_.reserve()) {
      windows_.clear();
    } else {
      windows_.set(key, latest_);
    }
    return latest_;
  }

  const Process& process_;
  long file_;
  std::size_t budget_;
  AddressMap<Window> windows_;
  Window latest_{};
  std::array<std::uint64_t, kPages> entries_{};
};

}  // namespace heapsmith::inspect
