#include <doctest.h>

#include <map>
#include <memory>
#include <random>
#include <string>
#include <vector>

#include "../../../native/trace/analysis/block_table.hpp"
#include "../../../native/trace/format/reader.hpp"
#include "../../../native/trace/format/writer.hpp"
#include "../../../native/trace/record/ledger.hpp"
#include "heapsmith/trace/perf_map.hpp"
#include "support/memory_file.hpp"

namespace {

namespace trace = heapsmith::trace;

TEST_CASE("a map of ranges agrees with a table of points") {
  trace::RangeMap<int> ranges;
  std::array<int, 400> points{};
  std::mt19937 random(1);
  for (int step = 1; step < 4000; ++step) {
    const std::uint64_t start = random() % 300;
    const std::uint64_t end = start + (random() % (step % 9 == 0 ? 100 : 6));
    std::int64_t gone = 0;
    const auto count = [&](const auto& old) {
      gone += static_cast<std::int64_t>(old.end - old.start) * old.value;
    };
    const int value = random() % 4 == 0 ? 0 : step;
    REQUIRE((value != 0 ? ranges.assign({start, end, value}, count) : ranges.cut(start, end, count)));
    for (std::uint64_t point = start; point < end; ++point) {
      gone -= std::exchange(points[point], value);
    }
    const std::uint64_t point = random() % points.size();
    REQUIRE((gone == 0 && (ranges.find(point) != nullptr ? ranges.find(point)->value : 0) == points[point]));
  }
}

TEST_CASE("a table of blocks agrees with a map, wherever they lie and however many have gone") {
  const auto table = std::make_unique<trace::BlockTable<std::uint64_t>>();
  std::map<std::uint64_t, std::uint64_t> model;
  std::mt19937_64 random(2);
  for (std::uint64_t step = 1; step < 80000; ++step) {
    const bool frees = random() % 5 < 2 && !model.empty();
    const std::uint64_t address =
        frees ? model.begin()->first : 1 + (random() >> (random() % 2 == 0 ? 2 : 48));
    std::uint32_t& entry = table->at(address);
    REQUIRE((entry != 0) == model.contains(address));
    if (entry != 0) {
      REQUIRE(table->value_of(entry) == model.extract(address).mapped());
      table->erase(entry);
    } else {
      table->add(entry, model[address] = step);
    }
  }
  std::map<std::uint64_t, std::uint64_t> found;
  table->for_each([&](std::uint64_t address, std::uint64_t value) { found[address] = value; });
  CHECK((found == model));
}

/// A reader's view of a trace: each stack as the names of its frames, and each live block as that and its
/// size.
struct NamedBlocks {
  std::map<std::uint64_t, std::string> code;
  std::vector<std::pair<std::string, std::uint64_t>> stacks{{}};
  std::map<std::uint64_t, std::string> blocks;

  void write(const trace::Definition& note) {
    if (note.kind == trace::Note::define_code) {
      code[note.number(1)] = note.texts[0];
    } else if (note.kind == trace::Note::define_branch) {
      auto [names, address] = stacks[stacks.size() - 1 - note.number(0)];
      for (const std::uint64_t step : note.numbers.subspan(1)) {
        address += trace::unzigzag(step);
        stacks.emplace_back(names += code[address] + ";", address);
      }
    }
  }

  /// False for a block that is not there.
  bool write(const trace::Event& event) {
    const bool known = trace::allocates(event.kind) || blocks.erase(event.address) == 1;
    if (!trace::frees(event.kind)) {
      blocks[event.kind == trace::Kind::realloc ? event.other : event.address] =
          stacks[event.stack].first + std::to_string(event.size);
    }
    return known;
  }

