#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <type_traits>

#include "heapsmith/core/backlog.hpp"
#include "heapsmith/core/borrowing.hpp"
#include "heapsmith/core/gauge.hpp"
#include "heapsmith/core/plan.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/span/account.hpp"
#include "heapsmith/span/bystander.hpp"
#include "heapsmith/span/patience.hpp"
#include "heapsmith/span/pressure.hpp"
#include "heapsmith/span/retention.hpp"
#include "heapsmith/span/span.hpp"
#include "heapsmith/span/stray_keeper.hpp"

namespace heapsmith {

/// The retention policy: when free memory goes back. Warm memory goes once it has not been needed for
/// `warm_ms`, once there is too much of it for the heap or for its cgroup, and as cold memory is taken that
/// would overdraw its `Account`.
///
/// While the `Backlog` is neglected, nobody would come for it once the program idles. So it then keeps no
/// more than glibc does, and the surplus goes back inside the call that frees it.
///
/// Those rules are about the whole heap, but a steady path must not read every shard. So each shard has a
/// ceiling, and those together are within the rules. Below its ceiling, a shard brings a look once in a tick.
template <span::Source Parent>
class RetainingHeap : public span::StrayKeeper<Parent> {
  using Super = span::StrayKeeper<Parent>;
  using Span = span::Span;
  using Super::account_;

 public:
  [[nodiscard]] Span* place(const span::Request& request) noexcept {
    Span* block = Super::place(request);
    if (block != nullptr) {
      note_taken(block->shard, request.length, request.from);
    }
    return block;
  }

  [[nodiscard]] bool extend(Span& block, const span::Request& request) noexcept {
    const std::size_t added = request.length - block.length;
    const bool grown = Super::extend(block, request);
    if (grown) {
      note_taken(block.shard, added, request.from);
    }
    return grown;
  }

  [[nodiscard]] bool remap(Span& block, const span::Request& request) noexcept {
    const std::size_t added = request.length - block.length;
    const bool grown = Super::remap(block, request);
    note_taken(block.shard, added, request.from);
    return grown;
  }

  void truncate(Span& block, std::size_t length, span::Fate fate) noexcept {
    // As glibc's would, a long tail goes back; but not once that has been in vain.
    const std::size_t tail = block.length - length;
    fate = tail <= std::min(patience_.bytes(), retention().most_kept) ? span::Fate::keep : fate;
    patience_.note_surplus(fate == span::Fate::release ? tail : 0);
    Super::truncate(block, length, fate);
    note_freed(block.shard, fate);
  }

  void give(Span& block, span::Fate fate) noexcept {
    const std::size_t shard = block.shard;
    Super::give(block, retention().most_kept > 0 ? fate : span::Fate::release);
    note_freed(shard, fate);
  }

  /// Lets idle memory expire, unless the helper thread is there to. It is cheap, and outer layers call it now
  /// and then.
  void age() noexcept {
    const bool alone = this->shard_count() == 1;
    if (alone && this->usage().kept <= retention().least_kept) {
      return;
    }
    const std::uint64_t now_ms = host::coarse_milliseconds();
    if (alone || latest(retention().warm_ms) < kTickMs ||
        aged_in_tick_.set(now_ms / kTickMs) != now_ms / kTickMs) {
      age_in_call(now_ms);
      if (is_neglected(now_ms)) {
        release_surplus(Backlog::is_neglected(now_ms));
      }
    }
  }

  /// The helper thread's work.
  Waiting tidy(Tidying what) noexcept {
    lower_ceilings();
    if (what == Tidying::surplus) {
      release_surplus(true);
      return {};
    }
    const std::uint64_t now_ms = host::coarse_milliseconds();
    pressure_.watch(this->usage(), now_ms);
    if (what == Tidying::all) {
      note_unneeded(release_past(0), warmed_at_ms_.value(), true);
    }
    release_past(most_idle());
    age_at(now_ms);
    const std::size_t within_ms = give_way_to_program(now_ms);
    const Usage left = note_usage();
    return {left.kept - std::min(left.kept, retention().least_kept),
            std::min(pressure_.within_ms(left), within_ms), patience_.ms(), patience_.bytes()};
  }

  bool trim() noexcept {
    lower_ceilings();
    return Super::trim();
  }

