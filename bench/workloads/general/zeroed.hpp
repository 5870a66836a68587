#pragma once

// The two uses of `calloc`: structures that are then filled, and tables of which little is ever touched.

#include "churn.hpp"

namespace general {

inline void expect_zero(stamp::Word word) {
  if (word != 0) {
    give_up("calloc gave a block that is not zero");
  }
}

/// A source of blocks from `calloc`.
struct Zeroed {
  Sizes sizes = mixed_sizes();

  Block operator()(Random& random) const {
    const std::size_t size = sizes.draw(random);
    const Block block{checked(std::calloc(1, size)), size};
    expect_zero(digest_of(block));
    return fill(block.bytes, size, random);
  }
};

inline Checksum zeroed_churn(std::size_t live, std::size_t count) { return churn(Zeroed{}, live, count); }

/// Makes `count` hash tables, of which the last `live` are kept. Each gets an entry for every 64 KiB.
inline Checksum sparse_tables(std::size_t live, std::size_t count) {
  struct Table {
    stamp::Word* entries;
    std::size_t length;
  };
  const auto visit = [](const Table& table, std::size_t serial, auto action) {
    Random random(serial);
    for (std::size_t left = table.length * sizeof(stamp::Word) / (64 * kKiB); left > 0; --left) {
      action(table.entries[random.under(table.length)]);
    }
  };
  const Sizes sizes = large_sizes();
  Random random(1);
  const std::span<Table> tables = make_table<Table>(live);
  Checksum checksum = 0;
  for (std::size_t serial = 0; serial < count + live; ++serial) {
    Table& table = tables[serial % live];
    if (serial >= live) {
      visit(table, serial - live, [&](stamp::Word entry) { checksum = stamp::fold(checksum, entry); });
      std::free(table.entries);
    }
    if (serial < count) {
      table.length = sizes.draw(random) / sizeof(stamp::Word);
      table.entries = reinterpret_cast<stamp::Word*>(checked(std::calloc(table.length, sizeof(stamp::Word))));
      visit(table, serial, [&](stamp::Word& entry) { entry += random.next(); });
    } else {
      table = {};
    }
  }
  return checksum;
}

}  // namespace general
