#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>

#include "heapsmith/core/record_pool.hpp"
#include "heapsmith/core/shard_choice.hpp"
#include "heapsmith/inspect/page_map.hpp"
#include "heapsmith/inspect/record.hpp"
#include "heapsmith/slot/layout.hpp"
#include "heapsmith/span/span.hpp"

namespace heapsmith::inspect {

/// One walk over all of a heap's books, by its `Plan`. It takes no lock and trusts nothing that it reads, so
/// a heap that is at work gives figures that are a little blurred.
class Survey {
 public:
  /// Blocks of one size class, or spans of one doubling.
  struct Tally {
    std::size_t blocks;    ///< that are in no page's bitmap
    std::size_t bytes;     ///< of spans
    std::size_t resident;  ///< in the blocks
    std::size_t gaps;
    std::size_t cached;  ///< of the blocks, as are the next
    std::size_t reserved;
  };

  std::array<slot::Shape, 256> shapes{};
  std::array<Tally, 256> classes{};
  std::array<Tally, 64> spans{};
  // These are resident.
  std::size_t warm = 0;
  std::size_t gaps = 0;
  std::size_t records = 0;
  std::size_t sampler = 0;
  std::size_t huge = 0;

  std::size_t returned = 0;
  std::size_t caches = 0;
  std::size_t samples = 0;

  Survey(const Process& process, PageMap& pages, const Facts& facts) noexcept
      : process_(process),
        pages_(pages),
        plan_(facts.plan),
        class_count_(std::min<std::size_t>(plan_.slots.classes, shapes.size())) {
    process.read(plan_.slots.shapes, shapes.data(), class_count_ * sizeof shapes[0]);
    returned = process.at(plan_.spans.returned);
    for_each_shard(plan_.spans.shards, [this](std::uint64_t shard) { walk_spans(shard); });
    for_each_shard(plan_.slots.shards, [this](std::uint64_t shard) { walk_slots(shard); });
    follow(process.at(plan_.caches.first), plan_.caches.next,
           [this](std::uint64_t entry) { walk_cache(entry - plan_.caches.entry); });
    walk_map();
    walk_index();
    walk_samples(facts);
  }

  /// The place in `spans` of one that long.
  static std::size_t doubling_of(std::uint64_t length) noexcept { return std::bit_width(length - 1) % 64; }

 private:
  using Bytes = std::span<const std::byte>;

  /// A record of the heap's takes at least this much.
  static constexpr std::size_t kLeastRecord = 64;
  static constexpr std::size_t kMostBranches = 8192;

  /// 0 for one that lies outside.
  template <class Value = std::uint64_t>
  static Value field(Bytes record, std::uint64_t offset) noexcept {
    Value value = 0;
    if (offset < record.size() && sizeof value <= record.size() - offset) {
      std::memcpy(&value, &record[offset], sizeof value);
    }
    return value;
  }

  static void reduce(std::size_t& count, std::size_t by) noexcept { count -= std::min(count, by); }

  void count_records(std::uint64_t start, std::uint64_t length) noexcept {
    records += pages_.resident(start, length);
  }

  /// As much of an object as there is room for, until the next use of that room.
  Bytes copy_of(std::uint64_t start, std::uint64_t length) noexcept {
    const auto bytes = std::span(table_).first(std::min<std::size_t>(length, table_.size()));
    pages_.spend(bytes.size() / 64);
    process_.read(start, bytes.data(), bytes.size());
    return bytes;
  }

  /// A list that comes round is noticed by Brent's method.
  template <class Visit>
  void follow(std::uint64_t node, std::uint64_t next, Visit visit) noexcept {
    std::uint64_t mark = 0;
    for (std::size_t count = 1; node != 0 && node != mark && pages_.spend(kLeastRecord); ++count) {
      visit(node);
      mark = std::has_single_bit(count) ? node : mark;
      node = process_.at(node + next);
    }
  }

  template <class Visit>
  void for_each_shard(const Plan::Shards& shards, Visit visit) noexcept {
    const std::size_t later = std::min<std::size_t>(process_.at(shards.later_count), kMostShards - 1);
    for (std::size_t number = 0; number <= later; ++number) {
      const std::uint64_t shard = number == 0 ? shards.first : process_.at(shards.later + (8 * number));
      count_records(shard, shards.bytes);
      visit(shard);
    }
  }

  template <class Visit>
  void for_each_record(std::uint64_t shard, const Plan::Pool& pool, Visit visit) noexcept {
    const std::size_t size = std::clamp<std::size_t>(pool.record_bytes, kLeastRecord, table_.size());
    follow(process_.at(shard + pool.slabs), 0, [&](std::uint64_t slab) {
      count_records(slab, table_.size());
      pages_.read_table(slab, table_);
      for (std::size_t offset = RecordPool::kSlabHeader; offset + size <= table_.size(); offset += size) {
        visit(Bytes(table_).subspan(offset, size));
      }
    });
  }

  void walk_spans(std::uint64_t shard) noexcept {
    for_each_record(shard, plan_.spans.pool, [this](Bytes record) {
      const std::uint64_t start = field(record, plan_.spans.start);
      const std::uint64_t length = field(record, plan_.spans.length);
      const auto state = static_cast<span::State>(field<std::uint8_t>(record, plan_.spans.state));
      if (length == 0 || !PageMap::is_range(start, length)) {
        return;
      }
      if (state == span::State::fixed || state == span::State::growing) {
        Tally& tally = spans[doubling_of(length)];
        ++tally.blocks;
        tally.bytes += length;
        tally.resident += pages_.resident(start, length);
      } else if (state == span::State::warm) {
        // What shares a page with a block cannot go back.
        const std::uint64_t first = std::min(align_up(start, page_size()), start + length);
        const std::uint64_t end = std::max(align_down(start + length, page_size()), first);
        warm += pages_.resident(first, end - first);
        gaps += pages_.resident(start, first - start) + pages_.resident(end, start + length - end);
      }
    });
  }

