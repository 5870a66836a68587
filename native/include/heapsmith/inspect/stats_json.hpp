#pragma once

// lib/inspect/stats-result.ts reads this.

#include <algorithm>
#include <array>
#include <bit>
#include <cerrno>
#include <cstddef>
#include <initializer_list>
#include <span>
#include <string_view>

#include "heapsmith/anvil.h"
#include "heapsmith/inspect/output.hpp"
#include "heapsmith/inspect/process.hpp"
#include "heapsmith/inspect/scratch.hpp"
#include "heapsmith/platform/clocks.hpp"

namespace heapsmith::inspect {

class StatsJson {
 public:
  /// Gives 0, or an error number.
  [[gnu::cold, gnu::noinline]] static int write(const Process& process, const anvil_stats& stats,
                                                int file) noexcept {
    const Scratch<Output> output(file);
    if (!output) {
      return ENOMEM;
    }
    *output << R"({"format":"anvil-stats","schema":1,"processes":[)";
    StatsJson(*output).put_process(process, stats);
    return (*output << "]}\n").flush();
  }

 private:
  /// In the order of `anvil_helper`.
  static constexpr std::string_view kHelperStates =
      "unavailable unneeded turned-off own-filter inherited-filter scheduling task-limit forked changed "
      "failed running";

  explicit StatsJson(Output& output) noexcept : output_(output) {}

  static std::string_view word_at(std::string_view words, std::size_t place) noexcept {
    for (; place > 0; --place) {
      text::take_until(words, ' ');
    }
    return text::take_until(words, ' ');
  }

  void put_process(const Process& process, const anvil_stats& stats) noexcept {
    std::array<char, 256> room{};
    output_ << "{";
    put_numbers("pid time", {process.number(), host::seconds_since_1970()});
    put_text("name", process.text_of("comm", room));
    put_text("command", process.text_of("cmdline", room));
    put_numbers(
        "rssBytes liveBytes keptBytes returnedBytes peakBytes swapBytes hugePageBytes threads threadCaches",
        {stats.rss_bytes, stats.live_bytes, stats.kept_bytes, stats.returned_bytes, stats.peak_bytes,
         stats.swap_bytes, stats.huge_page_bytes, stats.threads, stats.thread_caches});
    const anvil_resident& parts = stats.resident;
    open("resident", "{");
    put_numbers("liveBytes gapBytes cacheBytes warmBytes recordBytes fileBytes sharedBytes otherBytes",
                {parts.live_bytes, parts.gap_bytes, parts.cache_bytes, parts.warm_bytes, parts.record_bytes,
                 parts.file_bytes, parts.shared_bytes, parts.other_bytes});
    close("}");
    put_flag("estimated", stats.is_estimated);
    put_flag("checking", stats.is_checking);
    put_text("helper", word_at(kHelperStates, stats.helper));
    put_text("dumping", word_at("off armed failed", stats.dumping));
    put_numbers("cgroupLimitBytes cgroupRoomBytes waitingRequests samples samplerBytes dumps",
                {stats.cgroup_limit, stats.cgroup_room, stats.waiting_requests, stats.samples,
                 stats.sampler_bytes, stats.dumps});
    open("settings", "{");
    put_numbers("warmMs softLimit sample", {stats.warm_ms, stats.soft_limit, stats.sample});
    put_flag("hugePages", stats.huge_pages);
    close("}");
    open("sizeClasses", "[");
    for (const anvil_size_class& row : std::span(stats.size_classes).first(stats.size_class_count)) {
      output_ << (std::exchange(is_first_, true) ? "{" : ",{");
      put_numbers(
          "size liveBlocks liveBytes residentBytes gapBytes cacheBytes",
          {row.size, row.live_blocks, row.live_bytes, row.resident_bytes, row.gap_bytes, row.cache_bytes});
      put_flag("span", row.is_span);
      close("}");
    }
    close("]}");
  }

  [[gnu::noinline]] void put_name(std::string_view name) noexcept {
    output_ << (std::exchange(is_first_, false) ? "\"" : ",\"") << name << "\":";
  }

  void open(std::string_view name, std::string_view bracket) noexcept {
    put_name(name);
    output_ << bracket;
    is_first_ = true;
  }

  void close(std::string_view bracket) noexcept {
    output_ << bracket;
    is_first_ = false;
  }

  /// A space parts the names.
  [[gnu::noinline]] void put_numbers(std::string_view names,
                                     std::initializer_list<std::uint64_t> numbers) noexcept {
    for (const std::uint64_t number : numbers) {
      put_name(text::take_until(names, ' '));
      output_ << (BasicMessage<24>() << number).text();
    }
  }

  void put_flag(std::string_view name, std::size_t flag) noexcept {
    put_name(name);
    output_ << (flag != 0 ? "true" : "false");
  }

  /// Of the UTF-8 letter that `text` starts with; 0 if that is none.
  static std::size_t letter_length(std::string_view text) noexcept {
    const auto ones = [](char byte) {
      return static_cast<std::size_t>(std::countl_one(static_cast<unsigned char>(byte)));
    };
    const std::size_t length = std::max<std::size_t>(ones(text[0]), 1);
    const bool whole =
        ones(text[0]) != 1 && length <= std::min<std::size_t>(text.size(), 4) &&
        std::all_of(text.begin() + 1, text.begin() + length, [&](char byte) { return ones(byte) == 1; });
    return whole ? length : 0;
  }

  /// Control characters, such as the zeroes between a command's words, become spaces.
  [[gnu::noinline]] void put_text(std::string_view name, std::string_view text) noexcept {
    const auto is_control = [](char byte) { return static_cast<unsigned char>(byte) < ' '; };
    while (!text.empty() && is_control(text.back())) {
      text.remove_suffix(1);
    }
    put_name(name);
    output_ << "\"";
    while (!text.empty()) {
      const std::size_t length = letter_length(text);
      const std::string_view letter =
          length > 0 ? std::string_view(text.begin(), text.begin() + length) : "?";
      output_ << (letter == "\"" || letter == "\\" ? "\\" : "") << (is_control(letter[0]) ? " " : letter);
      text.remove_prefix(letter.size());
    }
    output_ << "\"";
  }

  Output& output_;
  bool is_first_ = true;
};

}  // namespace heapsmith::inspect
