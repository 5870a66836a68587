#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>

#include "heapsmith/anvil/record.hpp"
#include "heapsmith/platform/clocks.hpp"
#include "heapsmith/platform/lock.hpp"
#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/thread_local.hpp"
#include "heapsmith/trace/perf_map.hpp"
#include "heapsmith/trace/unwinder.hpp"

namespace heapsmith::anvil {

/// The sampled blocks that are live, each with its stack. The lowest free place is used first and chunks that
/// empty go back, so the memory follows the live heap. Thread-safe.
class [[gnu::visibility("hidden")]] Samples {
 public:
  /// A sample's place, from 1. Its block keeps it, and it may be out of date.
  using Number = std::uint32_t;

  /// The mean gap between samples, or 0.
  [[nodiscard, gnu::always_inline]] static std::size_t mean() noexcept {
    return mean_.load(std::memory_order_relaxed);
  }

  /// 0 also forgets all samples. False for want of memory.
  [[gnu::cold]] static bool set_mean(std::size_t mean) noexcept {
    const Lock::Entry entry = enter();
    if (!entry || (mean != 0 && tables_ == nullptr && !map_tables())) {
      return false;
    }
    mean_ = mean;
    maker_ = trace::Stack::hash_within(maker_, host::nanoseconds() ^ address_of(tables_));
    for (std::size_t number = 0; mean == 0 && number < chunk_count(); ++number) {
      publish(tables_->chunks[number].used, 0);
      empty(tables_->chunks[number]);
    }
    first_with_room_ = 0;
    publish(record().facts.sample_bytes, mean);
    return true;
  }

  /// Stacks then leave out the frames of this library, which holds no code of the program's.
  static void hide_own_frames() noexcept { own_end_ = address_of(&_etext); }

  /// With the caller's stack. Gives 0 for want of memory.
  [[gnu::noinline]] static Number add(const void* block, std::size_t size) noexcept {
    // A walk makes system calls.
    const bool walks = mean_.load(std::memory_order_acquire) != 0 && Filters::allow_extras();
    const trace::StackLoan loan(
        walks, static_cast<std::uint32_t>(hash_address(__builtin_thread_pointer(), kLoanBits)));
    if (loan.get() == nullptr) {
      return store(block, size, {}, 0);
    }
    if (const unsigned loads = plugin_loads; plugin_loads_.load(std::memory_order_relaxed) != loads) {
      plugin_loads_ = loads;
      tables_->unwinder.forget();
    }
    // Nothing tells when a coroutine's stack is unmapped.
    trace::Unwinder::forget_stack_in(0, SIZE_MAX);
    tables_->unwinder.unwind(*loan.get(), own_end_ != 0 ? address_of(&__ehdr_start) : 0, own_end_);
    return store(block, size, loan.get()->frames(),
                 tables_->unwinder.has_met_generated_code() ? trace::PerfMap::own_length() : 0);
  }

  [[gnu::noinline]] static void remove(Number number, const void* block) noexcept {
    const Lock::Entry entry = enter();
    if (inspect::Sample* sample = entry ? find(number, block) : nullptr) {
      const std::size_t place = (number - 1) / kInChunk;
      Chunk& chunk = tables_->chunks[place];
      publish(sample->block, 0);
      publish(chunk.used, chunk.used & ~(std::uint64_t{1} << ((number - 1) % kInChunk)));
      first_with_room_ = std::min(first_with_room_, place);
      // The last to empty stays, or a sample that comes and goes would cost a system call.
      if (Chunk* last = chunk.used == 0 ? std::exchange(last_emptied_, &chunk) : nullptr;
          last != nullptr && last != &chunk && last->used == 0) {
        empty(*last);
      }
    }
  }

  /// For a block that has been resized.
  [[gnu::noinline]] static void move(Number number, const void* block, const void* moved,
                                     std::size_t size) noexcept {
    const Lock::Entry entry = enter();
    if (inspect::Sample* sample = entry ? find(number, block) : nullptr) {
      publish(sample->size, size);
      publish(sample->block, address_of(moved));
    }
  }

  /// A fork does not take the lock, since a signal handler that has interrupted the heap may need it. Work
  /// that is half done in the child costs that one sample.
  static void before_fork() noexcept {
    ++forks_;
    ++children_;
  }

  static void after_fork(bool in_child) noexcept {
    if (in_child && !lock_.is_held_here()) {
      std::construct_at(&lock_);
    }
    if (in_child) {
      maker_ = trace::Stack::hash_within(maker_, children_);
    }
    --forks_;
  }

 private:
  using Chunk = inspect::SampleChunk;