  /// Requires that the spans have been walked: each page is one of those.
  void walk_slots(std::uint64_t shard) noexcept {
    const Plan::Slots& plan = plan_.slots;
    returned += process_.at(shard + plan.returned);
    const Bytes piles = copy_of(shard + plan.reserved, class_count_ * plan.reserved_stride);
    for (std::size_t each = 1; each < class_count_; ++each) {
      classes[each].reserved += field<std::uint32_t>(piles, each * plan.reserved_stride);
    }
    for_each_record(shard, plan.sheets, [](Bytes /*sheet*/) {});
    for (const Plan::Pool& pool : plan.pools) {
      for_each_record(shard, pool, [this](Bytes record) { count_page(record); });
    }
  }

  void count_page(Bytes record) noexcept {
    const std::size_t size_class = field<std::uint8_t>(record, plan_.slots.size_class);
    const slot::Shape& shape = shapes[size_class];
    const std::size_t slots = field<std::uint16_t>(record, plan_.slots.slots);
    if (slots == 0 || slots != shape.slots) {
      return;
    }
    const std::size_t taken =
        slots - std::min<std::size_t>(slots, field<std::uint16_t>(record, plan_.slots.free));
    const std::size_t resident =
        pages_.resident(align_down(field(record, plan_.slots.start), kPageSize), shape.length);
    Tally& tally = classes[size_class];
    tally.blocks += taken;
    tally.resident += std::min(resident, taken * shape.size);
    tally.gaps += resident - std::min(resident, taken * shape.size);
    Tally& as_span = spans[doubling_of(shape.length)];
    reduce(as_span.blocks, 1);
    reduce(as_span.bytes, shape.length);
    reduce(as_span.resident, resident);
  }

  void walk_cache(std::uint64_t cache) noexcept {
    const Plan::Caches& plan = plan_.caches;
    ++caches;
    count_records(cache, plan.home_bytes);
    const Bytes copy = copy_of(cache, std::max(plan.tops + (16 * class_count_),
                                               plan.capacities + (plan.capacity_stride * class_count_)));
    for (std::size_t each = 1; each < class_count_; ++each) {
      const std::size_t capacity = field<std::uint8_t>(copy, plan.capacities + (each * plan.capacity_stride));
      const std::uint64_t top = field(copy, plan.tops + (8 * each));
      const std::uint64_t limit = field(copy, plan.tops + (8 * (class_count_ + each)));
      classes[each].cached += capacity - std::min<std::size_t>(capacity, (limit - top) / 8);
    }
  }

  void walk_map() noexcept {
    const Plan::Map& plan = plan_.map;
    const std::size_t branches = std::min<std::size_t>(plan.branches, root_.size());
    process_.read(plan.root, root_.data(), 8 * branches);
    for (std::size_t number = 0; number < branches; ++number) {
      if (root_[number] != 0 && !pages_.is_spent()) {
        count_records(root_[number], plan.node_bytes);
        pages_.read_table(root_[number], table_);
        for (std::size_t place = 0; place < std::min<std::size_t>(plan.leaves, table_.size() / 8); ++place) {
          count_leaf(field(table_, 8 * place), ((number * plan.leaves) + place) * plan.leaf_reach);
        }
      }
    }
  }

  /// The kernel's own count would hold up the process's `mmap` while all of its pages are walked.
  void count_leaf(std::uint64_t leaf, std::uint64_t start) noexcept {
    if (leaf == 0 || !pages_.spend(kLeastRecord)) {
      return;
    }
    count_records(leaf, plan_.map.node_bytes);
    const std::uint64_t place = leaf + plan_.map.huge;
    for (auto advised = pages_.resident(place, 1) > 0 ? process_.at<std::uint32_t>(place) : 0; advised != 0;
         advised &= advised - 1) {
      const std::uint64_t page =
          start + (static_cast<std::size_t>(std::countr_zero(advised)) * kHugePageSize);
      huge += pages_.resident(page, kHugePageSize) == kHugePageSize ? kHugePageSize : 0;
    }
  }

  void walk_index() noexcept {
    const Plan::Index& plan = plan_.index;
    for (std::size_t number = 0; number < std::min<std::size_t>(plan.most_tables, 16); ++number) {
      if (const std::uint64_t table = process_.at(plan.tables + (8 * number)); table != 0) {
        count_records(table, plan.first_bytes << (number * plan.growth_bits % 64));
      }
    }
  }

  void walk_samples(const Facts& facts) noexcept {
    sampler = pages_.resident(facts.sampler_tables, facts.sampler_table_bytes);
    for (std::size_t number = 0; number < facts.sample_chunk_count && pages_.spend(kLeastRecord); ++number) {
      const auto chunk = process_.at<SampleChunk>(facts.sample_chunks + (number * sizeof(SampleChunk)));
      samples += static_cast<std::size_t>(std::popcount(chunk.used));
      sampler += pages_.resident(address_of(chunk.samples), SampleChunk::kSamples * sizeof(Sample));
    }
    records += sampler;
  }

  const Process& process_;
  PageMap& pages_;
  const Plan& plan_;
  std::size_t class_count_;
  std::array<std::uint64_t, kMostBranches> root_;       // NOLINT(*-member-init): it is filled in
  std::array<std::byte, RecordPool::kSlabSize> table_;  // NOLINT(*-member-init)
};

}  // namespace heapsmith::inspect
