#pragma once

// Lock inference, after Jansson: where a program that was written for Jeff would hold its blocks locked.

#include <algorithm>
#include <cmath>
#include <deque>
#include <functional>
#include <queue>
#include <unordered_set>
#include <vector>

#include "live_blocks.hpp"

namespace heapsmith::trace {

struct LockRule {
  /// `recorded` keeps the locks that the trace has; the others drop them.
  enum Kind : std::uint8_t { none, recorded, coarse, fine };

  Kind kind = none;
  double threshold = 0.5;  ///< coarse: a block that lives for this share of the events is locked all its life
  double rise = 1;         ///< fine: a block gains this on each access, and is locked while it has any
  double sink = 0.5;       ///< fine: and loses this on every other event
};

/// The births, as numbers of events, of the blocks that the coarse rule locks. One that is never freed dies
/// at the end.
inline std::unordered_set<std::uint64_t> find_long_lived(Source& reader, std::uint64_t events,
                                                         double threshold) {
  struct Follower {
    using Block = std::uint64_t;
    double least;
    std::uint64_t now = 0;
    std::unordered_set<std::uint64_t> births{};

    [[nodiscard]] Block born(const Event& /*event*/) const { return now; }
    void resized(const Event& /*event*/, Block& /*birth*/) {}
    void touched(const Event& /*event*/, Block& /*birth*/) {}
    void passed(const Event& /*event*/) { ++now; }
    void died(const Event& /*event*/, Block birth) {
      if (static_cast<double>(now - birth) >= least) {
        births.insert(birth);
      }
    }
  } follower{threshold * static_cast<double>(events)};
  LiveBlocks blocks(follower);
  blocks.follow(reader);
  blocks.blocks().for_each([&](std::uint64_t, std::uint64_t birth) { follower.died({}, birth); });
  return std::move(follower.births);
}

/// A follower that passes each event on, as `emit(event, slot)`, among the locks and unlocks of a rule. A
/// slot is a small number for a live block. No block is locked twice, nor while it is resized or freed.
///
/// Under the fine rule only the accessed block is looked at: each locked one waits in a queue for the event
/// at which it would have nothing left.
template <class Emit>
class LockInference {
 public:
  using Block = std::uint32_t;

  /// A slot is used again only once `resting` others have been freed after it.
  LockInference(LockRule rule, std::unordered_set<std::uint64_t> long_lived, Emit emit,
                std::size_t resting = 0)
      : rule_(rule), long_lived_(std::move(long_lived)), emit_(emit), resting_(resting) {}

  Block born(const Event& event) {
    if (spare_slots_.empty()) {
      spare_slots_.push_back(static_cast<Block>(slots_.size()));
      slots_.emplace_back();
      scores_.resize(rule_.kind == LockRule::fine ? slots_.size() : 0);
    }
    const Block slot = spare_slots_.back();
    spare_slots_.pop_back();
    slots_[slot] = {event.address, event.size, 0};
    peak_bytes_ = std::max(peak_bytes_, live_bytes_ += event.size);
    emit_(event, slot);
    if (rule_.kind == LockRule::coarse && (rule_.threshold <= 0 || long_lived_.contains(now_))) {
      set_locked(slot, true);
    }
    return slot;
  }

  void resized(const Event& event, Block slot) {
    const bool stays_locked = slots_[slot].locked != 0 && rule_.kind != LockRule::fine;
    set_locked(slot, false);
    peak_bytes_ = std::max(peak_bytes_, live_bytes_ += event.size - slots_[slot].size);
    slots_[slot] = {event.other, event.size, 0};
    emit_(event, slot);
    set_locked(slot, stays_locked);
  }

