#pragma once

#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <span>

#include "heapsmith/inspect/modules.hpp"
#include "heapsmith/inspect/output.hpp"
#include "heapsmith/inspect/script_names.hpp"
#include "heapsmith/inspect/stats.hpp"
#include "heapsmith/trace/encoder.hpp"
#include "heapsmith/trace/sampler.hpp"
#include "heapsmith/trace/stack_numbers.hpp"

namespace heapsmith::inspect {

/// Writes a heap's samples as a trace, in which each is an allocation that is never freed.
class Snapshot {
 public:
  /// `stats` are of the `Record` at that address. Gives 0, or an error number.
  [[gnu::cold, gnu::noinline]] static int write(const Process& process, std::uint64_t record,
                                                const anvil_stats& stats, int file) noexcept {
    if (stats.sample == 0) {
      return ENODATA;
    }
    const Scratch<Snapshot> snapshot(process, record, file);
    return snapshot ? snapshot->write_all(stats) : ENOMEM;
  }

  Snapshot(const Process& process, std::uint64_t record, int file) noexcept
      : process_(process),
        facts_(process.at<Facts>(record + offsetof(Record, facts))),
        modules_(process),
        names_(process),
        output_(file) {}

 private:
  int write_all(const anvil_stats& stats) noexcept {
    // A trace has one rate, so samples from finer ones are thinned.
    std::uint64_t mean = std::min<std::uint64_t>(stats.sample, trace::kMostSampleBytes);
    double covered = 0;
    for_each_sample([&](const Sample& sample, std::uint64_t /*place*/) {
      mean = std::max(mean, sample.mean);
      covered += bytes_behind(sample, stats);
    });
    const auto live = static_cast<double>(stats.live_bytes);
    // Samples cannot show that all the older blocks have gone.
    const std::uint64_t older =
        std::min(static_cast<std::uint64_t>(live - std::min(live, covered)) + 1, facts_.live_before_sampling);

    const trace::Header header{.process = process_.number(),
                               .parent = static_cast<std::uint32_t>(process_.status("PPid"))};
    output_ << std::string_view(reinterpret_cast<const char*>(&header), sizeof header);
    encoder_.write(trace::Definition{trace::Note::command, {}, {process_.text_of("cmdline", text_), {}}});
    const std::array<std::uint64_t, 6> settings{mean, 0, 0, 1, stats.live_bytes, older};
    encoder_.write(trace::Definition{trace::Note::setting, settings, {}});
    if (!modules_.for_each([this](const Module& module) { write_module(module); })) {
      // With no /proc the sizes are still worth having.
      const long maps = process_.open("maps");
      system_call(SYS_close, maps);
      if (maps == -EMFILE || maps == -ENFILE) {
        return static_cast<int>(-maps);
      }
    }
    write_samples(mean);
    encoder_.end();
    return output_.flush();
  }

  /// Addresses of generated code are used again, so with a perf map the samples go in the order of their
  /// times.
  void write_samples(std::uint64_t mean) noexcept {
    trace::PageVector<std::array<std::uint64_t, 2>> waiting;
    for_each_sample([&](const Sample& sample, std::uint64_t place) {
      if (names_.exists() && waiting.reserve(1)) {
        waiting.push({sample.names - 1, place});
      } else if (survives(sample, mean)) {
        write_sample(sample);
      }
    });
    std::ranges::make_heap(waiting.all());
    std::ranges::sort_heap(waiting.all());
    for (const auto& [names, place] : waiting.all()) {
      Sample& sample = samples_[0];
      process_.read(place, &sample, sizeof sample);
      if (names_.advance(names + 1)) {
        stacks_.clear();
      }
      if (take_in(sample) && survives(sample, mean)) {
        write_sample(sample);
      }
    }
  }

  /// The live bytes that a sample stands for, with the rounding of each block to its class. Its own block is
  /// a span.
  static double bytes_behind(const Sample& sample, const anvil_stats& stats) noexcept {
    const auto rows = std::span(stats.size_classes).first(stats.size_class_count);
    const auto row =
        std::ranges::find_if(rows, [&](const anvil_size_class& each) { return each.size >= sample.size; });
    const bool is_slot = row != rows.end() && row->is_span == 0 && sample.size <= kPageSize;
    return (static_cast<double>(is_slot ? row->size : sample.size) *
            ((1 / trace::Sampler::chance(sample.size, sample.mean)) - 1)) +
           static_cast<double>(std::max<std::uint64_t>(sample.size, kPageSize));
  }

