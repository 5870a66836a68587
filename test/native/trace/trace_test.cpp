#include <doctest.h>

#include <functional>
#include <map>
#include <random>
#include <sstream>
#include <string>
#include <vector>

#include "../../../native/trace/analysis/profiler.hpp"
#include "../../../native/trace/analysis/rewrite.hpp"
#include "../../../native/trace/analysis/survey.hpp"
#include "../../../native/trace/format/split.hpp"
#include "../../../native/trace/format/text_writer.hpp"
#include "../../../native/trace/service/weaver.hpp"
#include "support/memory_file.hpp"

namespace {

namespace trace = heapsmith::trace;
using trace::Event;
using trace::Kind;

auto fields_of(const Event& event) {
  return std::tuple(event.kind, event.alignment_bits, event.thread,
                    event.kind <= Kind::realloc ? event.stack : 0, event.site, event.address, event.size,
                    event.other);
}

/// A program's worth of events, over blocks near each other and far apart.
std::vector<Event> random_events(std::size_t count, unsigned seed) {
  std::mt19937_64 random(seed);
  std::vector<Event> events;
  std::vector<std::uint64_t> live;
  const auto fresh = [&] {
    return ((random() % 3 + 1) << 44U) + (events.size() * 4096) + (random() % 3 * 8);
  };
  while (events.size() < count) {
    Event event{.kind = static_cast<Kind>(1 + (random() % 11)),
                .thread = static_cast<std::uint32_t>(random() % 2)};
    event.kind = random() % 2 == 0 ? Kind::load : event.kind;
    event.kind = live.empty() ? Kind::malloc : event.kind;
    event.size = trace::frees(event.kind) ? 0 : random() % (std::uint64_t{1} << (random() % 12));
    event.stack = event.kind <= Kind::realloc ? random() % 5 : 0;
    if (trace::allocates(event.kind)) {
      event.alignment_bits = trace::has_alignment(event.kind) ? 6 : 0;
      event.site = random() % 2;
      event.address = live.emplace_back(fresh());
    } else {
      std::swap(live[random() % 3 == 0 ? random() % live.size() : live.size() - 1], live.back());
      event.address = live.back();
      event.other = event.kind == Kind::realloc ? live.back() = fresh() : 0;
      live.resize(live.size() - (trace::frees(event.kind) ? 1 : 0));
    }
    events.push_back(event);
  }
  return events;
}

std::string encoded(const std::vector<Event>& events) {
  const MemoryFile file;
  trace::Writer writer(file.path());
  const std::array<std::uint64_t, 5> numbers{4096, 8192, 0, 1, 2};
  for (const trace::Note kind :
       {trace::Note::define_module, trace::Note::define_stack, trace::Note::define_site}) {
    writer.write(trace::Definition{kind, numbers, {"a \"text\"", "another"}});
  }
  const std::array<std::uint64_t, 4> steps{1, 9000, 7, 300};
  for (const trace::Note kind :
       {trace::Note::define_branch, trace::Note::reading, trace::Note::mapping, trace::Note::clean_up}) {
    writer.write(trace::Definition{kind, steps, {}});
  }
  writer.write(trace::Definition{trace::Note::define_code, std::span(numbers).first(2), {"py::f:a.py", {}}});
  writer.write(trace::Definition{trace::Note::fact, std::array<std::uint64_t, 5>{3, 0, 2, 9, 4}, {}});
  for (const Event& event : events) {
    writer.write(event);
  }
  writer.finish(true);
  return file.bytes();
}

/// How many of `events` the bytes hold, or -1 if they hold others.
long count_read(const std::string& bytes, const std::vector<Event>& events, trace::Ending& ending) {
  trace::Source reader(MemoryFile(bytes).path());
  std::size_t count = 0;
  for (Event event; reader.next(event); ++count) {
    if (count >= events.size() || fields_of(event) != fields_of(events[count])) {
      return -1;
    }
  }
  ending = reader.ending();
  return static_cast<long>(count);
}

TEST_CASE("a trace reads back as it was written, across many buffers") {
  const std::vector<Event> events = random_events(60000, 1);
  trace::Ending ending{};
  CHECK(count_read(encoded(events), events, ending) == events.size());
  CHECK(ending == trace::Ending::complete);
}

TEST_CASE("a trace that is cut anywhere gives all of its whole events") {
  const std::vector<Event> events = random_events(20, 2);
  const std::string bytes = encoded(events);
  long before = 0;
  for (std::size_t size = sizeof(trace::Header); size < bytes.size(); ++size) {
    trace::Ending ending{};
    const long count = count_read(bytes.substr(0, size), events, ending);
    REQUIRE(((count == before || count == before + 1) && ending == trace::Ending::incomplete));
    before = count;
  }
  CHECK(before == events.size());
}

/// As the engine gets a packed trace.
std::string streams_of(const std::string& bytes) {
  const MemoryFile output;
  trace::Reader reader(MemoryFile(bytes).path());
  REQUIRE(trace::split(reader, trace::File(output.path(), O_WRONLY)));
  return bytes.substr(0, sizeof(trace::Header)) + static_cast<char>(trace::streams::kMark) + output.bytes();
}

/// A heap that reuses what is freed, soon or late, among blocks that lie side by side.
std::vector<Event> reusing_events(std::size_t count, unsigned seed) {
  std::mt19937_64 random(seed);
  std::array<std::vector<std::uint64_t>, 2> live_and_freed;
  std::vector<Event> events;
  for (std::uint64_t top = 1U << 20U; events.size() < count;) {
    const bool frees = random() % 5 < 2 && !live_and_freed[0].empty();
    auto& from = live_and_freed[frees ? 0 : 1];
    if (from.empty() || (!frees && random() % 4 == 0)) {
      from.push_back(top += 32);
    }
    std::swap(from[from.size() - 1 - (random() % (random() % 2 == 0 ? 1 : from.size()))], from.back());
    events.push_back(
        {.kind = frees ? Kind::free : Kind::malloc, .address = from.back(), .size = frees ? 0U : 24U});
    live_and_freed[frees ? 1 : 0].push_back(from.back());
    from.pop_back();
  }
  return events;
}

TEST_CASE("the streams of a trace have every event as it was, or those of their whole rounds") {
  for (const std::vector<Event>& events : {random_events(60000, 6), reusing_events(40000, 7)}) {
    const std::string streams = streams_of(encoded(events));
    trace::Ending ending{};
    CHECK(count_read(streams, events, ending) == events.size());
    CHECK(ending == trace::Ending::complete);
    CHECK(count_read(streams.substr(0, streams.size() * 3 / 4), events, ending) > events.size() / 4);
    CHECK(ending == trace::Ending::incomplete);
  }
}

/// Everything that reads a trace. True unless it was refused.
bool analyse(const char* path) {
  try {
    std::ostringstream out;
    trace::Survey(path).print(out);
    trace::Source reader(path);
    trace::Profiler profiler({.path_of_stack = {0, 1, 1},
                              .function_of_path = {0, 1},
                              .threads = {1},
                              .excused_paths = {1},
                              .moments = {0, 10, 50},
                              .marks = {5, 5, 70},
                              .sample_bytes = out.view().size() % 2 * 100,
                              .counts_each_stack = true});
    trace::LiveBlocks blocks(profiler);
    blocks.follow(reader);
    blocks.blocks().for_each(
        [&](std::uint64_t, const trace::Profiler::Block& block) { profiler.left(block); });
    profiler.print(out, blocks.unknown_frees());
    trace::write_script(path, 100, {trace::LockRule::fine}, {2, 0.5}, MemoryFile().path(), out);
    std::array<trace::Member, 2> members{{{.path = path, .exit = trace::Member::Exit::they_leak},
                                          {.path = path, .end = 9, .parent_events = 50}}};
    members[1].parent = members.data();
    const MemoryFile woven;
    trace::Writer writer(woven.path());
    trace::Weaver(members, writer).run();
    return true;
  } catch (const std::runtime_error&) {
    return false;
  }
}

std::string mutated(std::string bytes, std::string_view alphabet, std::mt19937& random) {
  for (auto changes = 1 + (random() % 4); changes > 0; --changes) {
    const char letter = alphabet.empty() ? static_cast<char>(random()) : alphabet[random() % alphabet.size()];
    bytes.replace(random() % bytes.size(), random() % 2, random() % 2 == 0 ? 1 : random() % 24, letter);
  }
  return bytes;
}

TEST_CASE("the readers survive damaged input") {
  const std::string bytes = encoded(random_events(100, 3));
  const std::string streams = streams_of(bytes);
  std::vector<std::string> texts;
  for (const auto format :
       {trace::TextFormat::memtrace, trace::TextFormat::ops, trace::TextFormat::lockops}) {
    const MemoryFile text;
    trace::TextWriter writer(text.path(), format);
    trace::copy_trace(MemoryFile(bytes).path(), 100, {trace::LockRule::fine}, writer);
    texts.push_back(text.bytes());
  }
  texts.emplace_back("heapsmith-layer-trace 1\nmalloc 0x10 24\nresize 0x60 100 0x10\nfree 0x60\n");
  std::mt19937 random(4);
  std::array<int, 2> texts_read{};
  int traces_read = 0;
  for (std::size_t round = 0; round < 80; ++round) {
    traces_read += analyse(MemoryFile(mutated(bytes, "", random)).path()) ? 1 : 0;
    analyse(MemoryFile(mutated(streams, "", random)).path());
    const MemoryFile imported;
    try {
      trace::Lines lines(MemoryFile(mutated(texts[round % 4], "0123456789\n NFx", random)).path());
      trace::Writer writer(imported.path());
      writer.finish(trace::TextReader(static_cast<trace::TextFormat>(round % 4), writer).read(lines));
      texts_read[0] += analyse(imported.path()) ? 1 : 0;
    } catch (const std::runtime_error& error) {
      texts_read[1] += std::string_view(error.what()).starts_with("line ") ? 1 : 0;
    }
  }
  CHECK((traces_read > 60 && texts_read[0] > 0 && texts_read[1] > 0 && texts_read[0] + texts_read[1] == 80));
}

/// The blocks that are locked after each event, by their addresses at birth.
using LockHistory = std::vector<std::map<std::uint64_t, bool>>;

LockHistory inferred(const std::vector<Event>& events, trace::LockRule rule) {
  const MemoryFile file(encoded(events));
  std::map<std::uint64_t, bool> locked;
  LockHistory history;
  trace::LockInference inference(rule, trace::long_lived_for(file.path(), events.size(), rule),
                                 [&](const Event& event, std::uint32_t) {
                                   if (event.kind == Kind::lock) {
                                     CHECK(locked.emplace(event.address, true).second);
                                   } else if (event.kind == Kind::unlock) {
                                     CHECK(locked.erase(event.address) == 1);
                                   } else {
                                     CHECK((trace::accesses(event.kind) || !locked.contains(event.address)));
                                   }
                                 });
  struct Watcher {
    using Block = std::uint32_t;
    decltype(inference)& inner;
    std::function<void()> note;
    Block born(const Event& event) { return inner.born(event); }
    void resized(const Event& event, Block block) { inner.resized(event, block); }
    void touched(const Event& event, Block block) { inner.touched(event, block); }
    void died(const Event& event, Block block) { inner.died(event, block); }
    void passed(const Event& event) {
      inner.passed(event);
      note();
    }
  } watcher{inference, [&] { history.push_back(locked); }};
  trace::Source reader(file.path());
  trace::LiveBlocks(watcher).follow(reader);
  inference.end_round([] { return false; });
  CHECK(locked.empty());
  return history;
}

TEST_CASE("the fine rule agrees with looking at every block on every event") {
  const std::vector<Event> events = random_events(600, 5);
  for (const auto& [rise, sink] : {std::pair{1.0, 0.5}, {3.0, 0.125}, {1.0, 2.0}}) {
    std::map<std::uint64_t, double> lives;
    LockHistory expected;
    for (const Event& event : events) {
      const double own = trace::accesses(event.kind) ? lives[event.address] + rise : 0;
      auto& locked = expected.emplace_back();
      for (auto& [address, life] : lives) {
        life = address == event.address ? own : std::max(life - sink, 0.0);
        if (life > 0) {
          locked[address] = true;
        }
      }
    }
    CHECK((inferred(events, {trace::LockRule::fine, 0, rise, sink}) == expected));
  }
}

TEST_CASE("the coarse rule locks for life a block that lives for half of the trace, freed or not") {
  const auto call = [](Kind kind, std::uint64_t address) { return Event{.kind = kind, .address = address}; };
  const LockHistory history =
      inferred({call(Kind::malloc, 16), call(Kind::malloc, 32), call(Kind::malloc, 48), call(Kind::free, 48),
                call(Kind::free, 16), call(Kind::malloc, 64), call(Kind::load, 64), call(Kind::load, 64)},
               {trace::LockRule::coarse});
  CHECK((history[2] == std::map<std::uint64_t, bool>{{16, true}, {32, true}}));
  CHECK((history[7] == std::map<std::uint64_t, bool>{{32, true}}));
}

}  // namespace
