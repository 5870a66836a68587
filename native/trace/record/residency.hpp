#pragma once

#include <fcntl.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>

#include "../format/mapped_ranges.hpp"
#include "heapsmith/core/address_map.hpp"
#include "heapsmith/trace/sampler.hpp"
#include "large_blocks.hpp"

namespace heapsmith::trace {

/// Estimates how much of each stack's large blocks and mappings is resident, from the kernel's page map at
/// places that are spread over them. Not thread-safe.
class Residency {
 public:
  /// Whether a look is worth its time. `held` are the bytes that it would look at, and `now` is in
  /// microseconds.
  [[nodiscard]] bool is_due(std::uint64_t held, std::uint64_t rss, std::uint64_t now) const noexcept {
    return held >= std::max(kLeastHeld, rss / 4) && (rss > most_rss_ + (most_rss_ / 4) || now >= next_at_);
  }

  /// For after a look that took from `began` to `now`.
  void note_look(std::uint64_t rss, std::uint64_t began, std::uint64_t now) noexcept {
    most_rss_ = std::max(most_rss_, rss);
    next_at_ = now + std::max(kRest * (now - began), std::min(now / kLooksInRun, kLongestRest));
  }

  void start() noexcept { most_rss_ = next_at_ = 0; }

  /// Writes what it finds to `sink`, unless the kernel will not say. It needs the stack of an `Errand`.
  template <class Sink>
  void look(LargeBlocks& blocks, const MappedRanges& mappings, std::uint64_t sample_bytes,
            Sink& sink) noexcept {
    const auto for_each_area = [&](auto visit) {
      blocks.for_each([&](void* start, const LargeBlocks::Block& block) {
        const double times = sample_bytes != 0 ? 1 / Sampler::chance(block.size, sample_bytes) : 1;
        visit(Area{address_of(start) / kPageSize, block.size / kPageSize, block.stack, false, times});
      });
      mappings.for_each([&](const MappedRanges::Range& range) {
        if (range.value.open) {
          visit(Area{range.start, range.end - range.start, range.value.stack, true, 1});
        }
      });
    };
    std::uint64_t wanted = 0;
    for_each_area([&](const Area& area) { wanted += probes_for(area); });
    file_ = system_call(SYS_openat, AT_FDCWD, "/proc/self/pagemap", O_RDONLY | O_CLOEXEC);
    const std::uint64_t stride = 1 + (wanted / kMostProbes);
    std::uint64_t passed = 0;
    for_each_area([&](const Area& area) {
      const std::uint64_t before = std::exchange(passed, passed + probes_for(area));
      add(area, (passed / stride) - (before / stride));
    });
    system_call(SYS_close, file_);
    write(sink);
    shares_.clear();
  }

 private:
  /// Less explains nothing.
  static constexpr std::uint64_t kLeastHeld = 16 * kMiB;
  /// Each takes a microsecond or two.
  static constexpr std::uint64_t kMostProbes = 256;
  static constexpr std::size_t kPagesInProbe = 64;
  /// Unless RSS climbs, looks take at most this share of the time; and in a long run come once a minute.
  static constexpr std::uint64_t kRest = 500;
  static constexpr std::uint64_t kLooksInRun = 16;
  static constexpr std::uint64_t kLongestRest = 60'000'000;

  struct Area {
    std::uint64_t first_page;
    std::uint64_t pages;
    std::uint32_t stack;
    bool mapped;
    double times;  ///< that it counts, as a sample
  };

  struct Share {
    double pages;
    double probed;
    double resident;  ///< of those
  };

  /// About the root of its length, so that neither one long area nor many short ones take all.
  static std::uint64_t probes_for(const Area& area) noexcept {
    return std::uint64_t{1} << (std::bit_width(area.pages / kPagesInProbe) / 2);
  }

  void add(const Area& area, std::uint64_t probes) noexcept {
    const void* key = as_key((2 * (std::uint64_t{area.stack} + 1)) + (area.mapped ? 1 : 0));
    if (shares_.find(key) == nullptr && shares_.reserve()) {
      shares_.set(key, {});
    }
    Share* share = shares_.find(key);
    if (share == nullptr) {
      return;
    }
    share->pages += area.times * static_cast<double>(area.pages);
    for (std::uint64_t probe = 0; probe < probes; ++probe) {
      const std::uint64_t part = area.pages / probes;
      // Steps of the golden ratio spread the probes evenly, and keep to no one place in blocks that are
      // alike.
      place_ += 0x9E3779B9U;
      const std::uint64_t windows = (part + kPagesInProbe - 1) / kPagesInProbe;
      const std::uint64_t offset = ((place_ * windows) >> 32U) * kPagesInProbe;
      const std::uint64_t count = std::min<std::uint64_t>(part - offset, kPagesInProbe);
      const std::uint64_t page = area.first_page + (probe * part) + offset;
      std::array<std::uint64_t, kPagesInProbe> entries{};
      if (system_call(SYS_pread64, file_, entries.data(), 8 * count, 8 * page) > 0) {
        const auto present = std::ranges::count_if(entries, [](std::uint64_t entry) { return entry >> 63U; });
        const double weight = area.times * static_cast<double>(windows);
        share->probed += weight * static_cast<double>(count);
        share->resident += weight * static_cast<double>(present);
      }
    }
  }

  template <class Sink>
  void write(Sink& sink) noexcept {
    std::size_t count = 2;
    numbers_[0] = number_of(Fact::resident);
    numbers_[1] = 0;
    const auto send = [&] {
      if (count > 2) {
        sink.write(Definition{Note::fact, std::span(numbers_).first(std::exchange(count, 2)), {}});
        ++numbers_[1];
      }
    };
    shares_.for_each([&](void* key, const Share& share) {
      if (share.probed > 0) {
        numbers_[count++] = address_of(key) - 2;
        numbers_[count++] = static_cast<std::uint64_t>(share.pages);
        numbers_[count++] = static_cast<std::uint64_t>(share.pages * share.resident / share.probed);
      }
      if (count + 3 > numbers_.size()) {
        send();
      }
    });
    send();
  }

  AddressMap<Share> shares_;
  std::array<std::uint64_t, kMostNumbers> numbers_{};
  long file_ = -1;
  std::uint32_t place_ = 0;
  std::uint64_t most_rss_ = 0;
  std::uint64_t next_at_ = 0;
};

}  // namespace heapsmith::trace