  [[nodiscard]] std::map<std::string, int> counts() const {
    std::map<std::string, int> counts;
    for (const auto& [address, name] : blocks) {
      ++counts[name];
    }
    return counts;
  }
};

/// A program whose code is replaced as it runs, with a trace that starts over.
struct Bounded {
  std::mt19937_64 random{3};
  trace::Ledger ledger;
  trace::MappedRanges mappings;
  MemoryFile file;
  std::unique_ptr<trace::Writer> writer = std::make_unique<trace::Writer>(file.path());
  NamedBlocks read;  ///< only its definitions are kept up
  NamedBlocks truth;
  std::uint64_t fresh = 16;

  void define(const trace::Definition& note) {
    ledger.note(note);
    writer->write(note);
    read.write(note);
  }

  void step() {
    const std::uint64_t place = 1 + (random() % 6);
    if (random() % 20 == 0 || !read.code.contains(place)) {
      define({trace::Note::define_code, std::array{place - 1, place}, {std::to_string(random() % 9), {}}});
    }
    if (const std::uint64_t back = random() % read.stacks.size(); random() % 10 == 0) {
      const std::uint64_t outer = read.stacks[read.stacks.size() - 1 - back].second;
      define({trace::Note::define_branch, std::array{back, trace::zigzag(place - outer)}, {}});
    }
    trace::Event event{.stack = static_cast<std::uint32_t>(random() % read.stacks.size()),
                       .address = fresh += 16,
                       .size = random() % 3};
    if (const auto old = truth.blocks.lower_bound(random() % fresh);
        old != truth.blocks.end() && random() % 2 == 0) {
      event.kind = random() % 3 == 0 ? trace::Kind::realloc : trace::Kind::free;
      event.other = std::exchange(event.address, old->first);
    }
    truth.stacks = read.stacks;
    truth.write(event);
    ledger.note(event);
    writer->write(event);
  }

  /// Gives the events on blocks that the file does not have.
  int read_back() {
    writer->finish(true);
    trace::Reader reader(file.path());
    read = {};
    int unknown = 0;
    for (trace::Event event; reader.next(event, [&](const trace::Definition& note) { read.write(note); });) {
      unknown += read.write(event) ? 0 : 1;
    }
    return unknown;
  }
};

TEST_CASE("a trace that starts over has each live block with its size and the names that its stack had") {
  const auto program = std::make_unique<Bounded>();
  for (int round = 0; round < 12; ++round) {
    for (int step = 0; step < 300; ++step) {
      program->step();
    }
    REQUIRE((program->read_back() == 0 && program->read.counts() == program->truth.counts()));
    struct Both {
      Bounded& program;
      void write(const trace::Definition& note) const {
        program.writer->write(note);
        program.read.write(note);
      }
    } both{*program};
    program->writer = std::make_unique<trace::Writer>(program->file.path());
    program->read = {};
    program->ledger.carry_over(both, program->mappings, [](auto) {});
  }
  CHECK((program->truth.blocks.size() > 300 && !program->ledger.has_failed()));
}

TEST_CASE(
    "a perf map names an address by its last whole line, and tells when code that was named is replaced") {
  const MemoryFile file;
  const auto map = std::make_unique<trace::PerfMap>();
  const auto append = [&](const std::string& text) {
    std::ofstream(file.path(), std::ios::app) << text;
    return map->read(file.number());
  };
  const auto name_at = [&](std::uint64_t address) {
    NamedBlocks sink;
    map->forget_definitions();
    map->define(address, sink);
    return sink.code.empty() ? "" : sink.code.begin()->second;
  };
  CHECK_FALSE(
      append("1000 20 py::f:a b.py\nrubbish\n\n0x2000 0x10 " + std::string(50000, 'n') + "\r\n1010 20 JS:"));
  CHECK((name_at(0x2000).size() == trace::kMostText && name_at(0x1020).empty()));
  CHECK(name_at(0x101F) == "py::f:a b.py");
  CHECK(append("~g a.js:1:1\n"));
  CHECK((name_at(0x100F) == "py::f:a b.py" && name_at(0x101F) == "JS:~g a.js:1:1"));
  CHECK_FALSE(append("3000 ffffffffffffffff too long\n2000 8 another\n"));
  CHECK(name_at(0x3000).empty());
}

}  // namespace
