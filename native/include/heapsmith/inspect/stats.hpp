#pragma once

// The figures of `heapsmith stats`, for a tool and for the process itself.

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <iterator>

#include "heapsmith/anvil.h"
#include "heapsmith/inspect/scratch.hpp"
#include "heapsmith/inspect/survey.hpp"

namespace heapsmith::inspect {

/// Of a reading: enough for a heap of a few TiB, and spent within seconds.
inline constexpr std::size_t kMostSteps = std::size_t{1} << 28U;
/// The error for records that make no sense.
inline constexpr int kDamaged = EUCLEAN;

static_assert(static_cast<int>(Absence::failed) == ANVIL_HELPER_FAILED);

namespace detail {

inline std::size_t less(std::size_t count, std::size_t by) noexcept { return count - std::min(count, by); }

/// A sound heap takes under a step for each KiB of its addresses, so a small process is soon known as
/// damaged.
inline std::size_t budget_for(const Process& process) noexcept {
  constexpr std::size_t kLeastSteps = std::size_t{1} << 20U;
  const std::size_t kib = process.status("VmSize");
  return kib > 0 ? std::min(kLeastSteps + (16 * kib), kMostSteps) : kMostSteps;
}

inline void add_class(anvil_stats& stats, const anvil_size_class& row) noexcept {
  stats.live_bytes += row.live_bytes;
  stats.resident.live_bytes += row.resident_bytes;
  stats.resident.gap_bytes += row.gap_bytes;
  stats.resident.cache_bytes += row.cache_bytes;
  if (row.live_blocks + row.gap_bytes + row.cache_bytes > 0 &&
      stats.size_class_count < std::size(stats.size_classes)) {
    stats.size_classes[stats.size_class_count++] = row;
  }
}

inline void add_heap(anvil_stats& stats, const Survey& survey) noexcept {
  stats.resident.gap_bytes = survey.gaps;
  stats.resident.warm_bytes = survey.warm;
  stats.resident.record_bytes = survey.records;
  for (std::size_t each = 1; each < survey.classes.size(); ++each) {
    const Survey::Tally& tally = survey.classes[each];
    const std::size_t size = survey.shapes[each].size;
    const std::size_t live = less(tally.blocks, tally.cached + tally.reserved);
    const std::size_t cached = std::min(tally.cached * size, tally.resident);
    const std::size_t reserved = std::min(tally.reserved * size, tally.resident - cached);
    stats.resident.warm_bytes += reserved;
    add_class(stats, {size, 0, live, live * size, tally.resident - cached - reserved, tally.gaps, cached});
  }
  for (std::size_t each = 0; each < survey.spans.size(); ++each) {
    const Survey::Tally& tally = survey.spans[each];
    add_class(stats, {std::size_t{1} << each, 1, tally.blocks, tally.bytes, tally.resident, 0, 0});
  }
  stats.returned_bytes = survey.returned;
  stats.huge_page_bytes = survey.huge;
  stats.thread_caches = survey.caches;
  stats.samples = survey.samples;
  stats.sampler_bytes = survey.sampler;
}

/// What the heap does not account for is not the heap's.
inline void add_process(anvil_stats& stats, const Process& process) noexcept {
  std::array<char, 128> room{};
  std::string_view line = process.text_of("statm", room);
  const auto next = [&] { return text::parse_count(text::take_until(line, ' ')).value_or(0) * page_size(); };
  next();
  const std::size_t rss = next();
  const std::size_t backed = std::min(next(), rss);
  anvil_resident& parts = stats.resident;
  parts.shared_bytes = std::min(process.status("RssShmem") * kKiB, backed);
  parts.file_bytes = backed - parts.shared_bytes;
  stats.kept_bytes = parts.gap_bytes + parts.cache_bytes + parts.warm_bytes;
  if (stats.is_estimated != 0 && rss > 0) {
    // All has been counted as resident, which is least true of the tables.
    parts.record_bytes =
        std::min(parts.record_bytes, less(rss - backed, stats.kept_bytes + parts.live_bytes));
  }
  const std::size_t overhead = stats.kept_bytes + parts.record_bytes;
  if (rss > 0) {
    // A page that has only been read seems resident, and is not.
    parts.live_bytes = std::min(parts.live_bytes, less(rss - backed, overhead));
  }
  parts.other_bytes = less(rss - backed, overhead + parts.live_bytes);
  stats.rss_bytes = rss;
  stats.swap_bytes = process.status("VmSwap") * kKiB;
  stats.threads = process.status("Threads");
}

inline void add_facts(anvil_stats& stats, const Process& process, const Facts& facts) noexcept {
  const Plan& plan = facts.plan;
  stats.peak_bytes = std::max(process.at(plan.spans.peak), stats.live_bytes);
  stats.helper =
      process.at<std::uint32_t>(plan.helper.thread) != 0
          ? std::size_t{ANVIL_HELPER_RUNNING}
          : std::min<std::size_t>(process.at<std::uint8_t>(plan.helper.absence), ANVIL_HELPER_FAILED);
  const auto or_none = [](std::uint64_t limit) { return limit < kMaxSize ? limit : 0; };
  const auto [limit, room] = process.at<std::array<std::uint64_t, 2>>(plan.group);
  stats.cgroup_limit = or_none(limit);
  stats.cgroup_room = std::min(room, stats.cgroup_limit);
  stats.warm_ms = facts.warm_ms;
  stats.soft_limit = or_none(facts.soft_limit);
  stats.huge_pages = facts.huge_pages != 0 ? 1 : 0;
  stats.sample = facts.sample_bytes;
  stats.is_checking = facts.is_checking != 0 ? 1 : 0;
  stats.dumps = facts.dumps;
  stats.dumping = std::min<std::size_t>(facts.dumping, ANVIL_DUMPING_FAILED);
}

}  // namespace detail

/// Of the `Record` at that address. Gives 0, or an error number.
[[gnu::cold, gnu::noinline]] inline int take_stats(const Process& process, std::uint64_t record,
                                                   anvil_stats& stats,
                                                   std::size_t most_steps = kMostSteps) noexcept {
  std::memset(&stats, 0, sizeof stats);
  const auto facts = process.at<Facts>(record + offsetof(Record, facts));
  const Scratch<PageMap> pages(process, record, std::min(most_steps, detail::budget_for(process)));
  if (!pages) {
    return ENOMEM;
  }
  const Scratch<Survey> survey(process, *pages, facts);
  if (!survey) {
    return ENOMEM;
  }
  stats.is_estimated = pages->is_known() ? 0 : 1;
  detail::add_heap(stats, *survey);
  detail::add_process(stats, process);
  detail::add_facts(stats, process, facts);
  const auto requests = process.at<decltype(Record::requests)>(record + offsetof(Record, requests));
  for (std::size_t each = 0; each < requests.size(); ++each) {
    stats.waiting_requests +=
        requests[each].is_whole() && requests[each].ticket != facts.answers[each].ticket ? 1 : 0;
  }
  const bool sound = !pages->is_spent() && survey->shapes[1].size > 0 &&
                     stats.live_bytes >> kAddressBits == 0 && process.at<Head>(record).magic == kMagic;
  return sound ? 0 : kDamaged;
}

}  // namespace heapsmith::inspect
