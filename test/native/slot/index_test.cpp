#include "heapsmith/slot/index.hpp"

#include <doctest.h>

#include <map>
#include <memory>
#include <random>
#include <thread>

#include "heapsmith/anvil.hpp"
#include "support/process.hpp"

namespace index_test {
namespace {

using namespace heapsmith;
using Layout = slot::Layout<AnvilClasses>;
using PoolLayout = slot::Layout<LinearClasses<8, 8, 1024>>;

template <class Of = Layout>
struct WithTable {
  using Index = slot::Index<Of>;
  std::unique_ptr<typename Index::FirstTable> table = std::make_unique<typename Index::FirstTable>();
  Index index{*table};
};

using Fixture = WithTable<>;
constexpr std::size_t kReach = Fixture::Index::kFirstReach;

/// The index never touches the addresses that it is given.
std::byte* at(std::uintptr_t address) {
  return reinterpret_cast<std::byte*>(address);  // NOLINT(performance-no-int-to-ptr)
}

constexpr std::uintptr_t kGround = 0x7F0000000000;

TEST_CASE("slot::Layout gives each size the least class that holds it") {
  using Layout = slot::Layout<slot::FineClasses<512 * kKiB>>;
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

TEST_CASE_FIXTURE(Fixture, "slot::Index finds exactly the opened slots of a page, in every class") {
  CHECK_FALSE(index.find(nullptr).is_slot);
  for (std::size_t size_class = 1; size_class < Layout::classes; ++size_class) {
    CAPTURE(size_class);
    const slot::Shape& shape = Layout::shapes[size_class];
    // It straddles the end of the table.
    const std::byte* page = at(kGround - slot::kUnit);
    for (const std::size_t opened : {1U, (shape.slots + 1) / 2, shape.slots}) {
      index.add(page, size_class, opened);
      std::size_t wrong = 0;
      for (std::size_t offset = 0; offset < shape.length + slot::kUnit; offset += offset < 512 ? 1 : 8) {
        const bool is_slot = offset % shape.size == 0 && offset / shape.size < opened;
        wrong += index.class_of(page + offset) == (is_slot ? size_class : 0) ? 0 : 1;
      }
      CHECK(wrong == 0);
    }
    index.remove(page, size_class);
    CHECK_FALSE(index.find(page).is_slot);
  }
  CHECK(index.reach() == kReach);
}

TEST_CASE_FIXTURE(Fixture, "slot::Index grows until it has every page of 64 GiB") {
  constexpr std::size_t kSpacing = 16 * kMiB;
  for (int round = 0; round < 2; ++round) {
    for (std::size_t offset = 0; offset < 64 * kGiB; offset += kSpacing) {
      index.add(at(kGround + offset), 1 + (offset / kSpacing % (Layout::classes - 1)), 1);
    }
  }
  std::size_t wrong = 0;
  for (std::size_t offset = 0; offset < 64 * kGiB; offset += kSpacing) {
    wrong += index.class_of(at(kGround + offset)) == 1 + (offset / kSpacing % (Layout::classes - 1)) ? 0 : 1;
  }
  CHECK(wrong == 0);
  CHECK(index.reach() == 64 * kGiB);
}

TEST_CASE_FIXTURE(Fixture, "a slot::Index that cannot grow leaves an entry to the page that came first") {
  std::jthread([&] {
    CHECK(test::refuse_tables());
    index.add(at(kGround), 1, 1);
    index.add(at(kGround + kReach), 1, 1);
  }).join();
  CHECK_FALSE(index.has_room_for(at(kGround + kReach)));
  CHECK(index.class_of(at(kGround + kReach)) == 0);
  index.remove(at(kGround + kReach), 1);
  CHECK(index.class_of(at(kGround)) == 1);
  index.remove(at(kGround), 1);
  CHECK(index.has_room_for(at(kGround + kReach)));
}

TEST_CASE_FIXTURE(Fixture, "slot::Index never mistakes pages that share entries for each other") {
  std::map<std::uintptr_t, std::size_t> pages;
  std::mt19937_64 random(1);
  constexpr std::size_t kSpacing = 2 * Layout::longest;
  const auto random_place = [&] { return kGround + (random() % 4 * kReach) + (random() % 4 * kSpacing); };
  const auto play = [&] {
    for (int step = 0; step < 2000; ++step) {
      const std::uintptr_t start = random_place();
      if (const auto page = pages.extract(start)) {
        index.remove(at(start), page.mapped());
      } else {
        index.add(at(start), pages[start] = 1 + (random() % (Layout::classes - 1)), 1);
      }
      const std::uintptr_t probed = random_place();
      const std::size_t offset = random() % 2 * Layout::shapes[random() % Layout::classes].size;
      const std::size_t found = index.class_of(at(probed + offset));
      CHECK((found == 0 || (pages.contains(probed) && pages[probed] == found && offset == 0)));
    }
  };
  SUBCASE("as it grows") { play(); }
  SUBCASE("when it cannot") {
    std::jthread([&] {
      CHECK(test::refuse_tables());
      play();
    }).join();
  }
}

// This rests on the index's constants and on the sizes, so it covers every distance that there is.
TEST_CASE_TEMPLATE("slot::Index takes no aligned pointer in another reach for a slot", L, Layout,
                   PoolLayout) {
  using Index = slot::Index<L>;
  constexpr auto kStretches = static_cast<std::int64_t>((std::size_t{1} << kAddressBits) / kReach);
  for (std::size_t size_class = 1; size_class < L::classes; ++size_class) {
    CAPTURE(size_class);
    const std::size_t stride = Index::stride_of(size_class);
    const std::uint64_t multiplier = Index::multiplier_of(size_class);
    const std::uint64_t page_product = multiplier * stride * L::shapes[size_class].slots;
    std::size_t mistaken = 0;
    for (std::int64_t stretch = -kStretches; stretch < kStretches; ++stretch) {
      // Only one offset within a slot can bring the product near to 0. Which slot it is in, and how many are
      // opened, then move the product by less than the page's own.
      const std::uint64_t distance = static_cast<std::uint64_t>(stretch) * kReach;
      const std::uint64_t offset =
          ((((0 - distance) * multiplier >> 32U) * stride + (1U << 31U)) >> 32U) % stride;
      const std::uint64_t reach = Index::kBound + (2 * page_product);
      const bool near = ((distance + offset) * multiplier) + reach < 2 * reach;
      mistaken += stretch != 0 && offset % L::step == 0 && near ? 1 : 0;
    }
    CHECK(mistaken == 0);
  }
}

}  // namespace
}  // namespace index_test
