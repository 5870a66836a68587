#pragma once

#include <algorithm>
#include <cstddef>

#include "heapsmith/platform/host.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/residency.hpp"
#include "heapsmith/span/span.hpp"
#include "heapsmith/span/span_map.hpp"
#include "heapsmith/span/stalls.hpp"

namespace heapsmith::span {

/// Gives ranges their pages and takes them away, and keeps the kernel's advice in step with the address map.
/// Cold memory is never advised to be huge. Thread-safe, for ranges that are the caller's own.
template <std::size_t Grain, class Pages>
class Backing {
 public:
  SpanMap<Grain> map;
  Stalls stalls;

  /// Where a cold range that must reach `end` had better stop, so that no page is left half used.
  static std::byte* natural_end(std::byte* start, std::byte* end, const Request& request) noexcept {
    if (const std::size_t rest = padding_to(end, kHugePageSize); request.paging == Paging::huge) {
      return rest <= request.ahead ? end + rest : end;
    }
    return request.paging == Paging::batched ? std::clamp(start + kBatch, end, end + request.ahead) : end;
  }

  /// For a new mapping, on a system that would otherwise use huge pages unasked.
  static void keep_small(std::byte* start, std::size_t length) noexcept {
    if (host::huge_pages_perhaps_by_default()) {
      Pages::advise(start, length, pages::Advice::never_huge);
    }
  }

  /// Prepares a cold range. With huge pages, what lies before the first is batched from `plain_lead` on.
  void fill(std::byte* start, std::size_t length, Paging paging, std::size_t plain_lead) noexcept {
    if (paging == Paging::plain) {
      return;
    }
    // The program may stop short of the end, so batches risk no more than a huge page would, or an eighth.
    std::size_t batched = std::min(length, std::max(kHugePageSize, align_down(length / 8, page_size())));
    if (paging == Paging::huge) {
      batched = std::min(padding_to(start, kHugePageSize), length);
      const std::size_t huge = align_down(length - batched, kHugePageSize);
      if (huge > 0 && Pages::advise(start + batched, huge, pages::Advice::huge)) {
        mark(start + batched, huge, true);
      }
    }
    if (batched > 0 && plain_lead == 0) {
      Pages::advise(start, batched, pages::Advice::populate);
    }
  }

  /// Faults in the first huge page of a range that the program is about to fill, to see how the kernel copes.
  void time_fault(std::byte* start, std::size_t length) noexcept {
    std::byte* page = start + padding_to(start, kHugePageSize);
    const auto before =
        page < start + length && map.is_huge(page) ? host::thread_nanoseconds() : std::nullopt;
    if (!before) {
      return;
    }
    Pages::advise(page, page_size(), pages::Advice::populate);
    const std::uint64_t taken = host::thread_nanoseconds().value_or(*before) - *before;
    stalls.note_fault(taken >= Stalls::kStallNs ||
                          (taken >= Stalls::kVainNs && pages::is_surely_absent(page + page_size())),
                      host::coarse_milliseconds());
  }

  /// Makes a range cold. False if the kernel refuses, as it does for locked pages, or only pretends to.
  [[nodiscard]] bool empty(std::byte* start, std::size_t length) noexcept {
    forget_huge(start, length, true);
    return Pages::advise(start, length, pages::Advice::discard);
  }

  void unmap(std::byte* start, std::size_t length) noexcept {
    forget_huge(start, length, false);
    map.clear(start, length);
    Pages::unmap(start, length);
  }

  /// `mremap` takes one mapping, and so one advice for all of it. The map forgets the range.
  void prepare_remap(std::byte* start, std::size_t length, bool huge) noexcept {
    if (mark(start, length, false) || huge) {
      Pages::advise(start, length, huge ? pages::Advice::huge : pages::Advice::never_huge);
    }
    map.clear(start, length);
  }

  /// After a `remap` that added all past `held`: prepares the first `used` bytes, and leaves the rest cold.
  void finish_remap(std::byte* start, std::size_t held, std::size_t used, std::size_t length,
                    Paging paging) noexcept {
    if (paging == Paging::huge) {
      const std::size_t head = std::min(padding_to(start, kHugePageSize), used);
      mark(start + head, align_down(used - head, kHugePageSize), true);
      if (used < length) {
        Pages::advise(start + used, length - used, pages::Advice::never_huge);
      }
      // A huge page's worth that already has small pages would go on in small pages.
      const std::size_t rest = padding_to(start + held, kHugePageSize);
      if (rest > 0 && held > head && held + rest <= used &&
          Pages::advise(start + held + rest - kHugePageSize, kHugePageSize, pages::Advice::collapse)) {
        held += rest;
      }
    }
    fill(start + held, used - held, paging, 0);
  }

 private:
  /// One call for this much costs about half as much as a fault for each page.
  static constexpr std::size_t kBatch = 256 * kKiB;

  /// Every huge page that the range touches. Gives whether any was advised to be huge.
  bool mark(std::byte* start, std::size_t length, bool huge) noexcept {
    bool any = false;
    for (std::byte* page = start - (address_of(start) % kHugePageSize); length > 0 && page < start + length;
         page += kHugePageSize) {
      any = map.set_huge(page, huge) || any;
    }
    return any;
  }

  /// A huge page that loses a part must be split, or it stays in memory whole; and must not be advised any
  /// more, or the kernel fills it again.
  void forget_huge(std::byte* start, std::size_t length, bool whole_range) noexcept {
    std::byte* end = start + length;
    std::byte* from = map.is_huge(start) ? start - (address_of(start) % kHugePageSize) : start;
    std::byte* to = map.is_huge(end - 1) ? end + padding_to(end, kHugePageSize) : end;
    if (!mark(start, length, false) || (!whole_range && from == start && to == end)) {
      return;
    }
    Pages::advise(from, static_cast<std::size_t>(to - from), pages::Advice::never_huge);
    if (from != start) {
      Pages::advise(start, page_size(), pages::Advice::split);
    }
    if (to != end) {
      Pages::advise(end - page_size(), page_size(), pages::Advice::split);
    }
  }
};

}  // namespace heapsmith::span
