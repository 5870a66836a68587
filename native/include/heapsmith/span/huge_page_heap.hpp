#pragma once

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <type_traits>
#include <utility>

#include "heapsmith/platform/host.hpp"
#include "heapsmith/span/account.hpp"
#include "heapsmith/span/followed.hpp"
#include "heapsmith/span/habit.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith {

/// Gives a block the memory that suits its kind's `Habit`. A dense kind gets warm memory, and huge pages or
/// batches as far as its credit and the heap's allowance go. A sparse kind gets small pages, and reuses only
/// what sparse blocks have freed, since resident pages would be wasted in it. The first of a kind is a probe.
template <span::Source Super>
class HugePageHeap : public Super {
  using Span = span::Span;
  using From = span::From;
  using Paging = span::Paging;

  struct Watched {
    std::uint32_t probed;  ///< the pages from `skipped` on, if those are to be read at its end
    std::uint32_t skipped;
    std::uint32_t piece;
    std::uint8_t kind;
    bool has_kind;
    bool followed;
  };
  using Note = span::Note<Watched, Super>;

 public:
  static constexpr std::size_t notes_end = Note::end;

  constexpr HugePageHeap() noexcept = default;
  ~HugePageHeap() { span::Followed::remove_all_of(this); }

  [[nodiscard]] Span* place(span::Request request) noexcept {
    if (request.filling == span::Filling::unproven) {
      return Super::place(request);
    }
    span::Habit* habit = request.filling != span::Filling::filled ? &habit_of(request) : nullptr;
    if (habit != nullptr) {
      if (!habit->is_known()) [[unlikely]] {
        habit->read_probe(span::Habits::piece_of(request));
      }
      put_on_grid(request, *habit);
      expect(request, *habit);
    }
    // glibc would map a long block afresh, so one that is barely touched must not keep taking warm memory.
    const bool is_long = habit != nullptr && request.length > span::kLongestReused;
    if (is_long && request.from == From::anywhere && habit->is_due()) [[unlikely]] {
      request.from = From::cold;
    }
    const From from = std::exchange(request.from, From::warm);
    Span* block =
        from <= From::anywhere && (habit == nullptr || habit->is_known()) ? Super::place(request) : nullptr;
    if (block != nullptr && request.sparse && habit != nullptr) {
      note_kind(*block, request);
    }
    if (block == nullptr && from != From::warm) [[unlikely]] {
      request.from = from;
      block = habit != nullptr ? place_by_habit(request, *habit) : place_dense(request, allowance());
    }
    if (is_long && block != nullptr) [[unlikely]] {
      block->reused > block->length / 2 ? habit->note_warm() : habit->note_cold();
    }
    return block;
  }

  [[nodiscard]] bool remap(Span& block, const span::Request& request) noexcept {
    return end_watch(block) && Super::remap(block, request);
  }

  void truncate(Span& block, std::size_t length, span::Fate fate) noexcept {
    if (const Watched& note = Note::of(block); note.has_kind && length <= block.length / 4) {
      habits_[note.kind].note_cut();
    }
    if (end_watch(block)) {
      Super::truncate(block, length, fate);
    }
  }

  void give(Span& block, span::Fate fate) noexcept {
    const Watched note = Note::of(block);
    if ((note.probed > 0 || note.followed) && !end_watch(block)) [[unlikely]] {
      return;
    }
    // Its memory would be taken for what it is not.
    const bool misplaced = note.probed > 0 || (block.sparse && note.has_kind)
                               ? habits_[note.kind].is_sparse() != block.sparse
                               : false;
    Super::give(block, misplaced ? span::Fate::release : fate);
  }

  /// A program that trims would lose what is made resident ahead, so it must earn that again.
  bool trim() noexcept {
    since_trim_.set(0);
    return Super::trim();
  }

  /// Whether blocks that grow past `length` have filled that. False too where nothing is known.
  [[nodiscard]] bool are_filled_at(std::size_t length) noexcept {
    return habit_of({.length = length, .filling = span::Filling::grown}).is_dense();
  }

  /// A block of `length` is growing, and has touched this much of its cold memory.
  void note_growth(std::size_t length, span::Share touched) noexcept {
    span::Habit& habit = habit_of({.length = length, .filling = span::Filling::grown});
    habit.spend(length / 2);
    habit.learn(touched);
  }

  void before_fork() noexcept {
    span::Followed::before_fork();
    Super::before_fork();
  }

  void after_fork(bool in_child) noexcept {
    Super::after_fork(in_child);
    span::Followed::after_fork(in_child);
    if (in_child) {
      opening_ = 0;
    }
  }

