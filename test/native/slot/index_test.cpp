#include "heapsmith/slot/index.hpp"

#include <doctest.h>

#include <map>
#include <memory>
#include <random>

#include "heapsmith/anvil.hpp"

namespace index_test {
namespace {

using namespace heapsmith;
using Layout = slot::Layout<AnvilClasses>;
using Index = slot::Index<Layout>;

/// The index never touches the addresses that it is given.
std::byte* at(std::uintptr_t address) {
  return reinterpret_cast<std::byte*>(address);  // NOLINT(performance-no-int-to-ptr)
}

constexpr std::uintptr_t kGround = 0x7F0000000000;

TEST_CASE("slot::Layout gives each size the least size_class that holds it") {
  std::size_t wrong = 0;
  for (std::size_t size = 1; size <= Layout::largest; ++size) {
    const std::size_t size_class = Layout::class_for(size);
    wrong += Layout::shapes[size_class].size >= size && Layout::shapes[size_class - 1].size < size ? 0 : 1;
  }
  CHECK(wrong == 0);
  for (const slot::Shape& shape : std::span(Layout::shapes).subspan(1)) {
    CHECK((shape.slots > 0 && shape.slots <= slot::kMostSlots && shape.slots * shape.size <= shape.length));
    for (std::size_t boundary = 1; boundary <= slot::kUnit; boundary *= 2) {
      const std::size_t size = Layout::shapes[Layout::class_for(shape.size, boundary)].size;
      CHECK((size >= shape.size && size % boundary == 0));
    }
  }
  CHECK(Layout::class_for(1, 2 * slot::kUnit) == 0);
}

TEST_CASE("slot::Index finds exactly the opened slots of a page, in every size_class") {
  const auto index = std::make_unique<Index>();
  CHECK_FALSE(index->find(nullptr).is_slot);
  for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
    CAPTURE(size_class);
    const slot::Shape& shape = Layout::shapes[size_class];
    // It straddles the end of the table.
    const std::byte* page = at(kGround - slot::kUnit);
    for (const std::size_t opened : {1U, (shape.slots + 1) / 2, shape.slots}) {
      index->add(page, size_class, opened);
      std::size_t wrong = 0;
      for (std::size_t offset = 0; offset < shape.length + slot::kUnit; offset += offset < 512 ? 1 : 8) {
        const Index::Found found = index->find(page + offset);
        const bool is_slot = offset % shape.size == 0 && offset / shape.size < opened;
        wrong += found.is_slot == is_slot && (!is_slot || found.size_class == size_class) ? 0 : 1;
      }
      CHECK(wrong == 0);
    }
    index->remove(page, size_class);
    CHECK_FALSE(index->find(page).is_slot);
  }
}

TEST_CASE("slot::Index never mistakes pages that share entries for each other") {
  const auto index = std::make_unique<Index>();
  std::map<std::uintptr_t, std::size_t> pages;
  std::mt19937_64 random(1);
  constexpr std::size_t kSpacing = 32 * slot::kUnit;
  const auto random_place = [&] { return kGround + (random() % 4 * 4 * kGiB) + (random() % 4 * kSpacing); };
  for (int step = 0; step < 2000; ++step) {
    const std::uintptr_t start = random_place();
    if (const auto page = pages.extract(start)) {
      index->remove(at(start), page.mapped());
    } else {
      index->add(at(start), pages[start] = 1 + (random() % (Layout::classes - 1)), 1);
      CHECK(index->find(at(start)).is_slot);
    }
    const std::uintptr_t probed = random_place();
    const std::size_t offset = random() % 2 * Layout::shapes[random() % Layout::classes].size;
    const Index::Found found = index->find(at(probed + offset));
    CHECK((!found.is_slot || (pages.contains(probed) && pages[probed] == found.size_class &&
                              offset % Layout::shapes[found.size_class].size == 0)));
  }
}

// This rests on the index's constants and on the sizes, so it covers every distance that there is.
TEST_CASE("slot::Index takes no aligned pointer in another 4 GiB for a slot") {
  const auto index = std::make_unique<Index>();
  constexpr std::int64_t kStretches = (std::int64_t{1} << 47U) / (4 * kGiB);
  for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
    CAPTURE(size_class);
    const slot::Shape& shape = Layout::shapes[size_class];
    index->add(at(kGround), size_class, shape.slots);
    const std::uint64_t multiplier = index->multiplier_of(size_class);
    std::size_t mistaken = 0;
    for (std::int64_t stretch = -kStretches; stretch < kStretches; ++stretch) {
      // Only one offset within a slot can bring the product near to 0. If it does in any slot, it does in the
      // first or the last.
      const std::uint64_t distance = static_cast<std::uint64_t>(stretch) * 4 * kGiB;
      const std::uint64_t offset =
          ((((0 - distance) * multiplier >> 32U) * shape.size + (1U << 31U)) >> 32U) % shape.size;
      if (stretch != 0 && offset % kMallocAlignment == 0) {
        const std::byte* first = at(kGround + distance + offset);
        const std::byte* last = first + (std::size_t{shape.slots - 1} * shape.size);
        mistaken += index->find(first).is_slot || index->find(last).is_slot ? 1 : 0;
      }
    }
    CHECK(mistaken == 0);
    index->remove(at(kGround), size_class);
  }
}

}  // namespace
}  // namespace index_test