  /// The free bytes that the soft limit and the cgroup allow to stay resident.
  [[nodiscard]] std::size_t most_idle() const noexcept { return most_idle_beside(this->usage()); }

  /// Whether memory must not be made resident ahead of its use.
  [[nodiscard]] bool is_pressed() const noexcept { return pressed_.value() != 0; }

  /// The most that has been live: in one shard at any time, or in all of them at a look.
  [[nodiscard]] std::size_t peak_bytes() const noexcept { return peak_.value(); }

  /// Requires that no other thread is using the heap.
  constexpr void set_retention(const Retention& retention) noexcept {
    chosen_ = retention;
    if (!std::is_constant_evaluated()) {
      lower_ceilings();
      note_usage();
    }
  }

  /// Takes over the two periods and the soft limit, while the heap is in use. Requires `set_retention` first.
  void adjust(const Retention& wanted) noexcept {
    Retention& own = *chosen_;  // NOLINT(*-optional-access)
    for (const auto field : {&Retention::warm_ms, &Retention::longest_warm_ms, &Retention::soft_limit}) {
      std::atomic_ref(own.*field).store(wanted.*field, std::memory_order_relaxed);
    }
    patience_.limit_to(wanted.longest_warm_ms);
    period_ends_ms_.set(0);
    lower_ceilings();
    release_past(most_idle());
    note_usage();
  }

  /// The percentage of the soft limit, or of the cgroup's, that is in use once `coming` more bytes are. Kept
  /// memory counts as room.
  [[nodiscard]] std::size_t fullness(std::size_t coming) noexcept {
    const Usage now = this->usage();
    pressure_.look(now, host::coarse_milliseconds());
    return std::max(span::percent_used(now.live, coming, latest(retention().soft_limit)),
                    pressure_.fullness(now, coming));
  }

  void describe(Plan& plan) const noexcept {
    Super::describe(plan);
    plan.spans.peak = address_of(&peak_);
    plan.group = address_of(&MemoryGroup::last());
  }

  [[nodiscard]] const Retention& retention() const noexcept { return chosen_ ? *chosen_ : kDefault; }

 private:
  static constexpr Retention kDefault{};
  /// For each shard, so that a thread which has just stopped cannot double a large peak.
  static constexpr std::size_t kMostCycled = 64 * kMiB;
  static constexpr std::size_t kLeastIdle = span::Account::kLeastSlack;
  /// Reading a shard costs about a hundredth of faulting this much in.
  static constexpr std::size_t kTakenForEachShard = 16 * kKiB;

  [[nodiscard]] std::size_t most_idle_beside(const Usage& now) const noexcept {
    const std::size_t limit = latest(retention().soft_limit);
    const std::size_t under_limit = limit - std::min(limit, now.live);
    return std::max(std::min(under_limit, pressure_.most_idle(now)), kLeastIdle);
  }

  /// Workers' peaks need not come together, so what each kept would add up.
  [[nodiscard]] bool is_neglected(std::uint64_t now_ms) const noexcept {
    return account_.is_worker() || Backlog::is_neglected(now_ms);
  }

  bool is_cycling(std::size_t shard) noexcept {
    return this->watch_of(shard).is_cycling(this->usage_of(shard));
  }

  /// What shards keep and would only take again, up to `most` for each.
  [[gnu::noinline]] std::size_t cycled(std::size_t most, std::optional<std::size_t> except = {}) noexcept {
    std::size_t bytes = 0;
    for (std::size_t shard = 0; shard < this->shard_count(); ++shard) {
      bytes += shard != except && is_cycling(shard) ? std::min(this->usage_of(shard).kept, most) : 0;
    }
    return bytes;
  }

  void lower_ceilings() noexcept {
    for (std::size_t shard = 0; shard < this->shard_count(); ++shard) {
      this->watch_of(shard).ceiling.set(0);
    }
  }

  [[gnu::noinline]] Usage note_usage() noexcept {
    const Usage now = this->usage();
    peak_.set(std::max(now.live, peak_.value()));
    pressed_.set(now.live + kHugePageSize > latest(retention().soft_limit) || pressure_.is_tight(now) ? 1
                                                                                                      : 0);
    return now;
  }

