#pragma once

// What Anvil keeps in its memory for those who look in, and how they leave a request there.

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>

#include "heapsmith/core/plan.hpp"
#include "heapsmith/platform/hash.hpp"

namespace heapsmith::inspect {

inline constexpr std::uint64_t kVersion = 1;
inline constexpr std::uint64_t kMagic = 0x4345524C49564E41;  // "ANVILREC"
/// Of the ELF note that leads to the record.
inline constexpr std::uint32_t kNoteType = 2;

/// The settings that can change, in the order of their requests. The request to trim comes last.
inline constexpr std::array<std::string_view, 4> kKeys{"warm-ms", "soft-limit", "huge-pages", "sample"};
inline constexpr std::size_t kTrim = kKeys.size();

/// Every version starts so. It is all zeroes until Anvil has started.
struct Head {
  std::uint64_t magic;
  std::uint64_t version;
};

/// A quick path serves only the sizes below its word. So whoever writes zeroes here, even in part, sends the
/// next allocation down the slow path, which reads the requests.
struct Bell {
  std::atomic<std::size_t> plain;
  std::atomic<std::size_t> sampling;
};

/// Its writer is not atomic, so one that does not match its `ticket` is still being written.
struct Request {
  std::array<char, 48> text;
  std::uint64_t serial;
  std::uint64_t ticket;

  [[nodiscard]] std::uint64_t digest() const noexcept {
    std::uint64_t sum = hash_step(kMagic, serial);
    for (const char letter : text) {
      sum = hash_step(sum, static_cast<unsigned char>(letter));
    }
    return sum;
  }

  [[nodiscard]] bool is_whole() const noexcept { return ticket == digest(); }
};

struct Answer {
  std::uint64_t refused;  ///< the ticket of the last request that was
  std::uint64_t ticket;   ///< of the last that has been seen to
};

/// One live block that the sampler has taken.
struct Sample {
  /// Deeper stacks lose their outer frames, so that a sample takes 1 KiB.
  static constexpr std::size_t kMostFrames = 121;

  std::uint64_t block;  ///< 0 in one that is not in use
  std::uint64_t size;
  std::uint64_t mean;   ///< the gap between samples when it was taken
  std::uint64_t maker;  ///< tells the process that took it from those that have inherited it
  std::uint64_t names;  ///< the length of the perf map when it was taken, or 0
  std::uint64_t depth;
  std::uint64_t check;  ///< the hash of its stack, by which a reader knows that it has read no mixture
  std::array<std::uint64_t, kMostFrames> frames;  ///< outermost first
};

struct SampleChunk {
  static constexpr std::size_t kSamples = 64;
  /// For 2 TiB at one sample in 512 KiB.
  static constexpr std::size_t kMost = 65536;

  Sample* samples;
  std::uint64_t used;  ///< a bit for each
};

/// Anvil alone writes these.
struct Facts {
  std::uint64_t is_checking;
  std::uint64_t warm_ms;
  std::uint64_t soft_limit;
  std::uint64_t huge_pages;
  std::uint64_t sample_bytes;
  std::uint64_t live_before_sampling;
  std::uint64_t dumps;
  std::uint64_t dumping;  ///< an `anvil_dumping`
  Plan::Address sample_chunks;
  Plan::Count sample_chunk_count;
  Plan::Address sampler_tables;  ///< all of the sampler's other memory, the list of chunks included
  Plan::Count sampler_table_bytes;
  std::array<Answer, kTrim + 1> answers;
  Plan plan;
};

/// Each `malloc` reads the bell, so what changes lies on other cache lines.
struct Record {  // NOLINT(clang-analyzer-optin.performance.Padding)
  Head head;
  Bell bell;
  alignas(128) std::array<Request, kTrim + 1> requests;
  Facts facts;
};

static_assert(sizeof(Facts) == 608 && sizeof(Sample) == 1024, "A change of layout takes a new version.");

}  // namespace heapsmith::inspect