  /// The best that memory which will be filled can have.
  [[nodiscard]] Paging dense_paging() const noexcept {
    if constexpr (span::LimitedSource<Super>) {
      if (this->is_pressed()) {
        return Paging::plain;
      }
    }
    return !__atomic_load_n(&no_huge_pages_, __ATOMIC_RELAXED) && !this->huge_pages_stall() &&
                   host::huge_pages_available()
               ? Paging::huge
               : Paging::batched;
  }

  /// What may be resident and untouched.
  [[nodiscard]] std::size_t allowance() const noexcept {
    if constexpr (span::LimitedSource<Super>) {
      return Super::allowance();
    } else {
      return span::Account::allowance_for(this->usage().live);
    }
  }

  /// For the memory that is taken from now on.
  constexpr void use_huge_pages(bool wanted) noexcept {
    if (std::is_constant_evaluated()) {
      no_huge_pages_ = !wanted;
    } else {
      __atomic_store_n(&no_huge_pages_, !wanted, __ATOMIC_RELAXED);
    }
  }

  /// Off, only blocks that are known to be filled get huge pages. Requires that no other thread is using the
  /// heap.
  constexpr void use_probes(bool wanted) noexcept { no_probes_ = !wanted; }

 private:
  /// Of a block with huge pages: enough small ones to tell a filled block from a touched one.
  static constexpr std::size_t kLead = 32 * kPageSize;
  /// Of spare addresses.
  static constexpr std::size_t kPlenty = kGiB;
  /// Shorter blocks share huge pages.
  static constexpr std::size_t kSharing = kHugePageSize / 4;

  span::Habit& habit_of(const span::Request& request) noexcept {
    return habits_[span::Habits::kind_of(request)];
  }

  [[gnu::always_inline]] static void expect(span::Request& request, const span::Habit& habit) noexcept {
    request.sparse = habit.is_sparse();
    request.untouched = habit.is_dense() ? 0 : span::kWhole - habit.touched();
    if (request.padding > 0) {
      request.untouched = static_cast<span::Share>(
          span::kWhole - (habit.touched() * (request.length - request.padding) / request.length));
    }
  }

  /// Sparse blocks that start anywhere would in time leave every page resident. So each takes a power of two
  /// of addresses, on a multiple of that, where addresses are plenty. What is cut short would keep too many.
  [[gnu::always_inline]] void put_on_grid(span::Request& request, const span::Habit& habit) noexcept {
    if constexpr (Super::unit < kPageSize && span::SparingSource<Super>) {
      if (habit.is_sparse() && request.length <= span::kLongestReused && !request.growing &&
          span::Habits::piece_of(request) == 0 && this->most_spare() >= kPlenty && !habit.gets_cut()) {
        request.padding = static_cast<std::uint32_t>(std::bit_ceil(request.length) - request.length);
        request.length += request.padding;
        request.boundary = std::max(request.boundary, request.length);
      }
    }
  }

  /// It may make `ahead` bytes resident past the block. Small blocks share a huge page. While one thread is
  /// opening the next, the others do without, or each would open its own; but not for long, since that thread
  /// may have lost the processor.
  [[gnu::noinline]] Span* place_dense(span::Request& request, std::size_t ahead) noexcept {
    ahead = std::min(ahead, since_trim_.value());
    since_trim_.add(request.length + (ahead / 8));
    request.ahead = static_cast<std::uint32_t>(std::min(ahead, kHugePageSize));
    request.paging = dense_paging();
    if (request.length + ahead < kHugePageSize) {
      request.paging = std::min(request.paging,
                                request.length + ahead < kHugePageSize / 2 ? Paging::plain : Paging::batched);
    }
    if (request.paging != Paging::huge || request.length >= kSharing) {
      return Super::place(request);
    }
    if (const std::size_t waited = opening_.fetch_add(request.length, std::memory_order_relaxed);
        waited > 0 && waited < kSharing) {
      request.paging = Paging::plain;
      return Super::place(request);
    }
    opening_.store(1, std::memory_order_relaxed);
    Span* block = Super::place(request);
    opening_.store(0, std::memory_order_relaxed);
    return block;
  }