  /// The counts are read without a lock, so other threads blur them; a wrong guess costs a little time or
  /// memory.
  [[gnu::always_inline]] void note_taken(std::size_t shard, std::size_t bytes, span::From from) noexcept {
    Backlog::note_work();
    const Usage own = this->usage_of(shard);
    if (own.live > peak_.value()) [[unlikely]] {
      peak_.set(own.live);
    }
    span::Watch& watch = this->watch_of(shard);
    watch.least_kept.set(std::min(watch.least_kept.value(), own.kept));
    watch.placed.add(bytes);
    if (from != span::From::warm &&
        this->bytes_taken() - seen_taken_.value() > (this->shard_count() - 1) * kTakenForEachShard) {
      look_after_taking(shard);
    }
  }

  [[gnu::noinline]] void look_after_taking(std::size_t shard) noexcept {
    const std::size_t all_taken = this->bytes_taken();
    const std::size_t taken = all_taken - std::min(all_taken, seen_taken_.set(all_taken));
    const std::uint64_t now_ms = host::coarse_milliseconds();
    // The shards' peaks need not have come together.
    this->make_up_for(taken, cycled(kMostCycled, shard));
    patience_.note_taken(taken, now_ms,
                         std::max(latest(retention().warm_ms), latest(retention().longest_warm_ms)));
    warmed_at_ms_.set(now_ms);
    pressure_.look(this->usage(), now_ms);
    release_past(most_idle());
    note_usage();
  }

  /// For the helper thread. Gives how soon to look again.
  std::size_t give_way_to_program(std::uint64_t now_ms) noexcept {
    const std::size_t slack = account_.slack();
    const std::size_t resident =
        this->weight().kept > slack && BareThread::is_caller() ? host::resident_bytes() : 0;
    const std::size_t growth = bystander_.growth(resident, this->bytes_taken(), now_ms);
    this->release_resident(growth - std::min(growth, slack));
    return resident > 0 ? bystander_.within_ms(now_ms) : SIZE_MAX;
  }

  std::size_t release_past(std::size_t most) noexcept {
    const std::size_t kept = this->usage().kept;
    return kept > most ? this->release(std::max(kept - most, retention().least_released)) : 0;
  }

  [[gnu::always_inline]] void note_freed(std::size_t shard, span::Fate fate) noexcept {
    Backlog::note_work();
    const span::Watch& watch = this->watch_of(shard);
    const std::uint64_t now_ms = host::coarse_milliseconds();
    if (this->usage_of(shard).kept > watch.ceiling.value() || watch.tick.value() != now_ms / kTickMs)
        [[unlikely]] {
      look_after_freeing(shard, fate, now_ms);
    }
  }

  [[gnu::noinline]] void look_after_freeing(std::size_t shard, span::Fate fate,
                                            std::uint64_t now_ms) noexcept {
    if (fate == span::Fate::keep && this->usage().kept > retention().least_kept) {
      warmed_at_ms_.set(now_ms);
      pressure_.look(this->usage(), now_ms);
      age_in_call(now_ms);
    }
    std::size_t most = most_kept();
    patience_.note_surplus(release_past(most));
    if (claimed_with(shard) > Backlog::kWorthReporting) {
      Backlog::report();
    }
    if (is_neglected(now_ms)) {
      most = std::min(most, release_surplus(Backlog::is_neglected(now_ms)));
    }
    set_ceiling(shard, most, now_ms);
  }

  [[gnu::noinline]] std::size_t most_kept() noexcept {
    const Usage now = note_usage();
    const std::size_t gaps = std::min(now.live / 2, 3 * retention().most_kept);
    return std::min({retention().most_kept + gaps, this->most_spare(), most_idle_beside(now)});
  }

  /// What the heap may come to keep with no look, if this shard keeps no more than now.
  [[gnu::noinline]] std::size_t claimed_with(std::size_t own) noexcept {
    std::size_t bytes = 0;
    for (std::size_t shard = 0; shard < this->shard_count(); ++shard) {
      bytes += std::max(this->usage_of(shard).kept, shard != own ? this->watch_of(shard).ceiling.value() : 0);
    }
    return bytes;
  }

