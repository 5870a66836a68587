#pragma once

// The workloads of several threads. None spins, so they stay fair with more threads than cores.

#include <pthread.h>

#include <condition_variable>
#include <mutex>

#include "churn.hpp"

namespace general {

/// Runs `work(index)` on each of `count` new threads, and adds up what they return.
template <class Work>
Checksum on_threads(std::size_t count, const Work& work) {
  struct Thread {
    pthread_t id;
    const Work* work;
    std::size_t index;
    Checksum checksum;
  };
  // Too small for a huge page, which would hide the allocator's share of the memory.
  constexpr std::size_t kStackBytes = 256 * kKiB;
  constexpr std::size_t kMostThreads = 4096;
  static const std::span<Thread> table = make_table<Thread>(kMostThreads);
  if (count > kMostThreads) {
    give_up("too many threads");
  }
  const auto run = [](void* argument) -> void* {
    Thread& thread = *static_cast<Thread*>(argument);
    thread.checksum = (*thread.work)(thread.index);
    return nullptr;
  };
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kStackBytes);
  for (std::size_t index = 0; index < count; ++index) {
    table[index] = {{}, &work, index, 0};
    if (pthread_create(&table[index].id, &attributes, run, &table[index]) != 0) {
      give_up("cannot start a thread; raise the limit on processes");
    }
  }
  pthread_attr_destroy(&attributes);
  Checksum checksum = 0;
  for (const Thread& thread : table.first(count)) {
    pthread_join(thread.id, nullptr);
    checksum += thread.checksum;
  }
  return checksum;
}

/// Each thread churns blocks of its own. They share `count` steps, so more threads do no more work.
inline Checksum workers(std::size_t threads, std::size_t count) {
  constexpr std::size_t kLiveEach = 2000;
  const Plain source{mixed_sizes()};
  const std::span<Block> blocks = make_table<Block>(threads * kLiveEach);
  const std::size_t steps_each = count / threads;
  const std::uint64_t start_ns = now_ns();
  const Checksum checksum = on_threads(threads, [&](std::size_t index) {
    Random random(index);
    const std::span<Block> own = blocks.subspan(index * kLiveEach, kLiveEach);
    populate(own, source, random);
    const Checksum replaced = replace_some(own, steps_each, source, random);
    return replaced + consume(own);
  });
  add_call_time(start_ns, threads * (steps_each + kLiveEach));
  return checksum;
}

/// Each thread takes over the blocks of one that has ended, replaces some of them, and ends in its turn.
inline Checksum outliving(std::size_t threads, std::size_t generations) {
  constexpr std::size_t kLiveEach = 20'000;
  const Plain source{mixed_sizes()};
  const std::span<Block> blocks = make_table<Block>(threads * kLiveEach);
  Checksum checksum = 0;
  for (std::size_t generation = 0; generation < generations; ++generation) {
    checksum += on_threads(threads, [&](std::size_t index) -> Checksum {
      Random random((generation * threads) + index);
      const std::span<Block> own = blocks.subspan((index + generation) % threads * kLiveEach, kLiveEach);
      if (generation > 0) {
        return replace_some(own, kLiveEach, source, random);
      }
      populate(own, source, random);
      return 0;
    });
  }
  return checksum + consume(blocks);
}

/// All the threads are alive at once, each with a few objects, as with a thread for each idle connection.
inline Checksum idle_threads(std::size_t threads, std::size_t rounds) {
  const Plain source{small_sizes()};
  pthread_barrier_t everyone;
  pthread_barrier_init(&everyone, nullptr, static_cast<unsigned>(threads));
  Checksum checksum = 0;
  for (std::size_t round = 0; round < rounds; ++round) {
    checksum += on_threads(threads, [&](std::size_t index) {
      Random random((round * threads) + index);
      std::array<Block, 8> own{};
      populate(own, source, random);
      pthread_barrier_wait(&everyone);
      return consume(own);
    });
  }
  pthread_barrier_destroy(&everyone);
  return checksum;
}

/// One thread makes `count` messages, and another reads and frees them. At most `live` are on their way.
inline Checksum producer_consumer(std::size_t live, std::size_t count) {
  // Handed over this many at a time, so that the queue's own cost is small.
  constexpr std::size_t kBatch = 500;
  const Plain source{mixed_sizes()};
  const std::size_t places = std::max<std::size_t>(live / kBatch, 1);
  const std::span<Block> ring = make_table<Block>(places * kBatch);
  std::mutex mutex;
  std::condition_variable changed;
  std::size_t queued = 0;
  return on_threads(2, [&](std::size_t index) {
    const bool produces = index == 0;
    Random random(1);
    Checksum checksum = 0;
    for (std::size_t batch = 0; batch < count / kBatch; ++batch) {
      const std::span<Block> messages = ring.subspan(batch % places * kBatch, kBatch);
      std::unique_lock lock(mutex);
      changed.wait(lock, [&] { return produces ? queued < places : queued > 0; });
      lock.unlock();
      if (produces) {
        populate(messages, source, random);
      } else {
        checksum += consume(messages);
      }
      lock.lock();
      queued = produces ? queued + 1 : queued - 1;
      lock.unlock();
      changed.notify_one();
    }
    return checksum;
  });
}

}  // namespace general
