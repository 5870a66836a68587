#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <random>
#include <stdexcept>
#include <vector>

#include "json.hpp"
#include "live_blocks.hpp"
#include "origins.hpp"
#include "usage.hpp"
#include "variances.hpp"

namespace heapsmith::trace {

/// What the profile groups by, which takes symbols to work out. Each table has an entry 0, for none.
struct Grouping {
  std::vector<std::uint32_t> path_of_stack{0};
  std::vector<std::uint32_t> function_of_path{0};
  std::vector<std::uint32_t> function_of_site{0};
  std::vector<std::uint32_t> type_of_site{0};
  /// The threads that are kept apart, in rising order. The rest count as one, after them.
  std::vector<std::uint32_t> threads{};
  /// The paths whose blocks are no leak, in rising order: a runtime keeps them, or they are suppressed.
  std::vector<std::uint32_t> excused_paths{};
  /// Numbers of events, in rising order, after which the counts of the rows are noted; and those of the
  /// origins.
  std::vector<std::uint64_t> moments{};
  std::vector<std::uint64_t> marks{};
  std::uint64_t sample_bytes = 0;
  /// The number of events before the runtimes freed what they keep.
  std::uint64_t clean_up = UINT64_MAX;
  bool counts_each_stack = false;
};

/// A follower for `LiveBlocks` that gathers the profile. See lib/trace/engine.ts for what it prints.
class Profiler {
 public:
  struct Block {
    std::uint64_t size;
    std::uint64_t birth;
    std::uint32_t row;
    std::uint32_t origin;
    std::uint32_t stack;
    /// A sampled trace has no reallocations, and in any other a block stands for one.
    std::uint32_t reallocations_or_count;
  };

  explicit Profiler(Grouping grouping)
      : grouping_(std::move(grouping)),
        stacks_(grouping_.counts_each_stack ? grouping_.path_of_stack.size() : 0),
        origins_(grouping_.function_of_path.size()) {
    grouping_.moments.push_back(UINT64_MAX);
    grouping_.marks.push_back(UINT64_MAX);
    choose_thread(0);
    note_moments();
  }

  [[gnu::always_inline]] Block born(const Event& event) {
    Block block{0, now_, 0, 0, 0, 0};
    add(event, event.address, block);
    return block;
  }

  void resized(const Event& event, Block& block) {
    const std::uint64_t old_size = block.size;
    remove(event.address, block);
    add(event, event.other, block);
    if (sampled()) {
      return;
    }
    const std::uint32_t function = rows_[block.row].function;
    chains_.resize(std::max<std::size_t>(chains_.size(), function + 1));
    Chains& chains = chains_[function];
    chains.chains += block.reallocations_or_count++ == 0 ? 1 : 0;
    ++chains.reallocations;
    chains.longest = std::max<std::uint64_t>(chains.longest, block.reallocations_or_count);
    chains.largest = std::max(chains.largest, event.size);
    if (event.other != event.address && !looks_remapped(event, old_size)) {
      chains.copied += std::min(old_size, event.size);
      chains.copied_large += old_size > kSwitchPoint && event.size > old_size ? old_size : 0;
    }
  }

  void touched(const Event& /*event*/, Block& /*block*/) noexcept {}

  [[gnu::always_inline]] void died(const Event& event, Block& block) {
    if (event.kind == Kind::abandon || now_ >= grouping_.clean_up) [[unlikely]] {
      outlived(block, event.kind != Kind::abandon || event.size != 0);
      return;
    }
    remove(event.address, block);
    frees_ += weight_of(block).count;
    if (sampled()) [[unlikely]] {
      return;
    }
    const std::uint64_t lifetime = std::max<std::uint64_t>(now_ - block.birth, 1);
    ++lifetimes_[std::bit_width(lifetime - 1)];
    ++short_lifetimes_[std::min<std::uint64_t>(lifetime, short_lifetimes_.size()) - 1];
  }

  void passed(const Event& /*event*/) {
    if (++now_ >= next_note_) [[unlikely]] {
      note_moments();
    }
  }

  /// For each block that is live at the end.
  void left(const Block& block) {
    if (!std::ranges::binary_search(grouping_.excused_paths, origins_.path_of(block.origin))) {
      const Weight weight = weight_of(block);
      auto& [count, bytes] = rows_[block.row].leaked;
      count += weight.count;
      bytes += weight.bytes;
    }
  }

  void print(std::ostream& out, std::uint64_t unknown_frees) {
    using json::member;
    std::ranges::for_each(rows_, [this](Row& row) { row.usage.see_peak(peaks_); });
    std::ranges::for_each(stacks_, [this](Usage& usage) { usage.see_peak(peaks_); });
    origins_.see_peak(peaks_);
    row_variances_.see_peak(peaks_);
    origin_variances_.see_peak(peaks_);
    total_.see_peak(peaks_);
    json::object(out, member("total", total_), member("frees", frees_), member("unknownFrees", unknown_frees),
                 member("peakEvent", peak_event_), member("moments", moments_), member("sizes", sizes_),
                 member("lifetimes", lifetimes_),
                 member("shortLifetimes", std::span(short_lifetimes_).first(kShortLife)),
                 member("rows", rows_), member("stacks", stacks_), member("chains", chains_),
                 member("origins", origins_), member("marks", marks_), member("cleanedUp", cleaned_up_),
                 member("rowVariances", row_variances_), member("originVariances", origin_variances_));
  }

