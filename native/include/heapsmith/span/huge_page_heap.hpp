#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <utility>

#include "heapsmith/platform/host.hpp"
#include "heapsmith/span/evidence.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith {

/// Gives fixed blocks huge pages on evidence that the program fills such blocks, or else pages in batches. It
/// also keeps warm memory from very large blocks that may not use it, since it would stay resident in them.
template <span::Source Super>
class HugePageHeap : public Super {
  using Span = span::Span;

  struct Loan {
    std::size_t bytes;  ///< of warm memory, which the block got with no evidence that it needs them
    std::size_t kind;
  };
  using Note = span::Note<Loan, Super>;

 public:
  static constexpr std::size_t notes_end = Note::end;

  [[nodiscard]] Span* place(span::Request request) noexcept {
    if (request.growing || request.from != span::From::anywhere) {
      return Super::place(request);
    }
    Kind& kind = kinds_[request.filling == span::Filling::zeroed ? 1 : 0];
    const Trust& trust = request.filling == span::Filling::zeroed ? kZeroedTrust : kTrust;
    const bool on_credit = request.length > trust.without_credit && !kind.evidence.has_credit();
    const bool may_reuse = !on_credit || kind.lent + request.length <= trust.most_lent;
    request.from = span::From::warm;
    Span* block = may_reuse ? Super::place(request) : nullptr;
    if (block == nullptr) {
      request.from = may_reuse ? span::From::anywhere : span::From::cold;
      block = place_cold(request, kind.evidence);
    }
    if (block != nullptr && on_credit) [[unlikely]] {
      Note::of(*block) = {block->reused, static_cast<std::size_t>(&kind - kinds_.data())};
      kind.lent += block->reused;
    }
    return block;
  }

  void give(Span& block, span::Fate fate) noexcept {
    for (Kind& kind : kinds_) {
      kind.evidence.judge_within(block.start, block.length);
    }
    if (const Loan& loan = Note::of(block); loan.bytes > 0) [[unlikely]] {
      kinds_[loan.kind].lent -= loan.bytes;
    }
    Super::give(block, fate);
  }

  void after_fork(bool in_child) noexcept {
    Super::after_fork(in_child);
    if (in_child) {
      opening_ = 0;
    }
  }

  /// The best that memory which will be filled can have.
  [[nodiscard]] span::Paging dense_paging() const noexcept {
    if constexpr (span::LimitedSource<Super>) {
      if (this->is_pressed()) {
        return span::Paging::plain;
      }
    }
    return !no_huge_pages_ && !this->huge_pages_stall() && host::huge_pages_available()
               ? span::Paging::huge
               : span::Paging::batched;
  }

  // These require that no other thread is using the heap.
  constexpr void use_huge_pages(bool wanted) noexcept { no_huge_pages_ = !wanted; }
  /// Off, only blocks that are known to be filled get huge pages.
  constexpr void use_probes(bool wanted) noexcept { no_probes_ = !wanted; }

 private:
  /// Blocks up to `without_credit` always get warm memory, and larger ones `most_lent` of it between them.
  struct Trust {
    std::size_t without_credit;
    std::size_t most_lent;
  };

  /// glibc reuses memory for blocks up to 32 MiB.
  static constexpr Trust kTrust{32 * kMiB, 128 * kMiB};
  /// Very large zeroed blocks are often sparse tables, and cold pages are zero at no cost.
  static constexpr Trust kZeroedTrust{16 * kMiB, 32 * kMiB};
  /// Until slots have filled this much, the program is tiny.
  static constexpr std::size_t kLeastFilled = 256 * kKiB;
  /// A thousand idle threads fill more than that with libc's records and a few objects each.
  static constexpr std::size_t kLeastFilledByThreads = kMiB;
  /// A block this long has a whole huge page in it wherever it lies, and is seldom asked for idly.
  static constexpr std::size_t kLeastOnTrial = 2 * kHugePageSize;

  /// Shorter blocks share huge pages.
  static constexpr std::size_t kSharing = kHugePageSize / 4;

  struct Kind {
    span::Evidence evidence;
    std::atomic<std::size_t> lent{0};
  };

  /// Small blocks share a huge page. While one thread is opening the next, the others do without, or each
  /// would open its own; but not for long, since that thread may have lost the processor.
  [[gnu::always_inline]] Span* place_dense(span::Request request) noexcept {
    request.paging = dense_paging();
    if (request.paging != span::Paging::huge || request.length >= kSharing) {
      return Super::place(request);
    }
    if (const std::size_t waited = opening_.fetch_add(request.length, std::memory_order_relaxed);
        waited > 0 && waited < kSharing) {
      request.paging = span::Paging::plain;
      return Super::place(request);
    }
    opening_.store(1, std::memory_order_relaxed);
    Span* block = Super::place(request);
    opening_.store(0, std::memory_order_relaxed);
    return block;
  }

  [[gnu::noinline]] Span* place_cold(span::Request request, span::Evidence& evidence) noexcept {
    if (request.filling == span::Filling::filled) {
      filled_.add(request.length);
      return filled_.value() > (__libc_single_threaded != 0 ? kLeastFilled : kLeastFilledByThreads)
                 ? place_dense(request)
                 : Super::place(request);
    }
    if (request.filling == span::Filling::unproven || no_probes_) {
      return Super::place(request);
    }
    if (evidence.spend(request.length)) {
      return place_dense(request);
    }
    const bool trial = request.filling == span::Filling::unknown && request.length >= kLeastOnTrial &&
                       request.boundary <= span::Evidence::kProbeLength &&
                       dense_paging() == span::Paging::huge && evidence.start_trial();
    if (trial) {
      request.paging = span::Paging::huge;
      request.plain_lead = span::Evidence::kProbeLength;
    }
    Span* block = Super::place(request);
    if (block != nullptr && block->reused < block->length) {
      // Programs touch the start of a block, whatever else they do.
      const std::size_t cold = block->length - block->reused;
      const std::size_t from = block->reused + (trial ? 0 : align_down(cold / 2, kPageSize));
      evidence.watch(block->start + from, block->length - from, cold);
    }
    return block;
  }

  std::array<Kind, 2> kinds_{};  ///< of `malloc`, and of `calloc`
  SharedGauge filled_;
  std::atomic<std::size_t> opening_{
      0};  ///< above 0 while one is being opened: the bytes that have done without
  // So that a new heap is all zeroes, and takes no page until it is used.
  bool no_huge_pages_ = false;
  bool no_probes_ = false;
};

}  // namespace heapsmith