  [[gnu::noinline]] void set_ceiling(std::size_t shard, std::size_t most, std::uint64_t now_ms) noexcept {
    const std::size_t claimed = claimed_with(shard);
    const std::size_t own = this->usage_of(shard).kept;
    span::Watch& watch = this->watch_of(shard);
    const std::size_t wanted = std::max(watch.ceiling.value(), own + (own / 8));
    // Only half of what is left, since `most` falls as live bytes are freed.
    const bool allowed = claimed <= most && latest(retention().warm_ms) >= kTickMs;
    watch.ceiling.set(allowed ? std::min(wanted, own + ((most - claimed) / 2)) : 0);
    watch.tick.set(now_ms / kTickMs);
  }

  /// glibc keeps that much in each of its arenas, and never gives back the gaps between live blocks. Here
  /// those stay once the program has needed them again.
  [[nodiscard, gnu::noinline]] std::size_t most_unattended() noexcept {
    const std::size_t live = this->usage().live;
    const std::size_t for_one = this->most_on_top();
    return std::max(for_one, cycled(for_one)) + std::min(patience_.bytes(), account_.most_in_gaps(live));
  }

  /// Gives how much may be kept before there is a surplus again. Where it is the `last` chance, it does not
  /// count on sparse memory being so.
  [[gnu::noinline]] std::size_t release_surplus(bool last) noexcept {
    const std::size_t allowed = most_unattended();
    const std::size_t most = std::max(allowed, account_.is_worker() ? 0 : Backlog::kWorthReporting);
    const std::size_t left = account_.is_worker()
                                 ? allowed / 4
                                 : std::max(allowed / 2, std::min(retention().least_kept, most / 2));
    if (const std::size_t kept = last ? this->usage().kept : this->weight().kept; kept > most) {
      patience_.note_surplus(last ? this->release(kept - left) : this->release_resident(kept - left));
    }
    return most;
  }

  void age_in_call(std::uint64_t now_ms) noexcept {
    if ((!Backlog::is_attended(now_ms) || latest(retention().warm_ms) == 0) &&
        this->usage().kept > retention().least_kept) {
      age_at(now_ms);
    }
  }

  /// The least that a shard kept throughout a period was not needed in it. Nor is any, if none is newer than
  /// that.
  [[gnu::noinline]] void age_at(std::uint64_t now_ms) noexcept {
    const std::uint64_t period_ms = std::max<std::uint64_t>(latest(retention().warm_ms), patience_.ms());
    const bool all_old = now_ms >= warmed_at_ms_.value() + period_ms;
    const std::uint64_t ends = period_ends_ms_.value();
    if ((!all_old && now_ms < ends) || !period_ends_ms_.replace(ends, now_ms + period_ms)) {
      return;
    }
    std::size_t left = this->usage().kept;
    left -= std::min(left, retention().least_kept);
    const std::size_t before = left;
    for (std::size_t shard = this->shard_count(); shard-- > 0;) {
      span::Watch& watch = this->watch_of(shard);
      left -= std::min(left,
                       this->release_from(shard, all_old ? left : std::min(watch.least_kept.value(), left)));
      const Usage own = this->usage_of(shard);
      watch.least_kept.set(own.kept);
      watch.placed.set(std::min(watch.placed.value() / 4, 2 * span::Watch::kCycles * (own.live + own.kept)));
    }
    note_unneeded(before - left, all_old ? warmed_at_ms_.value() : now_ms - std::min(now_ms, period_ms),
                  all_old);
  }

  /// Less than the allowance is not worth keeping all memory longer for.
  void note_unneeded(std::size_t bytes, std::uint64_t since_ms, bool all) noexcept {
    patience_.note_unneeded(bytes, since_ms, std::max(this->allowance(), Backlog::kWorthReporting));
    if (all) {
      patience_.forget_bytes();
    }
  }

  // The steady path reads these, and seldom anything writes them.
  alignas(kThreadSpacing) std::optional<Retention> chosen_;  ///< so that a new heap is all zeroes
  SharedGauge peak_;
  SharedGauge pressed_;
  SharedGauge seen_taken_;

  alignas(kThreadSpacing) span::Pressure pressure_;
  SharedGauge warmed_at_ms_;
  SharedGauge aged_in_tick_;
  SharedGauge period_ends_ms_;
  span::Patience patience_;
  span::Bystander bystander_;
};

}  // namespace heapsmith