 private:
  /// Sizes up to this have a row each, and larger ones a row for each power of two.
  static constexpr std::uint64_t kExactSizes = 1024;
  /// Brug's, by default; and glibc's for mappings, at first.
  static constexpr std::uint64_t kSwitchPoint = 128 * kKiB;
  static constexpr std::size_t kShortLife = 64;
  static constexpr std::uint32_t kMostGroups = (1U << 24U) - 1;

  struct Row {
    std::uint32_t function;
    std::uint32_t type;
    std::uint64_t size;
    bool by_new;
    bool changed = false;
    Usage usage{};
    std::array<std::uint64_t, 2> leaked{};  ///< blocks and bytes
    /// The moment, and the live and peak counts and the live bytes then, wherever they changed.
    std::vector<std::array<std::uint64_t, 4>> history{};

    void print(std::ostream& out) const {
      using json::member;
      json::object(out, member("function", function), member("type", type), member("size", size),
                   member("byNew", by_new), member("usage", usage), member("leaked", leaked),
                   member("history", history));
    }
  };

  struct Chains {
    std::uint64_t chains = 0;
    std::uint64_t reallocations = 0;
    std::uint64_t longest = 0;
    std::uint64_t largest = 0;
    std::uint64_t copied = 0;
    std::uint64_t copied_large = 0;

    void print(std::ostream& out) const {
      json::print(out, std::array{chains, reallocations, longest, largest, copied, copied_large});
    }
  };

  /// glibc gives its mapped blocks this offset, and moves them without a copy.
  static bool looks_remapped(const Event& event, std::uint64_t old_size) noexcept {
    return old_size >= kSwitchPoint - 16 && event.address % kPageSize == 16 && event.other % kPageSize == 16;
  }

  [[nodiscard]] bool sampled() const noexcept { return grouping_.sample_bytes != 0; }

  [[nodiscard]] Weight weight_of(const Block& block) const noexcept {
    return sampled() ? sampled_weight(block) : Weight{block.size, 1};
  }

  [[gnu::noinline, nodiscard]] Weight sampled_weight(const Block& block) const noexcept {
    return {Sample(block.size, grouping_.sample_bytes).bytes(), block.reallocations_or_count};
  }

  /// The count is rounded at random, so that sums have no bias.
  [[gnu::noinline]] void add_sample(Block& block) {
    const Sample sample(block.size, grouping_.sample_bytes);
    block.reallocations_or_count = static_cast<std::uint32_t>(std::min(
        sample.times() + std::uniform_real_distribution()(random_), static_cast<double>(UINT32_MAX)));
    row_variances_.add(block.row, sample, peaks_);
    origin_variances_.add(block.origin, sample, peaks_);
  }

  [[gnu::noinline]] void remove_sample(const Block& block) {
    const Sample sample(block.size, grouping_.sample_bytes);
    row_variances_.remove(block.row, sample, peaks_);
    origin_variances_.remove(block.origin, sample, peaks_);
  }

  [[gnu::noinline]] void choose_thread(std::uint32_t thread) {
    const auto found = std::ranges::lower_bound(grouping_.threads, thread);
    const bool apart = found != grouping_.threads.end() && *found == thread;
    thread_group_ =
        static_cast<std::uint32_t>((apart ? found : grouping_.threads.end()) - grouping_.threads.begin());
    thread_ = thread;
  }

  static std::uint32_t entry(const std::vector<std::uint32_t>& table, std::uint32_t number) noexcept {
    return number < table.size() ? std::min(table[number], kMostGroups) : 0;
  }

  [[gnu::always_inline]] std::uint32_t row_for(const Event& event, std::uint32_t function) {
    const std::uint32_t type = entry(grouping_.type_of_site, event.site);
    const bool exact = event.size <= kExactSizes;
    const std::uint64_t size_code = exact ? event.size : kExactSizes + std::bit_width(event.size - 1);
    const std::uint64_t key = (std::uint64_t{function} << 40U) | (std::uint64_t{type} << 16U) |
                              (size_code << 2U) | (is_new(event.kind) ? 3 : 1);
    const std::uint32_t* known = row_numbers_.find(key);
    return known != nullptr ? *known
                            : add_row(key, {function, type, exact ? event.size : std::bit_ceil(event.size),
                                            is_new(event.kind)});
  }

  [[gnu::noinline]] std::uint32_t add_row(std::uint64_t key, Row&& row) {
    row_numbers_.set(key, static_cast<std::uint32_t>(rows_.size()));
    rows_.push_back(std::move(row));
    return static_cast<std::uint32_t>(rows_.size() - 1);
  }