  void touched(const Event& event, Block slot) {
    if (!accesses(event.kind)) {
      if (rule_.kind == LockRule::recorded) {
        set_locked(slot, event.kind == Kind::lock);
      }
      return;
    }
    if (rule_.kind == LockRule::fine) {
      Score& block = scores_[slot];
      const bool was_locked = slots_[slot].locked != 0;
      block.life =
          (was_locked ? block.life - (rule_.sink * static_cast<double>(now_ - block.accessed - 1)) : 0) +
          rule_.rise;
      block.accessed = now_;
      if (!was_locked) {
        set_locked(slot, true);
        wait(slot);
      }
    }
    emit_(event, slot);
  }

  void died(const Event& event, Block slot) {
    set_locked(slot, false);
    emit_(event, slot);
    live_bytes_ -= slots_[slot].size;
    slots_[slot] = {};
    if (resting_ > 0) [[unlikely]] {
      resting_slots_.push_back(slot);
      if (resting_slots_.size() <= resting_) {
        return;
      }
      slot = resting_slots_.front();
      resting_slots_.pop_front();
    }
    spare_slots_.push_back(slot);
  }

  void passed(const Event& event) {
    thread_ = event.thread;
    while (!waiting_.empty() && waiting_.top().first <= now_) {
      const auto [due, slot] = waiting_.top();
      waiting_.pop();
      if (const Score& block = scores_[slot]; slots_[slot].locked != 0 && block.due == due) {
        expiry_of(block) <= now_ ? set_locked(slot, false) : wait(slot);
      }
    }
    ++now_;
  }

  /// Unlocks what was never freed, and frees each such block for which `choose()` is true. The trace can then
  /// be followed again.
  template <class Choose>
  void end_round(Choose choose) {
    for (Block slot = 0; slot < slots_.size(); ++slot) {
      set_locked(slot, false);
      if (slots_[slot].address != 0 && choose()) {
        died({.kind = Kind::free, .thread = thread_, .address = slots_[slot].address}, slot);
      }
    }
    waiting_ = {};
    now_ = 0;
  }

  [[nodiscard]] std::size_t peak_blocks() const noexcept { return slots_.size(); }
  [[nodiscard]] std::uint64_t peak_bytes() const noexcept { return peak_bytes_; }

 private:
  struct Slot {
    std::uint64_t address;
    std::uint64_t size : 63;
    std::uint64_t locked : 1;
  };

  /// Under the fine rule.
  struct Score {
    double life = 0;  ///< just after its last access
    std::uint64_t accessed = 0;
    std::uint64_t due = 0;  ///< of its entry in the queue
  };

  using Entry = std::pair<std::uint64_t, Block>;

  /// The event after which it has nothing left. The margin keeps a sum such as 0.1 + 0.2 from lasting one
  /// more.
  [[nodiscard]] std::uint64_t expiry_of(const Score& block) const noexcept {
    return block.accessed +
           static_cast<std::uint64_t>(std::clamp(std::ceil((block.life / rule_.sink) - 1e-9), 1.0, 1e18));
  }

  void wait(Block slot) { waiting_.emplace(scores_[slot].due = expiry_of(scores_[slot]), slot); }

  void set_locked(Block slot, bool locked) {
    if ((slots_[slot].locked != 0) != locked) [[unlikely]] {
      slots_[slot].locked = locked ? 1 : 0;
      emit_(
          Event{
              .kind = locked ? Kind::lock : Kind::unlock, .thread = thread_, .address = slots_[slot].address},
          slot);
    }
  }

  LockRule rule_;
  std::unordered_set<std::uint64_t> long_lived_;
  Emit emit_;
  std::size_t resting_;
  std::deque<Block> resting_slots_;
  std::deque<Slot> slots_;
  std::vector<Score> scores_;
  std::vector<Block> spare_slots_;
  std::priority_queue<Entry, std::vector<Entry>, std::greater<>> waiting_;
  std::uint64_t now_ = 0;
  std::uint32_t thread_ = 0;
  std::uint64_t live_bytes_ = 0;
  std::uint64_t peak_bytes_ = 0;
};

}  // namespace heapsmith::trace