  static constexpr std::size_t kInChunk = Chunk::kSamples;
  static constexpr std::size_t kChunkBytes = kInChunk * sizeof(inspect::Sample);
  /// Threads seldom walk their stacks at the same moment, so they share the room for eight.
  static constexpr unsigned kLoanBits = 3;

  /// All zeroes at first, and touched as they are needed.
  struct Tables {
    trace::Unwinder unwinder;
    std::array<Chunk, Chunk::kMost> chunks;
  };

  /// Other fork handlers may run in the child before ours, where the lock's holder is no more.
  static Lock::Entry enter() noexcept {
    return forks_ == 0 ? Lock::Entry(lock_) : Lock::Entry(lock_, Lock::Scope::process, std::try_to_lock);
  }

  static std::size_t chunk_count() noexcept { return record().facts.sample_chunk_count; }

  static bool map_tables() noexcept {
    tables_ = reinterpret_cast<Tables*>(pages::map_table(sizeof(Tables)));
    if (tables_ != nullptr) {
      tables_->unwinder.follow_generated_code();
      publish(record().facts.sample_chunks, address_of(&tables_->chunks));
      publish(record().facts.sampler_tables, address_of(tables_));
      publish(record().facts.sampler_table_bytes, sizeof(Tables));
    }
    return tables_ != nullptr;
  }

  // The rest require the lock.

  static void empty(Chunk& chunk) noexcept {
    if (!pages::discard(chunk.samples, kChunkBytes)) {
      std::ranges::for_each(std::span(chunk.samples, kInChunk),
                            [](auto& sample) { publish(sample.block, 0); });
    }
  }

  static inspect::Sample* find(Number number, const void* block) noexcept {
    const std::size_t place = (number - 1) / kInChunk;
    inspect::Sample* sample =
        place < chunk_count() ? &tables_->chunks[place].samples[(number - 1) % kInChunk] : nullptr;
    return sample != nullptr && sample->block == address_of(block) ? sample : nullptr;
  }

  /// Null for want of memory.
  static Chunk* chunk_with_room() noexcept {
    while (first_with_room_ < chunk_count() && tables_->chunks[first_with_room_].used == UINT64_MAX) {
      ++first_with_room_;
    }
    if (first_with_room_ == chunk_count()) {
      std::byte* memory = chunk_count() < Chunk::kMost ? pages::map_table(kChunkBytes) : nullptr;
      if (memory == nullptr) {
        return nullptr;
      }
      tables_->chunks[first_with_room_].samples = reinterpret_cast<inspect::Sample*>(memory);
      publish(record().facts.sample_chunk_count, chunk_count() + 1);
    }
    return &tables_->chunks[first_with_room_];
  }

  [[gnu::noinline]] static Number store(const void* block, std::size_t size,
                                        std::span<const trace::Stack::Frame> frames,
                                        std::uint64_t names) noexcept {
    const Lock::Entry entry = enter();
    Chunk* chunk = entry && mean() != 0 ? chunk_with_room() : nullptr;
    if (chunk == nullptr) {
      return 0;
    }
    const auto index = static_cast<std::size_t>(std::countr_one(chunk->used));
    inspect::Sample& sample = chunk->samples[index];
    const bool is_cut = frames.size() > sample.frames.size();
    frames = frames.last(std::min(frames.size(), sample.frames.size()));
    std::uint64_t hash = 0;
    for (std::size_t depth = 0; depth < frames.size(); ++depth) {
      sample.frames[depth] = is_cut && depth == 0 ? trace::kCutFrame : frames[depth].address;
      hash = trace::Stack::hash_within(hash, sample.frames[depth]);
    }
    sample.size = size;
    sample.mean = mean();
    sample.maker = maker_;
    sample.names = names;
    sample.depth = frames.size();
    sample.check = hash;
    publish(sample.block, address_of(block));
    publish(chunk->used, chunk->used | (std::uint64_t{1} << index));
    return static_cast<Number>((first_with_room_ * kInChunk) + index + 1);
  }

  static constinit inline std::atomic<std::size_t> mean_{0};
  static constinit inline std::atomic<unsigned> plugin_loads_{0};
  static constinit inline std::atomic<std::uint64_t> maker_{0};  ///< differs from that of any other process
  static constinit inline std::atomic<std::uint64_t> children_{0};
  static constinit inline std::uint64_t own_end_ = 0;
  static constinit inline Tables* tables_ = nullptr;         ///< once there has been a mean
  static inline HEAPSMITH_THREAD_LOCAL unsigned forks_ = 0;  ///< that this thread is in
  /// Guards what follows, and the chunks.
  static constinit inline Lock lock_;
  static constinit inline std::size_t first_with_room_ = 0;
  static constinit inline Chunk* last_emptied_ = nullptr;
};

}  // namespace heapsmith::anvil