  /// For a request that no warm span holds whole.
  [[gnu::noinline]] Span* place_by_habit(span::Request& request, span::Habit& habit) noexcept {
    if (request.paging == Paging::huge) {
      // The caller has seen that the block is dense.
      request.sparse = false;
      request.untouched = 0;
      return Super::place(request);
    }
    const std::size_t most = allowance();
    if (habit.credit(request.length, most) < request.length) {
      habit.read_probe(span::Habits::piece_of(request));
      expect(request, habit);
    }
    const std::size_t credit = habit.credit(request.length, most);
    // In a mapping of its own, no other block could use the rest of a huge page.
    const bool guesses = habit.is_dense() && request.from != From::apart &&
                         (!no_probes_ || request.filling == span::Filling::grown);
    if (guesses && credit >= request.length) {
      const std::size_t ahead =
          std::min({habit.earned(request.length, most) - request.length, most, kHugePageSize});
      habit.spend(std::max(request.length, ahead));
      return place_dense(request, ahead);
    }
    // A long block can be its own probe, by a lead of small pages. So it may follow one like it past all
    // credit; and the first of its kind may spend the allowance.
    const bool trusted =
        guesses ? request.length / 2 <= habit.streak()
                : !habit.is_known() && !habit.has_probe() && request.length <= most && !no_probes_;
    if (trusted && request.length >= kHugePageSize + kLead && request.boundary <= kLead &&
        request.filling != span::Filling::grown) {
      request.paging = dense_paging() == Paging::huge ? Paging::huge : Paging::plain;
      request.plain_lead = guesses || request.paging == Paging::huge ? kLead : 0;
      request.ahead = static_cast<std::uint32_t>(std::min(most, kHugePageSize));
    }
    const bool probe = credit < request.length;
    // In warm memory, the first of a kind would hold resident pages and tell nothing.
    request.from =
        probe && (request.plain_lead == 0 || !guesses) ? std::max(request.from, From::cold) : request.from;
    habit.spend(request.length);
    Span* block = Super::place(request);
    if (block != nullptr) {
      watch(*block, request, probe && block->reused < kPageSize);
    }
    return block;
  }

  static std::byte* probe_in(Span& block) noexcept {
    return block.start - (address_of(block.start) % kPageSize) + Note::of(block).skipped;
  }

  static void note_kind(Span& block, const span::Request& request) noexcept {
    Note::of(block).kind = static_cast<std::uint8_t>(span::Habits::kind_of(request));
    Note::of(block).has_kind = true;
  }

  [[gnu::noinline]] void watch(Span& block, const span::Request& request, bool probe) noexcept {
    Watched& note = Note::of(block);
    note_kind(block, request);
    span::Habit& habit = habits_[note.kind];
    note.piece = static_cast<std::uint32_t>(span::Habits::piece_of(request));
    // A copy says nothing, and the rest of a block that it nearly fills too little.
    const std::size_t before = address_of(block.start) % kPageSize;
    note.skipped = static_cast<std::uint32_t>(
        request.piece > note.piece ? align_up(before + request.piece, kPageSize) : 0);
    const std::size_t end = before + request.length - request.padding;
    // Where blocks share pages, one that holds the end of this block belongs to the next; but two are the
    // fewest that tell.
    const std::size_t pages = std::max(align_down(end, kPageSize),
                                       std::min(align_up(end - (2 * kCacheLine), kPageSize), 2 * kPageSize));
    const std::size_t length =
        request.plain_lead > 0 ? request.plain_lead : pages - std::min<std::size_t>(pages, note.skipped);
    const bool taken = probe && length > note.skipped / 16 &&
                       (habit.start_probe(probe_in(block), length, note.piece) || !habit.is_known());
    note.probed =
        taken ? static_cast<std::uint32_t>(std::min<std::size_t>(length / kPageSize, UINT32_MAX)) : 0;
    if constexpr (span::PromotingSource<Super>) {
      // Of a sparse kind, only one that is touched this much can be filled in part.
      const bool may_fill = !habit.is_known() || habit.touched() >= span::kWhole / 8;
      note.followed = block.reused == 0 && block.length >= span::Followed::kShortest && may_fill &&
                      request.paging == Paging::plain && !no_probes_ && dense_paging() == Paging::huge &&
                      span::Followed::add(block, this, promote);
    }
  }

  static void promote(void* heap, std::byte* start, std::size_t length) noexcept {
    if (auto& self = *static_cast<HugePageHeap*>(heap); self.dense_paging() == Paging::huge) {
      self.make_huge(start, length);
    }
  }

  /// False in a signal handler that must leave the block as it is.
  [[gnu::noinline]] bool end_watch(Span& block) noexcept {
    Watched& note = Note::of(block);
    if (note.followed && !span::Followed::remove(block)) {
      return false;
    }
    note.followed = false;
    if (const std::size_t length = std::exchange(note.probed, 0) * kPageSize; length > 0) {
      habits_[note.kind].read_at_end(probe_in(block), length, note.piece, block.sparse);
    }
    return true;
  }

  span::Habits habits_;
  SharedGauge since_trim_;  ///< the bytes of dense blocks that have taken cold memory
  /// Above 0 while a huge page is being opened: the bytes that have done without.
  std::atomic<std::size_t> opening_{0};
  // So that a new heap is all zeroes, and takes no page until it is used.
  bool no_huge_pages_ = false;
  bool no_probes_ = false;
};

}  // namespace heapsmith