  static bool survives(const Sample& sample, std::uint64_t mean) noexcept {
    constexpr unsigned kBits = 32;
    const std::uint64_t bits =
        trace::Stack::hash_within(trace::Stack::hash_within(0, sample.block), sample.size);
    const double draw = static_cast<double>(bits >> kBits) / static_cast<double>(std::uint64_t{1} << kBits);
    return draw * trace::Sampler::chance(sample.size, sample.mean) <
           trace::Sampler::chance(sample.size, mean);
  }

  /// Leaves its frames in `frames_`. False for one that has been changing, or is damaged.
  bool take_in(const Sample& sample) noexcept {
    if (sample.block == 0 || sample.size > kMaxSize || sample.depth > Sample::kMostFrames ||
        sample.mean == 0 || sample.mean > trace::kMostSampleBytes) {
      return false;
    }
    std::uint64_t hash = 0;
    for (std::size_t depth = 0; depth < sample.depth; ++depth) {
      frames_[depth].address = sample.frames[depth];
      frames_[depth].hash = hash = trace::Stack::hash_within(hash, sample.frames[depth]);
    }
    return hash == sample.check;
  }

  template <class Visit>
  void for_each_sample(Visit visit) noexcept {
    for (std::size_t number = 0;
         number < std::min<std::size_t>(facts_.sample_chunk_count, SampleChunk::kMost); ++number) {
      const auto chunk = process_.at<SampleChunk>(facts_.sample_chunks + (number * sizeof(SampleChunk)));
      const auto used = std::span(samples_).first(std::bit_width(chunk.used));
      process_.read(address_of(chunk.samples), used.data(), used.size_bytes());
      for (const Sample& sample : used) {
        if (take_in(sample)) {
          visit(sample, address_of(chunk.samples) + (address_of(&sample) - address_of(used.data())));
        }
      }
    }
  }

  void write_sample(const Sample& sample) noexcept {
    const std::uint32_t* known = sample.depth > 0 ? stacks_.find(sample.check) : nullptr;
    const auto frames = std::span(frames_).first(sample.depth);
    const auto name = [this](std::uint64_t address) { names_.define(address - 1, encoder_); };
    const std::uint32_t stack = known != nullptr ? *known : stacks_.define(encoder_, frames, name);
    if (std::exchange(maker_, sample.maker) != sample.maker) {
      const std::array numbers{trace::number_of(trace::Fact::maker), maker_};
      encoder_.write(trace::Definition{trace::Note::fact, numbers, {}});
    }
    encoder_.write(trace::Event{.stack = stack, .address = sample.block, .size = sample.size});
  }

  /// With its file's size and time, which tell a build that has no ID.
  void write_module(const Module& module) noexcept {
    BasicMessage<PATH_MAX + 128> path;
    path << process_.path_of("root").text() << module.path;
    struct stat file{};
    system_call(SYS_newfstatat, AT_FDCWD, path.c_str(), &file, 0);
    const std::array<std::uint64_t, 5> numbers{module.start, module.end, module.bias,
                                               static_cast<std::uint64_t>(file.st_size),
                                               static_cast<std::uint64_t>(file.st_mtim.tv_sec)};
    encoder_.write(trace::Definition{trace::Note::define_module, numbers, {module.path, module.build_id}});
  }

  const Process& process_;
  Facts facts_;
  Modules modules_;
  ScriptNames names_;
  std::uint64_t maker_ = 0;
  Output output_;
  trace::Encoder<Output> encoder_{output_};
  trace::StackNumbers stacks_;
  std::array<trace::Stack::Frame, Sample::kMostFrames> frames_{};
  std::array<char, trace::kMostText> text_{};
  std::array<Sample, SampleChunk::kSamples> samples_{};
};

}  // namespace heapsmith::inspect
