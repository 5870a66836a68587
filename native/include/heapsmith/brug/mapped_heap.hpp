#pragma once

#include <cstddef>

#include "heapsmith/brug/settings.hpp"
#include "heapsmith/brug/stats.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/platform/host.hpp"
#include "heapsmith/span.hpp"

namespace heapsmith::brug {

/// The span layers under Brug's settings: page-aligned blocks with no header, which grow without copying, and
/// whose memory stays warm for reuse. Its destructor gives the cache back; live blocks stay mapped.
class MappedHeap : public GrowthHeap<Spans<kPageSize>> {
  using Super = GrowthHeap<Spans<kPageSize>>;

 public:
  constexpr MappedHeap() noexcept { apply_settings(false); }

  [[nodiscard]] void* malloc(std::size_t size) noexcept { return counted(Super::malloc(size)); }
  [[nodiscard]] void* malloc_zeroed(std::size_t size) noexcept { return counted(Super::malloc_zeroed(size)); }

  [[nodiscard]] void* malloc_aligned(std::size_t size, std::size_t boundary) noexcept {
    return counted(Super::malloc_aligned(size, boundary));
  }

  [[nodiscard]] void* resize(void* block, std::size_t size) noexcept { return Super::resize(block, size); }

  /// Null once no more mappings can be had: the block then grows as well where it is.
  [[nodiscard]] void* malloc_growing(std::size_t size, const void* source, std::size_t used) noexcept {
    return may_map_apart() ? Super::malloc_growing(size, source, used) : nullptr;
  }

  /// Lets idle memory expire; and once nothing else is left, its addresses.
  void age() noexcept {
    Super::age();
    unmap_if_empty();
  }

  Waiting tidy(Tidying what) noexcept {
    const Waiting waiting = Super::tidy(what);
    unmap_if_empty();
    return waiting;
  }

  /// A child's cache would be copy-on-write, so it is not warm, and holding it makes the parent copy.
  void after_fork(bool in_child) noexcept {
    Super::after_fork(in_child);
    if (in_child) {
      trim();
    }
  }

  /// Requires that no other thread is using the heap.
  void configure(const Settings& settings) noexcept {
    settings_ = settings;
    apply_settings(settings.huge_pages && host::huge_pages_by_default());
  }

  [[nodiscard]] const Settings& settings() const noexcept { return settings_; }

  /// The free memory that may be resident.
  [[nodiscard]] std::size_t cached_bytes() const noexcept { return usage().kept; }

 private:
  /// Only growth earns huge pages; but where the base would get them unasked, so may blocks that are filled.
  constexpr void apply_settings(bool base_has_huge_pages) noexcept {
    set_retention({.warm_ms = settings_.cache_age_ms, .most_kept = settings_.cache_size, .least_kept = 0});
    use_huge_pages(settings_.huge_pages);
    use_probes(base_has_huge_pages);
  }

  void unmap_if_empty() noexcept {
    if (const Usage now = usage(); now.live + now.kept == 0 && now.returned != returned_at_rest_.value()) {
      returned_at_rest_.set(now.returned);
      trim();
    }
  }

  void* counted(void* block) noexcept {
    if (block != nullptr) {
      const span::Span& span = span_of(block);
      own_stats().mapped.add();
      own_stats().cache_hits.add(span.reused >= span.length ? 1 : 0);
    }
    return block;
  }

  Settings settings_;
  Gauge returned_at_rest_;
};

}  // namespace heapsmith::brug
