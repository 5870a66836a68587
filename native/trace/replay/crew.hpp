#pragma once

#include <pthread.h>
#include <sched.h>
#include <semaphore.h>

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>

#include "../format/reader.hpp"
#include "heapsmith/platform/processor.hpp"
#include "instruments.hpp"
#include "player.hpp"

namespace heapsmith::trace {

/// Plays a script on the process's allocator, with a thread for each of its own. They run at the same time,
/// and each waits only for earlier events of the same block, and for the end of a batch. A thread starts with
/// its first event and ends after its last. The script's first thread is the caller.
class Crew {
 public:
  Crew(const char* script, std::size_t threads, std::span<Slot> slots)
      : slots_(slots),
        hands_(table_of<Hand>(threads)),
        busy_(table_of<Hand*>(threads)),
        tasks_(table_of<Task>(kThreadedBatch)),
        turns_given_(table_of<std::uint32_t>(slots.size())),
        turns_done_(table_of<std::uint32_t>(slots.size())),
        sizes_(table_of<std::int64_t>(slots.size())) {
    sem_init(&finished_, 0, 0);
    Reader reader(script);
    std::int64_t live = 0;
    for (Event event; reader.next(event);) {
      ++hands_[event.thread].events_left;
      live += growth_by(event);
      most_lead_ = std::max(most_lead_, live / kLeadShare);
    }
    std::ranges::fill(sizes_, 0);
  }

  /// Takes the next event of the batch, and where its ticks go. False if the batch must end with it: so that
  /// a thread is gone before any that came after it, and none gets far ahead of the frees of others.
  [[nodiscard]] bool add(const Event& event, double* sample) {
    Task& task = tasks_[count_++];
    task = {event, sample, nullptr, turns_given_[slot_of(event)]++};
    Hand& hand = hands_[event.thread];
    if (hand.first == nullptr && event.thread != 0) {
      busy_[busy_count_++] = &hand;
    }
    (hand.first == nullptr ? hand.first : hand.last->next) = &task;
    hand.last = &task;
    hand.room -= growth_by(event);
    lead_ -= std::min<std::int64_t>(hand.room, 0);
    hand.room = std::max<std::int64_t>(hand.room, 0);
    return --hand.events_left > 0 && lead_ < most_lead_;
  }

  /// Plays the batch, and adds the time that passed. False for want of memory.
  bool play(std::uint64_t& nanoseconds) {
    const auto busy = busy_.first(std::exchange(busy_count_, 0));
    count_ = 0;
    lead_ = 0;
    for (Hand* hand : busy) {
      hire(*hand);
    }
    const std::uint64_t start = now_ns();
    for (Hand* hand : busy) {
      sem_post(&hand->go);
    }
    work(hands_[0]);
    for (std::size_t left = busy.size(); left > 0;) {
      left -= sem_wait(&finished_) == 0 ? 1 : 0;
    }
    nanoseconds += now_ns() - start;
    for (const Hand* hand : busy) {
      if (hand->events_left == 0) {
        pthread_join(hand->thread, nullptr);
      }
    }
    return !failed_;
  }

 private:
  static constexpr std::size_t kStackBytes = 256 * kKiB;
  /// About as long as another thread that is running takes over a few calls.
  static constexpr int kMostSpins = 64;
  /// Whatever the order within a batch, the live bytes pass the trace's by this share of its peak at most, or
  /// by the least lead, below which a batch would be mostly waking up.
  static constexpr std::int64_t kLeadShare = 32;
  static constexpr std::int64_t kLeastLead = 128 * kKiB;

  struct Task {
    Event event;
    double* sample;
    Task* next;  ///< of the same thread
    std::uint32_t turn;
  };

  struct Hand {
    Crew* crew;  ///< null until its thread has started
    pthread_t thread;
    sem_t go;
    Task* first;
    Task* last;
    std::uint64_t events_left;
    std::int64_t room;  ///< the bytes that it has freed in this batch, and not allocated again
  };

  std::int64_t growth_by(const Event& event) {
    const auto size = static_cast<std::int64_t>(event.size);
    return event.kind < Kind::lock ? size - std::exchange(sizes_[slot_of(event)], size) : 0;
  }

  void hire(Hand& hand) {
    if (std::exchange(hand.crew, this) != nullptr) {
      return;
    }
    sem_init(&hand.go, 0, 0);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, kStackBytes);
    if (pthread_create(&hand.thread, &attributes, serve, &hand) != 0) {
      give_up("cannot start as many threads as the trace has; raise `ulimit -u`, or leave out --threads");
    }
    pthread_attr_destroy(&attributes);
  }

  static void* serve(void* own) {
    Hand& hand = *static_cast<Hand*>(own);
    for (bool more = true; more;) {
      if (sem_wait(&hand.go) == 0) {
        hand.crew->work(hand);
        more = hand.events_left > 0;
        sem_post(&hand.crew->finished_);
      }
    }
    return nullptr;
  }

  void work(Hand& hand) {
    ProcessHeap heap;
    Player player(heap, slots_);
    hand.room = 0;
    for (const Task* task = std::exchange(hand.first, nullptr); task != nullptr; task = task->next) {
      const std::atomic_ref done(turns_done_[slot_of(task->event)]);
      for (int spins = 0; done.load(std::memory_order_acquire) != task->turn;
           spins += spins < kMostSpins ? 1 : 0) {
        if (failed_) {
          return;
        }
        spins < kMostSpins ? processor::pause() : static_cast<void>(sched_yield());
      }
      if (!player.play(task->event, [=](auto call) { make_call(task->sample, call); })) [[unlikely]] {
        failed_ = true;
        return;
      }
      done.store(task->turn + 1, std::memory_order_release);
    }
  }

  std::span<Slot> slots_;
  std::span<Hand> hands_;
  std::span<Hand*> busy_;
  std::span<Task> tasks_;
  // For each slot, its events so far.
  std::span<std::uint32_t> turns_given_;
  std::span<std::uint32_t> turns_done_;
  std::span<std::int64_t> sizes_;
  std::int64_t lead_ = 0;  ///< the most that the live bytes can rise in this batch
  std::int64_t most_lead_ = kLeastLead;
  std::size_t count_ = 0;
  std::size_t busy_count_ = 0;
  sem_t finished_{};
  std::atomic<bool> failed_{false};
};

}  // namespace heapsmith::trace