  [[gnu::always_inline]] Usage& changing(std::uint32_t row) {
    if (!std::exchange(rows_[row].changed, true)) [[unlikely]] {
      changed_rows_.push_back(row);
    }
    return rows_[row].usage;
  }

  template <class Change>
  [[gnu::always_inline]] void for_each_usage(const Block& block, Change change) {
    change(changing(block.row));
    change(origins_.changing(block.origin));
    if (block.stack < stacks_.size()) [[unlikely]] {
      change(stacks_[block.stack]);
    }
    change(total_);
  }

  [[gnu::always_inline]] void add(const Event& event, std::uint64_t address, Block& block) {
    const std::uint32_t by_site = entry(grouping_.function_of_site, event.site);
    const std::uint32_t path = std::min<std::uint32_t>(entry(grouping_.path_of_stack, event.stack),
                                                       grouping_.function_of_path.size() - 1);
    if (event.thread != thread_) [[unlikely]] {
      choose_thread(event.thread);
    }
    block.row = row_for(event, by_site != 0 ? by_site : entry(grouping_.function_of_path, path));
    block.origin = origins_.number_of(path, thread_group_);
    block.stack = event.stack;
    block.size = event.size;
    if (sampled()) [[unlikely]] {
      add_sample(block);
    }
    const Weight weight = weight_of(block);
    const std::uint64_t old_peak = total_.peak_bytes;
    for_each_usage(block, [&](Usage& usage) { usage.add(weight, peaks_); });
    if (total_.peak_bytes > old_peak) {
      ++peaks_;
      peak_event_ = now_ + 1;
    }
    most_bytes_ = std::max(most_bytes_, total_.live_bytes);
    auto& [count, bytes] = sizes_[std::bit_width(std::max<std::uint64_t>(event.size, 1) - 1)];
    count += weight.count;
    bytes += weight.bytes;
    newest_ = address;
  }

  /// A block is temporary if nothing else was allocated in its life.
  [[gnu::always_inline]] void remove(std::uint64_t address, const Block& block) {
    const bool temporary = address == newest_ && !sampled();
    const Weight weight = weight_of(block);
    if (sampled()) [[unlikely]] {
      remove_sample(block);
    }
    newest_ = temporary ? 0 : newest_;
    take_out(block, weight, temporary);
  }

  [[gnu::always_inline]] void take_out(const Block& block, Weight weight, bool temporary) {
    for_each_usage(block, [&](Usage& usage) { usage.remove(weight, temporary, peaks_); });
  }

  /// For a block that the program itself never freed. A runtime may have, on request.
  [[gnu::noinline]] void outlived(const Block& block, bool by_runtime) {
    const Weight weight = weight_of(block);
    take_out(block, weight, false);
    if (by_runtime) {
      frees_ += weight.count;
      cleaned_up_ = {cleaned_up_[0] + 1, cleaned_up_[1] + weight.bytes};
      return;
    }
    left(block);
    for_each_usage(block, [&](Usage& usage) { usage.note_abandoned(weight); });
  }

  [[gnu::noinline]] void note_moments() {
    while (now_ >= grouping_.moments[moments_.size()]) {
      for (const std::uint32_t number : std::exchange(changed_rows_, {})) {
        Row& row = rows_[number];
        row.changed = false;
        row.history.push_back({moments_.size(), row.usage.live, row.usage.peak, row.usage.live_bytes});
      }
      moments_.push_back(
          {now_, total_.live_bytes, std::exchange(most_bytes_, total_.live_bytes), total_.live});
    }
    while (now_ >= grouping_.marks[marks_.size()]) {
      origins_.note_mark(marks_.size());
      marks_.push_back({total_.live_bytes, total_.bytes});
    }
    next_note_ = std::min(grouping_.moments[moments_.size()], grouping_.marks[marks_.size()]);
  }

  Grouping grouping_;
  std::uint64_t now_ = 0;
  std::uint64_t newest_ = 0;
  std::uint64_t frees_ = 0;
  std::uint64_t peaks_ = 0;
  std::uint64_t peak_event_ = 0;
  std::uint64_t most_bytes_ = 0;  ///< since the last moment
  Usage total_;
  std::uint64_t next_note_ = 0;
  std::uint32_t thread_ = 0;
  std::uint32_t thread_group_ = 0;
  std::vector<Usage> stacks_;
  Origins origins_;
  Variances row_variances_;
  Variances origin_variances_;
  std::vector<std::array<std::uint64_t, 2>> marks_;
  std::array<std::uint64_t, 2> cleaned_up_{};
  std::mt19937_64 random_{1};  // NOLINT(cert-msc51-cpp): a trace always gives the same profile
  std::vector<Row> rows_;
  NumberMap<std::uint32_t> row_numbers_;
  std::vector<std::uint32_t> changed_rows_;
  std::vector<Chains> chains_;
  std::vector<std::array<std::uint64_t, 4>> moments_;
  std::array<std::array<std::uint64_t, 2>, 65> sizes_{};
  std::array<std::uint64_t, 65> lifetimes_{};
  std::array<std::uint64_t, kShortLife + 1> short_lifetimes_{};
};

}  // namespace heapsmith::trace
